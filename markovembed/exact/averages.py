"""Long-run averages on one state space, with their slopes and covariances."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from markovembed.errors import GradientError
from markovembed.exact.distributions import Distribution
from markovembed.exact.finding import cell_on
from markovembed.exact.kept import now_kept
from markovembed.exact.space import Escaped, StateSpace
from markovembed.modeling.paths import Paths
from markovembed.modeling.workspace import Derivatives

Floats = NDArray[np.float64]

SLICE_ROWS = 2048


@dataclass(frozen=True)
class Averages:
    """Means per step of a model's rewards, on one state space.

    `slopes` has a row of measures for each parameter. `covariance` is n times the covariance of
    the means of n steps. `exposure` is the expected use of each state, which tells how much a
    truncation matters. Where a whole `law` was found, `figures` has a row of the measures that
    it gives and then one for each of their slopes, and `least_chance` is their least tail.
    """

    space: StateSpace
    values: Floats
    exposure: Floats
    slopes: dict[str, Floats]
    covariance: Floats | None = None
    absorbed_after: float | None = None
    stationary: Floats | None = None
    horizon: int | None = None
    law: Distribution | None = None
    figures: Floats = field(default_factory=lambda: np.empty((1, 0)))
    least_chance: float = 1.0


def long_run(space: StateSpace, derivatives: Derivatives, variance: bool = False) -> Averages:
    """Return the limits of the averages from the model's start."""
    chain = space.chain
    last = _last_solved(space)
    if "law" in last:
        chain.start_from(last["law"])
    law = last["law"] = chain.limit(space.start)
    values = law @ space.rewards
    visits = chain.steps_in_transient_states() if space.start in chain.transient else None
    slopes: dict[str, Floats] = {}
    covariance = None
    if derivatives or variance:
        slopes, covariance = _second_pass(space, law, visits, derivatives, variance)
    if visits is None:
        return Averages(space, values, law, slopes, covariance, None, law)
    return Averages(space, values, law + visits, slopes, covariance, float(visits.sum()), law)


def _last_solved(space: StateSpace) -> dict[str, Floats]:
    """Return the place of the last solution on these states, where solves come in turn."""
    kept, cell = now_kept(), cell_on(space.states)
    return cell.last if kept and kept.in_turn and cell else {}


def _second_pass(
    space: StateSpace, law: Floats, visits: Floats | None, derivatives: Derivatives, variance: bool
) -> tuple[dict[str, Floats], Floats | None]:
    """Sum df = π·dP·h + π·dr and σ² = E[(r - πr + h(X') - h(X))²] over all paths."""
    last = _last_solved(space)
    if "poisson" not in space.solved:
        space.solved["poisson"] = space.chain.poisson(space.rewards, guess=last.get("bias"))
    gain, bias = space.solved["poisson"]
    last["bias"] = bias
    several = len(space.chain.closed_classes) > 1
    sums = PathSums(space, derivatives)
    for paths in checked_transitions(space, derivatives):
        source, target = paths.source, paths.target
        share = law.take(source)
        surprise = paths.rewards + (bias.take(target, 0) - bias.take(source, 0))
        surprise -= gain.take(source, 0)
        weighted = share[:, None] * surprise
        if derivatives and several and visits is not None:  # the chance of each class moves too
            weighted += visits[source][:, None] * (gain[target] - gain[source])
        sums.add(paths, share, weighted, surprise if variance else None)
    slopes, covariance = sums.totals()
    if variance and several:
        reached = gain[law > 0]
        differs = np.ptp(reached, axis=0) > 1e-12 * np.abs(reached).max(axis=0)
        covariance[differs, differs] = np.inf
    return by_parameter(slopes, space, derivatives), covariance if variance else None


class _Products:
    """Adds up leftᵀ · right over rows that come in blocks, to the same bits however they come.

    The slices are too small for BLAS to wake threads, which would then spin.
    """

    def __init__(self, left: int, right: int) -> None:
        self._total = np.zeros((left, right))
        self._rest = np.empty((0, left)), np.empty((0, right))

    def add(self, left: Floats, right: Floats) -> None:
        left, right = (np.concatenate(pair) for pair in zip(self._rest, (left, right)))
        left, right = np.ascontiguousarray(left), np.ascontiguousarray(right)
        whole = len(left) - len(left) % SLICE_ROWS
        for start in range(0, whole, SLICE_ROWS):
            self._total += left[start : start + SLICE_ROWS].T @ right[start : start + SLICE_ROWS]
        self._rest = left[whole:], right[whole:]

    def total(self) -> Floats:
        return self._total + self._rest[0].T @ self._rest[1]


class PathSums:
    """The sums over all paths that give slopes, by direction and measure, and covariances."""

    def __init__(self, space: StateSpace, derivatives: Derivatives) -> None:
        measures, self._reals = len(space.measures), len(derivatives.reals)
        self._moved = _Products(len(derivatives.directions(space.point)), measures)
        self._earned = _Products(1, measures * self._reals)
        self._squares = _Products(measures, measures)

    def add(self, paths: Paths, share: Floats, weighted: Floats, centred: Floats | None) -> None:
        """Add dp · weighted + share · p · dr, and share · p · centred²."""
        flow = (share * paths.probability)[:, None]
        if paths.slopes.size:
            self._moved.add(paths.slopes, weighted)
        if self._reals:
            self._earned.add(flow, paths.reward_slopes.reshape(len(flow), -1))
        if centred is not None:
            self._squares.add(centred, flow * centred)

    def totals(self) -> tuple[Floats, Floats]:
        slopes = self._moved.total()
        slopes[: self._reals] += self._earned.total().reshape(slopes.shape[1], self._reals).T
        return slopes, self._squares.total()


def by_parameter(slopes: Floats, space: StateSpace, derivatives: Derivatives) -> dict[str, Floats]:
    """Name the rows of slopes that were asked for."""
    rows = zip(derivatives.directions(space.point), slopes)
    return {name: row for name, row in rows if name in derivatives.names}


def checked_transitions(space: StateSpace, derivatives: Derivatives) -> Iterator[Paths]:
    """Yield the paths with their derivatives, and refuse where a probability is about to be < 0."""
    try:
        yield from space.transitions(derivatives)
    except Escaped as error:
        if not derivatives:
            raise
        leaving = np.abs(error.paths.slopes[error.paths.target >= len(space)]).sum(axis=0)
        names = [name for name, size in zip(derivatives.directions(space.point), leaving) if size]
        raise GradientError(
            f"There is no gradient in {' and '.join(names)} for {space.point}: a probability or "
            "rate is 0 here and would be negative on one side. Declare this value as a bound."
        ) from None
