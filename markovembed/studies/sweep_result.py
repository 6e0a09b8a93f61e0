"""What `sweep` returns."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from markovembed.modeling.model import Model
from markovembed.modeling.when import When
from markovembed.support.checks import require_known
from markovembed.support.numerals import show_value
from markovembed.support.tables import Table, Tabular, measure_key


@dataclass(frozen=True, eq=False)
class Sweep(Tabular):
    """Measures over a grid of one or two parameters.

    Each of `points` has `parameters`; `exact` and `simulated`, which are the `measures` objects of
    `solve` and `simulate`; and `refused`, the reason if there is no value. `over` names the
    parameters in which there are derivatives.
    """

    model: Model
    fixed: Mapping[str, Any]
    axes: Mapping[str, tuple[Any, ...]]
    measures: tuple[str, ...]
    points: tuple[Mapping[str, Any], ...]
    horizon: int | None
    steps: int | None
    seed: int | None
    warnings: tuple[str, ...]
    over: tuple[str, ...] = ()

    def exact(self, measure: str) -> NDArray[np.float64]:
        """Return the exact values, with one dimension for each axis and NaN where there is none."""
        return self._array(measure, "exact", "value")

    def simulated(self, measure: str) -> NDArray[np.float64]:
        """Return the simulated values, in the shape of `exact`."""
        return self._array(measure, "simulated", "value")

    def interval(self, measure: str) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        """Return the lower and the upper ends of the simulated 95% intervals."""
        low, high = (self._array(measure, "simulated", "interval", end) for end in (0, 1))
        return low, high

    def slope(self, measure: str, parameter: str, side: str = "right") -> NDArray[np.float64]:
        """Return the exact derivatives; at an integer, that on the given side."""
        require_known("side", side, ("left", "right"))
        smooth = self._array(measure, "exact", "gradient", parameter)
        sided = self._array(measure, "exact", f"gradient_{side}", parameter)
        return np.where(np.isnan(smooth), sided, smooth)

    def _array(self, measure: str, kind: str, *keys: Any) -> NDArray[np.float64]:
        measure = measure_key(measure, self.measures)
        found = [_dig(point, kind, measure, *keys) for point in self.points]
        return np.array(found, dtype=float).reshape([len(values) for values in self.axes.values()])

    @property
    def title(self) -> str:
        fixed = ", ".join(f"{name}={show_value(value)}" for name, value in self.fixed.items())
        return f"{self.model.name} at {fixed}" if fixed else self.model.name

    def contents(self) -> dict[str, Any]:
        settings = {"horizon": self.horizon, "steps": self.steps, "seed": self.seed}
        return {
            "model": self.model.name,
            "parameters": dict(self.fixed),
            "axes": dict(self.axes),
            **(self.model.when or When()).contents(),
            "points": list(self.points),
            **{name: value for name, value in settings.items() if value is not None},
            "warnings": list(self.warnings),
        }

    def table(self) -> Table:
        records = [self._record(point) for point in self.points]
        span = f"Means of {self.horizon:,} steps." if self.horizon else "Long-run averages."
        when, unit = self.model.when, "steps"
        if when is not None and not self.horizon:
            span, unit = f"{when.describe()}.", "steps" if when.is_long_run else "runs"
        notes = [span]
        if self.steps:
            notes = [
                f"{span} Simulated: {self.steps:,} {unit} a point, 95% intervals, seed {self.seed}."
            ]
        return Table.from_records(records, title=self.title, notes=notes, digits=6)

    def _record(self, point: Mapping[str, Any]) -> dict[str, Any]:
        values = point["parameters"]
        record = {name: "unlimited" if v == math.inf else v for name, v in values.items()}
        for name in self.measures:
            lead = f"{name} " if len(self.measures) > 1 else ""
            record[name] = _dig(point, "exact", name, "value")
            for parameter in self.over:
                for key in ("gradient", "gradient_left", "gradient_right"):
                    heading = f"{lead}d/d{parameter} {key[9:]}".strip()
                    record[heading] = _dig(point, "exact", name, key, parameter)
            record[f"{lead}simulated"] = _dig(point, "simulated", name, "value")
            record[f"{lead}low"] = _dig(point, "simulated", name, "interval", 0)
            record[f"{lead}high"] = _dig(point, "simulated", name, "interval", 1)
        return record


def _dig(nested: Any, *keys: Any) -> Any:
    for key in keys:
        if nested is None:
            break
        nested = nested.get(key) if isinstance(nested, Mapping) else nested[key]
    return nested
