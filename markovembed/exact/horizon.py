"""Means over the first N steps, with their slopes and covariances."""

from contextlib import suppress

import numpy as np
from scipy import sparse

from markovembed.errors import AccuracyError, TooLargeError
from markovembed.exact.averages import (
    Averages,
    Floats,
    PathSums,
    by_parameter,
    checked_transitions,
)
from markovembed.exact.space import StateSpace
from markovembed.modeling.workspace import Derivatives
from markovembed.support.progress import task

MOST_WORK = 10**12  # products of a transition with a vector entry
_WORK_PER_STEP = 200_000  # what calling SciPy costs, and the reason for at most 5 million steps
_MOST_STORED = 3 * 10**8
_DENSE_STATES = 64
_CHECK_EVERY = 32


def over_horizon(
    space: StateSpace, steps: int, derivatives: Derivatives, variance: bool = False
) -> Averages:
    """Return the expected averages over the first `steps` steps from the model's start."""
    occupancy = _totals(space, steps, [])[:, 0] / steps
    values = occupancy @ space.rewards
    slopes: dict[str, Floats] = {}
    covariance = None
    if derivatives or variance:
        slopes, covariance = _second_pass(space, steps, occupancy, derivatives, variance)
    absorbed_after = None
    if space.cuts is None and space.start in space.chain.transient:
        with suppress(AccuracyError):  # the means stand without it
            absorbed_after = float(space.chain.steps_in_transient_states().sum())
    exposure = occupancy * steps
    return Averages(space, values, exposure, slopes, covariance, absorbed_after, horizon=steps)


def _second_pass(
    space: StateSpace, steps: int, occupancy: Floats, derivatives: Derivatives, variance: bool
) -> tuple[dict[str, Floats], Floats | None]:
    """Carry along with the law its derivatives, and the reward collected on the way to a state."""
    size, measures = space.rewards.shape
    directions = derivatives.directions(space.point)
    asked = [
        k
        for k, name in enumerate(directions)
        if name in (*derivatives.reals, *derivatives.integers)
    ]
    if space.matrix.nnz * (len(asked) + measures * variance) > _MOST_STORED:
        raise TooLargeError(
            f"{space.point} is too large for so many derivatives over a horizon. "
            "Ask for fewer parameters at a time."
        )
    means = occupancy @ space.rewards
    sums, blocks = PathSums(space, derivatives), []
    for paths in checked_transitions(space, derivatives):
        share = occupancy[paths.source]
        centred = paths.rewards - means
        sums.add(paths, share, share[:, None] * centred, centred if variance else None)
        entries = [*paths.slopes.T[asked], *(paths.probability * centred.T if variance else ())]
        shape = (len(paths.offsets) - 1, size)
        blocks.append([_merged(data, paths.target, paths.offsets, shape) for data in entries])
    slopes, covariance = sums.totals()
    couplings = [sparse.vstack(column, format="csr") for column in zip(*blocks)]
    carried = _totals(space, steps, couplings)[:, 1:].T @ (space.rewards - means) / steps
    slopes[asked] += carried[: len(asked)]
    if not variance:
        return by_parameter(slopes, space, derivatives), None
    lagged = carried[len(asked) :]
    return by_parameter(slopes, space, derivatives), covariance + lagged + lagged.T


def _merged(
    data: Floats, target: np.ndarray, offsets: np.ndarray, shape: tuple
) -> sparse.csr_array:
    block = sparse.csr_array((data, target, offsets.astype(np.int32)), shape=shape, copy=True)
    block.sum_duplicates()
    block.eliminate_zeros()
    return block.copy()


def _totals(space: StateSpace, steps: int, couplings: list[sparse.csr_array]) -> Floats:
    """Sum over the steps the law μ, in column 0, and for each coupling A an a' = aP + μA."""
    size = len(space)
    forward = space.matrix.T.tocsr()
    sources = sparse.vstack([A.T for A in couplings], format="csr") if couplings else None
    if size <= _DENSE_STATES:
        forward, sources = forward.toarray(), None if sources is None else sources.toarray()
    affordable = MOST_WORK // (space.matrix.nnz * (1 + 2 * len(couplings)) + _WORK_PER_STEP)
    if steps > affordable and space.chain.period > 1:
        raise _too_long(space, affordable)

    current = np.zeros((size, 1 + len(couplings)))
    current[space.start, 0] = 1
    total = np.zeros_like(current)
    with task("Stepping through the horizon", steps) as advance:
        for done in range(1, steps + 1):
            total += current
            following = forward @ current
            if sources is not None:
                following[:, 1:] += (sources @ current[:, 0]).reshape(-1, size).T
            if done % _CHECK_EVERY == 0:
                following[np.abs(following) < 1e-300] = 0  # subnormal numbers are slow
                left = steps - done
                drift = _steady_drift(space, current, following, left)
                if drift is not None:
                    return total + left * following + left * (left - 1) / 2 * drift
                if done > affordable:
                    raise _too_long(space, affordable)
                advance(_CHECK_EVERY)
            current = following
    return total


def _steady_drift(
    space: StateSpace, current: Floats, following: Floats, left: int
) -> Floats | None:
    """Return what each further step adds to the columns, or None while that still changes."""
    drift = following - current
    moved, size = np.abs(drift).sum(axis=0), 1 + np.abs(current).sum(axis=0)
    if (moved / size).max() * left <= 1e-11:  # no step widens a difference, so this is a bound
        return 0 * drift
    still = moved <= 1e-14 * size
    if not still[0]:
        return None
    # The law has stopped, but reward or slope may keep piling up in different closed classes.
    drift[:, still] = 0
    if (np.abs(space.matrix.T @ drift - drift).sum(axis=0) > 1e-11 * moved).any():
        return None
    # A slow leak also changes little in a step, so ask the limit itself.
    distance = np.abs(following[:, 0] - space.chain.limit(space.start)).sum()
    return drift if distance <= 1e-10 else None


def _too_long(space: StateSpace, affordable: int) -> TooLargeError:
    return TooLargeError(
        f"The law of {space.point} does not settle within {affordable:,} steps, the most that a "
        "horizon may take for a chain of this size. Shorten the horizon, or ask for the long run."
    )
