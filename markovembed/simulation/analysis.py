"""Output analysis: from batches to estimates, and to the reasons for doubting them."""

import math
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from markovembed.simulation.batches import BATCHES, Batches, batches_per_run
from markovembed.simulation.doubts import UNDEFINED, UNSEEN, Doubt, signs
from markovembed.simulation.estimates import Estimate
from markovembed.simulation.jackknife import Jackknife
from markovembed.support.notices import Kind, Notice, listed

# The measures, given the sums over some length of a path.
Statistic = Callable[[np.ndarray, Any], Mapping[Any, float]]

_MOST_BATCHES = 1000  # more adds nothing to the interval
MOST_RUNS_INSPECTED = 128


@dataclass
class Assessment:
    """Estimates in the making: `reaches[0]` below each value and `reaches[1]` above it.

    `doubts` holds the most telling doubt about each measure. `plain` holds the standard errors
    that the run would have had without its controls. `pieces[run, piece]` holds the part of each
    measure's error that a piece accounts for.
    """

    names: tuple[Any, ...]
    jackknife: Jackknife
    reaches: np.ndarray
    doubts: dict[Any, Doubt] = field(default_factory=dict)
    plain: dict[Any, float] = field(default_factory=dict)
    pieces: Any = None
    exact: Collection[Any] = ()  # measures that are known without a run, and never doubted
    whole: Collection[Any] = ()  # measures that move in jumps, which no error describes
    batches: int | None = None  # how many rows of the errors are batches, if not all

    @property
    def estimates(self) -> dict[Any, Estimate]:
        """Each measure's value and interval."""
        return dict(zip(self.names, self.jackknife.estimates(self.reaches)))

    def only(self, name: Any) -> "Assessment":
        """Return the assessment of one measure."""
        at = [self.names.index(name)]
        jackknife = Jackknife(*(part[..., at] for part in self.jackknife))
        pieces = None if self.pieces is None else self.pieces[..., at]
        parts = dict[str, Any](jackknife=jackknife, reaches=self.reaches[:, at], pieces=pieces)
        return replace(self, names=(name,), **parts)

    def errors_by_batch(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the errors of the batches, in order, and those that belong to no batch."""
        errors = self.jackknife.errors
        count = len(errors) if self.batches is None else self.batches
        return errors[:count], errors[count:]

    def doubt(self, doubt: Doubt, flags: Iterable[Any]) -> None:
        """Doubt the flagged measures, unless they are doubted already."""
        for name, flag in zip(self.names, flags):
            if flag and name not in self.exact:
                self.doubts.setdefault(name, doubt)

    def allow_for(self, shifts: np.ndarray, doubt: Doubt) -> None:
        """Lengthen the intervals by what the run may have missed, and doubt those that double."""
        shifts = np.nan_to_num(shifts, posinf=np.inf, neginf=-np.inf)
        extra = np.maximum([-shifts, shifts], 0).max(axis=1, initial=0)
        extra[:, [name in self.exact for name in self.names]] = 0
        self.doubt(doubt, extra.max(axis=0) > self.reaches.max(axis=0))
        self.reaches = self.reaches + extra

    def too_short(self, names: Iterable[Any]) -> tuple[Any, ...]:
        """Return those of the measures whose intervals need a longer run."""
        kinds = (Kind.SHORT_RUN, Kind.RARE_EVENT)
        return tuple(n for n in names if n in self.doubts and self.doubts[n].kind in kinds)

    def notices(self, names: Collection[Any], remedy: str | None = None) -> list[Notice]:
        """Word the doubts about some measures. `remedy` replaces the advice to run longer."""
        doubted: dict[Doubt, list[str]] = {}
        for name in names:
            if name in self.doubts:
                doubted.setdefault(self.doubts[name], []).append(str(name))
        return [
            Notice(text.replace("{}", listed(which)), kind, remedy or own_remedy)
            for (text, kind, own_remedy), which in doubted.items()
        ]


def _jackknife(
    batches: Batches, statistic: Statistic, vectorised: bool
) -> tuple[tuple[Any, ...], Jackknife]:
    sums, lengths = batches.left_out()
    if len(lengths) == 2:  # leaving the only batch out would leave nothing
        sums, lengths = sums[[0, 0]], lengths[[0, 0]]
    names, rows = _each_row(sums, lengths, statistic, vectorised)
    return names, Jackknife.of(rows)


def _each_row(
    sums: np.ndarray, lengths: np.ndarray, statistic: Statistic, vectorised: bool
) -> tuple[tuple[Any, ...], np.ndarray]:
    with np.errstate(all="ignore"):
        if vectorised:
            columns = statistic(sums, lengths)
            return tuple(columns), np.array(list(columns.values())).T
        rows = [statistic(*row) for row in zip(sums, lengths)]
    return tuple(rows[0]), np.array([list(row.values()) for row in rows], float)


def by_run(
    batches: Batches, statistic: Statistic, vectorised: bool = False
) -> dict[Any, tuple[float, ...]]:
    """Return the statistic of each run alone."""
    sums, lengths = (part.sum(axis=1) for part in batches.by_run())
    names, rows = _each_row(sums, lengths, statistic, vectorised)
    return dict(zip(names, map(tuple, rows.T.tolist())))


def estimate(
    batches: Batches,
    statistic: Statistic,
    confidence: float = 0.95,
    count: int = BATCHES,
    *,
    vectorised: bool = False,
) -> Assessment:
    """Estimate a statistic by the jackknife over `count` long batches, or over whole runs.

    A `vectorised` statistic takes many rows of sums at once.

    >>> batches = Batches(np.array([[1.0], [3.0]]), np.ones(2))
    >>> estimate(batches, lambda sums, n: {"mean": sums[0] / n}).estimates["mean"].stderr
    1.0
    """
    long = batches.merged(batches_per_run(batches.runs, count)).pooled(_MOST_BATCHES)
    names, jackknife = _jackknife(long, statistic, vectorised)
    skews = jackknife.skewness, np.maximum(jackknife.skewness, jackknife.least_skewness)
    reaches = np.maximum(*(jackknife.reaches(confidence, skewness=skew) for skew in skews))
    return Assessment(names, jackknife, reaches)


def assess(
    batches: Batches,
    statistic: Statistic,
    confidence: float = 0.95,
    count: int = BATCHES,
    *,
    warmed_up: bool = True,
    exact: Collection[Any] = (),
    vectorised: bool = False,
) -> Assessment:
    """Estimate a statistic, and look in the batches for signs that the run is too short."""
    found = estimate(batches, statistic, confidence, count, vectorised=vectorised)
    found.doubt(UNDEFINED, np.isnan(found.jackknife.values))
    found.exact = exact
    pieces = batches.pooled(MOST_RUNS_INSPECTED)
    errors = np.nan_to_num(_jackknife(pieces, statistic, vectorised)[1].errors, posinf=0, neginf=0)
    found.pieces = errors.reshape(pieces.runs, pieces.per_run, -1)
    for doubt, flags in signs(found.pieces, warmed_up).items():
        found.doubt(doubt, flags)
    return found


def unseen_events(confidence: float) -> float:
    """Return the most events that a run which saw none can be expected to hold: 3 at 95%."""
    return -math.log1p(-confidence)


def allow_for_unseen(
    found: Assessment,
    batches: Batches,
    statistic: Statistic,
    confidence: float,
    *,
    rewards: Any = True,
) -> None:
    """Bound the measures that rest on one of `rewards` that never changed.

    A reward that was always 0 might have been 1 in a few steps, one that was always 1 might have
    been 0, and any other might have been 1 more or less.
    """
    sums, length = batches.total
    held = batches.lengths > 0  # a piece that ran on to the end of a cycle can leave the next empty
    means = batches.sums[held] / batches.lengths[held, None]
    still = np.ptp(means, axis=0) <= 1e-12 * np.abs(means).max(axis=0)
    events = min(unseen_events(confidence), length)
    others = [
        sums + side * events * (np.arange(len(sums)) == reward)
        for reward in np.flatnonzero(still & rewards)
        for side in {0: [1], 1: [-1]}.get(means[0, reward], [-1, 1])
    ]
    if others:
        values = np.array([list(statistic(each, length).values()) for each in [sums, *others]])
        found.allow_for(values[1:] - values[0], UNSEEN)
