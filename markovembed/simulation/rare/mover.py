"""What splitting needs of a model: moving many copies of its state at once."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

MOST_NUMBERS = 2**22  # about the most that the copies of one wave hold


class Crowd(NamedTuple):
    """Copies of a run. `states` can be indexed by an array, and `features` describe them."""

    states: Any
    features: np.ndarray
    weights: np.ndarray

    def at(self, rows: np.ndarray) -> "Crowd":
        """Return some of the copies."""
        return Crowd(self.states[rows], self.features[rows], self.weights[rows])


class Moved(NamedTuple):
    """Where copies went: row i came from the copy `origin[i]`, with the probability `chance[i]`.

    On the way it added up `sums[i]`. Its weight then shrinks by `goes_on[i]`, which is 0 if its
    run has ended. `work` counts the steps or events of all.
    """

    states: Any
    features: np.ndarray
    sums: np.ndarray
    work: float
    origin: np.ndarray
    chance: np.ndarray
    goes_on: np.ndarray

    @classmethod
    def singly(cls, states: Any, features: np.ndarray, sums: np.ndarray, work: float) -> "Moved":
        """Return the move in which each copy went one way."""
        ones = np.ones(len(sums))
        return cls(states, features, sums, work, np.arange(len(sums)), ones, ones)


class Mover(ABC):
    """Moves copies by steps or by events, for the long run or up to a `horizon`.

    The first `hints` features measure progress towards the event, or are the user's importance.
    The next `totals` summarise the state. The last `clocks` tell the time that is left.
    """

    columns: int  # of the sums
    hints = totals = clocks = 0
    longest_stage, most_copies = 1000, 2**14
    fineness = 1.0  # what `move` takes for each step, as a share of a step of `stroll`
    has_horizon = False
    is_guided = False  # by the user's importance
    unit, pace = "steps", 1.0  # what counts as work, and how much of it a unit of time holds

    @abstractmethod
    def start(self, rng: np.random.Generator) -> Crowd:
        """Return one copy, at the model's start."""

    @abstractmethod
    def move(self, states: Any, steps: int, columns: np.ndarray, rng: np.random.Generator) -> Moved:
        """Move each copy on its own, and keep these columns of the sums."""

    def stroll(self, state: Any, lengths: np.ndarray, rng: np.random.Generator) -> Moved:
        """Run one copy plainly for each length in turn, and return a row for each."""
        raise NotImplementedError

    def measures(self, sums: np.ndarray, steps: Any) -> Mapping[str, float]:
        """Return the long-run measures that the sums over some steps stand for."""
        raise NotImplementedError

    def adapt(self, crowd: Crowd) -> bool:
        """Look at the states that a search has found. Tell whether it must be made again."""
        return False


def varied(mean: float, count: int, rng: np.random.Generator) -> np.ndarray:
    """Return whole lengths with this mean. They vary, so that no period of a model is in step.

    >>> sorted(set(varied(2, 1000, np.random.default_rng(1)).tolist()))
    [1, 2, 3]
    """
    return 1 + ((mean - 1) * (0.5 + rng.random(count)) + rng.random(count)).astype(np.int64)
