"""What a study of optimisers returns."""

import statistics
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from markovembed.studies.comparison import MethodComparison
from markovembed.support.tables import Table


@dataclass(frozen=True)
class OptimizerRun:
    """One run: its answer, the value that it reported, and the true value.

    `true_stderr` is None where the true value is exact. A run with no feasible answer has no
    true value, and `failure` says why.
    """

    start: Mapping[str, Any]
    best: Mapping[str, Any] | None
    value: float | None
    steps_used: int
    evaluations: int
    seconds: float
    failure: str | None = None
    true_value: float | None = None
    true_stderr: float | None = None
    success: bool = False


@dataclass(frozen=True)
class MethodSummary:
    """One method's runs in one case. `reference` is the best true value of any method there."""

    case: Mapping[str, Any]
    method: str
    runs: tuple[OptimizerRun, ...]
    maximized: bool
    reference: float | None
    best_again: float | None = None

    @property
    def point(self) -> Mapping[str, Any]:
        return self.case

    @property
    def true_values(self) -> list[float]:
        """The true value of each feasible answer."""
        return [run.true_value for run in self.runs if run.true_value is not None]

    @property
    def best(self) -> float | None:
        """The best answer's true value. If that was simulated, it is from a further, fresh run."""
        if self.best_again is not None:
            return self.best_again
        return (max if self.maximized else min)(self.true_values, default=None)

    @property
    def mean(self) -> float | None:
        return statistics.fmean(self.true_values) if self.true_values else None

    @property
    def deviation(self) -> float | None:
        return statistics.stdev(self.true_values) if len(self.true_values) > 1 else None

    @property
    def success_rate(self) -> float:
        return statistics.fmean(run.success for run in self.runs)

    def cost(self, name: str) -> float:
        """Return the mean of `steps_used`, `evaluations` or `seconds`."""
        return statistics.fmean(getattr(run, name) for run in self.runs)

    def figures(self) -> dict[str, Any]:
        """Return the row's numbers by name."""
        return {
            "method": self.method,
            **{name: getattr(self, name) for name in ("best", "mean", "deviation", "success_rate")},
            "failed": len(self.runs) - len(self.true_values),
            "steps_used": round(self.cost("steps_used")),
            "evaluations": self.cost("evaluations"),
            "seconds": round(self.cost("seconds"), 2),
        }

    def cells(self) -> dict[str, Any]:
        """Return `figures` by heading."""
        return {name.replace("_", " "): value for name, value in self.figures().items()}


@dataclass(frozen=True)
class OptimizerStudy(MethodComparison[MethodSummary]):
    """Optimisers compared by the true values of their answers: a row for each case and method."""

    objective: str
    starts: int
    budget: int
    horizon: int | None
    tolerance: float

    @property
    def summaries(self) -> tuple[MethodSummary, ...]:
        return self.rows

    def contents(self) -> dict[str, Any]:
        plain = ("model", "objective", "starts", "budget", "horizon", "tolerance", "seed")
        rows = [
            {
                "parameters": dict(row.case),
                **row.figures(),
                "reference": row.reference,
                "runs": [dict(vars(run)) for run in row.runs],
            }
            for row in self.rows
        ]
        keys = {name: getattr(self, name) for name in plain}
        return {**keys, "methods": rows, "warnings": list(self.warnings)}

    def table(self) -> Table:
        errors = [run.true_stderr for row in self.rows for run in row.runs]
        largest = max((error for error in errors if error is not None), default=None)
        truth = "True values are exact."
        if largest is not None:
            truth = f"True values are from independent runs; standard errors to {largest:.2g}."
            truth += " The best of several is measured again, as its first value was a lucky one."
        notes = [
            f"{self.starts:,} starts, each within {self.budget:,} steps; seed {self.seed}. {truth}",
            f"A success is within {100 * self.tolerance:.3g}% of the best answer of any method.",
        ]
        return self._table(f"the true {self.objective} of each method's answers", notes, digits=5)
