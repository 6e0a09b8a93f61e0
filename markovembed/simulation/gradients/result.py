"""Simulated derivatives with their intervals."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from markovembed.errors import ParameterError
from markovembed.exact.sides import GRADIENT_KEYS
from markovembed.simulation.estimates import Estimate
from markovembed.support.checks import require_known
from markovembed.support.tables import ByMeasure, Table, Tabular

METHODS = {
    "ipa": "perturbation analysis",
    "wd": "weak derivatives",
    "lr": "the likelihood ratio",
    "fd": "finite differences",
}

# A parameter, and the side from which its derivative is taken: -1, 1, or 0 for both.
Direction = tuple[str, int]


def direction_label(direction: Direction) -> str:
    """Name a derivative for people."""
    name, side = direction
    return name + {0: "", -1: " (left)", 1: " (right)"}[side]


@dataclass(frozen=True)
class MeasureGradient(Estimate):
    """A measure's simulated value, and its derivatives."""

    derivatives: Mapping[Direction, Estimate] = field(repr=False)

    def derivative(self, parameter: str, side: int = 0) -> Estimate:
        """Return one derivative with its interval. At an integer, `side` is -1 or 1."""
        require_known("parameter", parameter, dict.fromkeys(name for name, _ in self.derivatives))
        sides = [known for name, known in self.derivatives if name == parameter]
        if side not in sides:
            choices = " or ".join(f"side={known}" for known in sides)
            raise ParameterError(f"The derivative in {parameter} was taken with {choices}.")
        return self.derivatives[parameter, side]

    def _part(self, side: int, part: str) -> dict[str, Any]:
        return {name: getattr(e, part) for (name, s), e in self.derivatives.items() if s == side}

    @property
    def gradient(self) -> dict[str, float]:
        """The derivative in each parameter that is not at an integer."""
        return self._part(0, "value")

    @property
    def gradient_stderr(self) -> dict[str, float]:
        """The standard errors of `gradient`."""
        return self._part(0, "stderr")

    @property
    def gradient_interval(self) -> dict[str, tuple[float, float]]:
        """The intervals of `gradient`."""
        return self._part(0, "interval")

    @property
    def gradient_left(self) -> dict[str, float]:
        """The derivative from below in each parameter at an integer."""
        return self._part(-1, "value")

    @property
    def gradient_right(self) -> dict[str, float]:
        """The derivative from above in each parameter at an integer."""
        return self._part(1, "value")

    def to_dict(self) -> dict[str, Any]:
        data = super().to_dict()
        for side, key in GRADIENT_KEYS.items():
            if values := self._part(side, "value"):
                data[key] = values
                data[f"{key}_stderr"] = self._part(side, "stderr")
                intervals = self._part(side, "interval")
                data[f"{key}_interval"] = {name: list(ends) for name, ends in intervals.items()}
        return data


@dataclass(frozen=True, eq=False)
class GradientEstimate(ByMeasure[MeasureGradient], Tabular):
    """Each measure's long-run value and derivatives. Index it by the measure's name.

    `window` is how far each draw's effect was followed, or None if to its end. `step` is the
    relative step of finite differences. `length` is that of each run, in `unit`s. `runs`
    holds each replication's own values, under keys such as "jobs" and "d jobs/d p".
    """

    name: str
    method: str
    measures: Mapping[str, MeasureGradient]
    unit: str
    length: float
    warmup: float
    replications: int
    seed: int
    confidence: float
    window: float | None
    step: float | None
    notes: tuple[str, ...]
    warnings: tuple[str, ...]
    runs: Mapping[str, tuple[float, ...]] = field(default_factory=dict)

    def table(self) -> Table:
        rows = [
            [name, measure.value, direction_label(direction), e.value, e.stderr, *e.interval]
            for name, measure in self.measures.items()
            for direction, e in measure.derivatives.items()
        ]
        columns = ["measure", "value", "parameter", "derivative", "stderr", "low", "high"]
        title = f"{self.name}: derivatives by {METHODS[self.method]}"
        return Table(columns, rows, title, self.notes, digits=6)

    def contents(self) -> dict[str, Any]:
        settings = ("method", "warmup", "replications", "seed", "confidence", "window", "step")
        return {
            "model": self.name,
            "measures": {name: measure.to_dict() for name, measure in self.measures.items()},
            self.unit: self.length,
            **{key: getattr(self, key) for key in settings if getattr(self, key) is not None},
            "warnings": list(self.warnings),
        }
