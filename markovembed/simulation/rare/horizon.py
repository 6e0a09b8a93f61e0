"""The times by which a condition is to be reached."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from markovembed.modeling.point import Point
from markovembed.modeling.readings import Stop

_MOST_HINTS, _LEAST_LEFT = 16, 1e-4


class Horizon:
    """What copies by steps and by events share. Their sums have a column for each time."""

    FEATURES = 2

    def __init__(self, times: Sequence[float]) -> None:
        self.times, self.end = np.array(times), times[-1]

    def features(self, clock: np.ndarray) -> np.ndarray:
        """Return the share of the time that is left, and its logarithm."""
        left = np.maximum(1 - clock / (self.end or 1), 0)
        return np.column_stack([left, np.log(left + _LEAST_LEFT)])

    def sums(self, reached: np.ndarray, when: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Count the weight with which each copy reached the condition, at all later times."""
        return reached[:, None] * (when[:, None] <= self.times[columns])

    @staticmethod
    def margins(stop: Stop, values: Mapping[str, Any], point: Point, count: int) -> list[Any]:
        """Return how near each state is to each alternative of the condition."""
        with np.errstate(all="ignore"):
            margins = stop.condition.margins(values, point.values)[:_MOST_HINTS]
        return [np.broadcast_to(np.nan_to_num(m, posinf=0, neginf=0), count) for m in margins]
