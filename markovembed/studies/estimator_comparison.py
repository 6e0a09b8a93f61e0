"""The result of a study of estimators, and the statistics in it."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from markovembed.simulation.estimates import student_estimate
from markovembed.simulation.steps.simulate import variance_ratio
from markovembed.studies.comparison import MethodComparison
from markovembed.support.tables import Table


@dataclass(frozen=True)
class EstimatorRow:
    """One estimator at one point. Reductions are the standard variance over this estimator's.

    `coverage` is of the exact value, or else of the mean of the estimator that varies least.
    `too_short` is the share of replications that warned of it. `seconds` is processor time for one
    replication, its fit included. `exact_variance` is the variance constant over the steps.
    """

    point: Mapping[str, Any]
    estimator: str
    mean: float
    variance: float
    reduction: float
    reduction_interval: tuple[float, float]
    coverage: float
    too_short: float
    seconds: float
    reduction_per_time: float
    exact_value: float | None
    exact_variance: float | None
    exact_reduction: float | None

    @property
    def method(self) -> str:
        return self.estimator

    def cells(self) -> dict[str, Any]:
        """Return the row's figures by heading."""
        return {
            "estimator": self.estimator,
            "mean": self.mean,
            "exact mean": self.exact_value,
            "variance": self.variance,
            "reduction": self.reduction,
            "low": self.reduction_interval[0],
            "high": self.reduction_interval[1],
            "exact reduction": self.exact_reduction,
            "coverage": self.coverage,
            "too short": self.too_short,
            "seconds": self.seconds,
            "per time": self.reduction_per_time,
        }


def summarise(
    point: Mapping[str, Any],
    samples: Mapping[str, np.ndarray],
    exact: Mapping[str, Any] | None,
    steps: int,
    confidence: float,
) -> list[EstimatorRow]:
    """Sum up each estimator's replications: rows of value, low, high, too short and seconds."""
    standard = samples["standard"]
    steadiest = min((sample[:, 0] for sample in samples.values()), key=np.var)
    truth = exact["value"] if exact else steadiest.mean()
    slack = exact["error"] * abs(truth) if exact else 0.0  # an interval may have no width
    rows = []
    for name, sample in samples.items():
        values, low, high, short, seconds = sample.T
        reduction = variance_ratio(float(standard[:, 0].var()), float(values.var()))
        cost = seconds.mean() / standard[:, 4].mean() if standard[:, 4].any() else math.nan
        constants = exact["constants"] if exact and name in exact["constants"] else None
        rows.append(
            EstimatorRow(
                point=point,
                estimator=name,
                mean=float(values.mean()),
                variance=float(values.var(ddof=1)),
                reduction=reduction,
                reduction_interval=_ratio_interval(standard[:, 0], values, reduction, confidence),
                coverage=float(np.mean((low - slack <= truth) & (truth <= high + slack))),
                too_short=float(short.mean()),
                seconds=float(seconds.mean()),
                reduction_per_time=float(reduction / cost) if cost else math.nan,
                exact_value=exact["value"] if exact else None,
                exact_variance=constants[name] / steps if constants else None,
                exact_reduction=constants
                and variance_ratio(constants["standard"], constants[name]),
            )
        )
    return rows


def _ratio_interval(
    standard: np.ndarray, other: np.ndarray, ratio: float, confidence: float
) -> tuple[float, float]:
    """The delta method on the log of the ratio. Unlike F, it allows for pairing and heavy tails."""
    if not (math.isfinite(ratio) and standard.var() > 0):
        return ratio, ratio
    top, bottom = ((x - x.mean()) ** 2 / x.var() for x in (standard, other))
    count = len(standard)
    error = (top - bottom).std(ddof=1) / math.sqrt(count - 2)
    low, high = np.exp(student_estimate(math.log(ratio), error, count - 2, confidence).interval)
    return float(low), float(high)


@dataclass(frozen=True)
class EstimatorStudy(MethodComparison[EstimatorRow]):
    """Estimators side by side: one row for each point and estimator."""

    measure: str
    steps: int
    replications: int
    confidence: float

    def table(self) -> Table:
        notes = [
            f"{self.replications:,} replications of {self.steps:,} steps; seed {self.seed}. Low "
            f"and high bound the reduction with {100 * self.confidence:g}% confidence.",
            "Seconds are for one replication; per time is the reduction for equal processor time.",
        ]
        if any(row.exact_value is None for row in self.rows):
            notes.append("With no exact mean, coverage is of the steadiest estimator's mean.")
        return self._table(f"estimators of {self.measure}", notes, digits=5)
