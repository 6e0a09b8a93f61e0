"""How the result of any simulation reports its control variates, or its splitting."""

import math
from collections.abc import Iterable, Mapping
from typing import Any

from markovembed.simulation.analysis import Assessment
from markovembed.simulation.choice import Choice
from markovembed.simulation.estimates import Estimate
from markovembed.simulation.splitting import Splitting

NO_VARIANCE = 1e13  # a reduction beyond this is limited only by rounding


def reductions_of(found: Assessment, names: Iterable[str]) -> dict[str, float]:
    """Return the factors by which controls cut the variance of those measures that they served."""
    stderr = dict(zip(found.names, found.jackknife.stderr.tolist()))
    factors = {
        name: (found.plain[name] / stderr[name]) ** 2
        for name in names
        if found.plain.get(name, 0) > 0 and stderr[name] > 0
    }
    return {name: x if x <= NO_VARIANCE else math.inf for name, x in factors.items()}


class Reduced:
    """The parts of a result's JSON and table that are the same by steps and by events."""

    measures: Mapping[str, Estimate]
    reductions: Mapping[str, float]
    estimator: str
    controls: int
    choice: Choice | None
    splitting: Splitting | None

    def _estimate_contents(self) -> dict[str, Any]:
        measures = {name: estimate.to_dict() for name, estimate in self.measures.items()}
        for name, factor in self.reductions.items():
            measures[name]["reduction"] = factor if math.isfinite(factor) else None
        return {
            "measures": measures,
            "estimator": self.estimator,
            "controls": self.controls,
            **({"choice": self.choice.to_dict()} if self.choice else {}),
            **({"splitting": self.splitting.to_dict()} if self.splitting else {}),
        }

    def _estimate_records(self) -> list[dict[str, Any]]:
        records: list[dict[str, Any]]
        records = [{"measure": name, **value.to_record()} for name, value in self.measures.items()]
        for record, name in zip(records, self.measures if self.controls else ()):
            factor = self.reductions.get(name)
            record["reduction"] = factor and float(f"{factor:.2g}")
        return records

    def _estimator_notes(self) -> list[str]:
        plural = "s" * (self.controls > 1)
        notes = [f"The {self.estimator} estimator, with {self.controls} control{plural}."]
        others = [each.note() for each in (self.choice, self.splitting) if each]
        return notes * bool(self.controls) + others

    @property
    def _digits(self) -> int:
        return 7 if self.controls else 6
