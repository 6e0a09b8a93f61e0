"""The paths of a step that is run at the rate UNBOUNDED, and so needs no bound on its races.

At that rate an event's probability is its rate divided by a power of two, which loses no digit.
The other paths are those on which nothing happens, and they have all the probability.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from markovembed.errors import ModelError
from markovembed.modeling.draws import UNBOUNDED
from markovembed.modeling.point import Point

_LARGEST_EVENT = UNBOUNDED**-0.5


def events_of(paths: Any) -> NDArray[np.bool_]:
    """Mark the paths on which some event wins the race."""
    return np.abs(paths.slopes).max(axis=1, initial=0) + paths.probability < _LARGEST_EVENT


def count_columns(point: Point) -> NDArray[np.bool_]:
    """Mark the rewards that count events."""
    return np.array([name in point.model.counts for name in point.model.measures])


def acts_at_rest(paths: Any, is_event: NDArray[np.bool_], point: Point) -> NDArray[np.bool_]:
    """Mark the paths that change the state, or earn a count, with no event."""
    counts = paths.rewards[:, count_columns(point)].any(axis=1)
    return ~is_event & (counts | (paths.target != paths.source))


def outside_races(point: Point, state: Any) -> ModelError:
    """Return the refusal of a step that does something at no rate."""
    return ModelError(
        f"In the state {point.layout.describe(state)}, the step of {point.model.name} changes the "
        "state or earns a count although no event has won a race. Do both only after draw.race "
        "returns 0 or more, or give the model a rate=, the steps per unit of time."
    )


def not_a_count(point: Point, column: int) -> ModelError:
    """Return the refusal of a reward that is neither of a state nor declared to be of events."""
    return ModelError(
        f"out.{point.model.measures[column]} of {point.model.name} depends on which event happens. "
        "List it under counts=, and keep what is earned by time in a measure of its own."
    )


class EventRewards:
    """Looks for rewards that are earned by events, although they are not counts.

    A reward of time is the same on every path from a state, or on every path into one.
    """

    def __init__(self, point: Point) -> None:
        self._point, self._columns = point, np.flatnonzero(~count_columns(point))
        self._held: list[NDArray[np.float64]] = []
        self._differing: list[tuple[Any, ...]] = []

    def add(self, paths: Any, is_event: NDArray[np.bool_]) -> None:
        """Note a block of paths. Blocks come in the order of their sources, from the first."""
        rewards, offsets = paths.rewards[:, self._columns], paths.offsets[:-1]
        idle = np.where(is_event[:, None], np.nan, rewards)
        low, high = np.fmin.reduceat(idle, offsets), np.fmax.reduceat(idle, offsets)
        held = np.where(low == high, low, np.nan)  # one that draws can be anything
        self._held.append(held)
        path, column = np.nonzero(_differ(rewards, held[paths.source - paths.first]))
        path, column = path[paths.cut[path] == 0], column[paths.cut[path] == 0]
        self._differing.append((paths.target[path], column, rewards[path, column]))

    def check(self) -> None:
        """Refuse if there is such a reward."""
        if not self._held:
            return
        held = np.concatenate(self._held)
        target, column, reward = map(np.concatenate, zip(*self._differing))
        known = target < len(held)
        if (wrong := _differ(reward[known], held[target[known], column[known]])).any():
            raise not_a_count(self._point, self._columns[column[known][wrong][0]])


def _differ(first: Any, second: Any) -> Any:
    return np.abs(first - second) > 1e-9 * np.abs(first + second)


def uniformised(paths: Any, is_event: NDArray[np.bool_], point: Point) -> dict[str, Any]:
    """Return the arrays of the paths as they are at the point's rate, with counts per unit of time.

    Every other reward is that of the state which the step leaves.
    """
    rate, rows, is_count = float(point.rate or 1), paths.source - paths.first, count_columns(point)
    weights = np.column_stack([paths.probability, paths.slopes])
    moving = np.where(is_event[:, None], weights * (UNBOUNDED / rate), 0)
    resting = np.where(is_event[:, None], 0, weights)
    weights = moving + resting - resting[:, :1] * paths.sum_by_source(moving)[rows]

    def earned(amounts: NDArray[np.float64]) -> NDArray[np.float64]:
        axes = tuple(range(1, amounts.ndim))
        held = paths.sum_by_source(np.expand_dims(resting[:, 0], axes) * amounts)
        found = np.where(np.expand_dims(is_event, axes), held[rows], amounts)
        found[:, is_count] = amounts[:, is_count] * rate
        return found

    return {
        "probability": np.ascontiguousarray(weights[:, 0]),
        "slopes": weights[:, 1:],
        "rewards": earned(paths.rewards),
        "reward_slopes": earned(paths.reward_slopes),
    }
