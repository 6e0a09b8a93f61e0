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
    `too_short` is the share of replications that warned of it. `seconds` is the median processor
    time of a replication, its pilot and fit included. `exact_variance` is the variance constant
    over the steps. Where most standard runs miss the event, reductions are from that, or NaN.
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
    first, standard = next(iter(samples.items()))
    # Runs that miss a rare event vary little, and say nothing of their real variance.
    seeing = [sample[:, 0] for sample in samples.values() if not _is_blind(sample)]
    steadiest = min(seeing or [standard[:, 0]], key=np.var)
    known, yardstick = exact["constants"] if exact else {}, float(standard[:, 0].var())
    if is_blind := _is_blind(standard) and bool(seeing):
        yardstick = known[first] / steps if first in known else math.nan
    truth = exact["value"] if exact else steadiest.mean()
    slack = exact["error"] * abs(truth) if exact else 0.0  # an interval may have no width
    rows = []
    for name, sample in samples.items():
        values, low, high, short, seconds = sample.T
        if is_blind and (_is_blind(sample) or math.isnan(yardstick)):
            reduction = 1.0 if name == first else math.nan
        else:
            reduction = variance_ratio(yardstick, float(values.var()))
        usual, plain = np.median(seconds), np.median(standard[:, 4])  # a first run may compile
        cost = usual / plain if plain else math.nan
        constants = known if name in known else None
        paired = None if is_blind else standard[:, 0]
        rows.append(
            EstimatorRow(
                point=point,
                estimator=name,
                mean=float(values.mean()),
                variance=float(values.var(ddof=1)),
                reduction=reduction,
                reduction_interval=_ratio_interval(paired, values, reduction, confidence),
                coverage=float(np.mean((low - slack <= truth) & (truth <= high + slack))),
                too_short=float(short.mean()),
                seconds=float(usual),
                reduction_per_time=float(reduction / cost) if cost else math.nan,
                exact_value=exact["value"] if exact else None,
                exact_variance=constants[name] / steps if constants else None,
                exact_reduction=variance_ratio(constants["standard"], constants[name])
                if constants
                else None,
            )
        )
    return rows


def _is_blind(sample: np.ndarray) -> bool:
    """Tell whether most runs gave exactly 0, with an interval that allows for more."""
    return bool(np.mean((sample[:, 0] == 0) & (sample[:, 2] > 0)) > 0.5)


def _ratio_interval(
    standard: np.ndarray | None, other: np.ndarray, ratio: float, confidence: float
) -> tuple[float, float]:
    """The delta method on the log of the ratio. Unlike F, it allows for pairing and heavy tails.

    With no `standard` runs, their variance is known.
    """
    if not (0 < ratio < math.inf and other.var() > 0):
        return ratio, ratio
    top, bottom = (1 if x is None else (x - x.mean()) ** 2 / x.var() for x in (standard, other))
    count = len(other)
    error = np.std(top - bottom, ddof=1) / math.sqrt(count - 2)
    low, high = np.exp(student_estimate(math.log(ratio), error, count - 2, confidence).interval)
    return float(low), float(high)


@dataclass(frozen=True)
class EstimatorStudy(MethodComparison[EstimatorRow]):
    """Estimators side by side: one row for each point and estimator.

    `steps` is the length of a run, in `unit`s. `estimated` says in words what the runs estimate.
    """

    measure: str
    steps: int
    replications: int
    confidence: float
    unit: str = "steps"
    estimated: str = ""
    notes: tuple[str, ...] = ()

    @property
    def runs(self) -> str:
        """The replications, in words."""
        unit = "units of time" if self.unit == "time" else self.unit
        return f"{self.replications:,} replications of {self.steps:,.15g} {unit}"

    def table(self) -> Table:
        notes = [
            f"{self.runs}; seed {self.seed}. Low "
            f"and high bound the reduction with {100 * self.confidence:g}% confidence.",
            "Seconds are for one replication, with any pilot; per time is the reduction for equal "
            "processor time.",
            *self.notes,
        ]
        if any(row.exact_value is None for row in self.rows):
            notes.append("With no exact mean, coverage is of the steadiest estimator's mean.")
        return self._table(f"estimators of {self.estimated}", notes, digits=5)
