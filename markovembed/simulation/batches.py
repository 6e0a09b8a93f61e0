"""The sums that paths yield, and how runs are cut into them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from markovembed.support.checks import whole_number

BATCHES, BATCHES_WITH_CONTROLS = 32, 20
MAX_BATCHES = 10_000
PIECES_PER_BATCH = 8  # the short pieces show how long a run remembers
INDEPENDENT_RUNS = 10  # from this many replications on, each is one batch


def checked_batches(batches: Any, usual: int = BATCHES) -> int:
    """Return the number of batches that a user asked for, or else the usual one."""
    return usual if batches is None else whole_number("batches", batches, 5, MAX_BATCHES)


def pieces_per_run(runs: int, batches: int = BATCHES) -> int:
    """Return the number of pieces into which each replication is cut."""
    return PIECES_PER_BATCH * batches_per_run(runs, batches)


def batches_per_run(runs: int, batches: int = BATCHES) -> int:
    """Return how many of the batches that give the standard error each replication holds."""
    return 1 if runs >= INDEPENDENT_RUNS else math.ceil(batches / runs)


@dataclass(frozen=True)
class Batches:
    """What paths added up: `sums[i]` over a stretch of `lengths[i]` steps, customers or time.

    The rows of `runs` independent runs, equally many of each, follow one another.

    >>> Batches(np.array([[1.0], [2.0], [3.0], [4.0]]), np.ones(4)).merged(2).sums.tolist()
    [[3.0], [7.0]]
    """

    sums: np.ndarray
    lengths: np.ndarray
    runs: int = 1

    @classmethod
    def of_runs(cls, parts: Sequence["Batches"]) -> "Batches":
        """Put independent runs together."""
        sums, lengths = zip(*((part.sums, part.lengths) for part in parts))
        return cls(np.concatenate(sums), np.concatenate(lengths), sum(part.runs for part in parts))

    @property
    def per_run(self) -> int:
        """The number of rows that each run has."""
        return len(self.lengths) // self.runs

    @property
    def total(self) -> tuple[np.ndarray, Any]:
        """The sums and the length of all rows together."""
        return self.sums.sum(axis=0), self.lengths.sum()

    def by_run(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the sums and the lengths, with a first axis for the run."""
        shape = (self.runs, self.per_run)
        return self.sums.reshape(*shape, *self.sums.shape[1:]), self.lengths.reshape(shape)

    def followed_by(self, later: "Batches") -> "Batches":
        """Return each run with its continuation."""
        pairs = zip(self.by_run(), later.by_run())
        return self._from_runs(*(np.concatenate(pair, axis=1) for pair in pairs))

    def merged(self, count: int) -> "Batches":
        """Add up neighbours, to leave each run at most `count` rows of nearly equal length."""
        sums, lengths = self.by_run()
        middles = np.cumsum(lengths[0]) - lengths[0] / 2
        places = (middles / lengths[0].sum() * count).astype(int)
        starts = np.flatnonzero(np.diff(places, prepend=-1))
        return self._from_runs(*(np.add.reduceat(x, starts, axis=1) for x in (sums, lengths)))

    def pooled(self, runs: int) -> "Batches":
        """Add up whole runs, row by row, to leave at most this many."""
        if self.runs <= runs:
            return self
        starts = np.arange(runs) * self.runs // runs
        return self._from_runs(*(np.add.reduceat(x, starts) for x in self.by_run()))

    def left_out(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the sums and the length of all rows, and then of all but each row in turn."""
        sums, length = self.total
        return np.concatenate([[sums], sums - self.sums]), np.r_[length, length - self.lengths]

    @classmethod
    def _from_runs(cls, sums: np.ndarray, lengths: np.ndarray) -> "Batches":
        return cls(sums.reshape(lengths.size, *sums.shape[2:]), lengths.ravel(), len(lengths))
