"""Which sums are rare, and how much each matters to each measure."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from markovembed.simulation.rare.mover import Mover

_RARE_SHARE, _HARDLY_SEEN = 0.02, 10  # of a plain run's short stretches
NEGLIGIBLE = 1e-3  # of a measure


class Targets(NamedTuple):
    """A unit in `columns[c]` of the sums is worth `worth[c, m]` to the measure `names[m]`.

    `known[m]` is what the other columns give it in a step. That is 0 for a rare measure.
    """

    names: tuple[str, ...]
    columns: np.ndarray
    worth: np.ndarray
    known: np.ndarray

    @property
    def rare(self) -> dict[str, np.ndarray]:
        """The columns behind each rare measure."""
        own = zip(self.names, self.worth.T, self.known)
        return {name: self.columns[worth > 0] for name, worth, known in own if not known}


def targets_of(mover: Mover, sums: np.ndarray, steps: float, names: Sequence[str]) -> Targets:
    """Find them from the rows of a plain run. A measure is rare if only rare sums move it."""
    seen = np.count_nonzero(sums, axis=0)
    is_rare, total = seen < _RARE_SHARE * len(sums), sums.sum(axis=0)

    def values(row: np.ndarray, length: float = steps) -> np.ndarray:
        with np.errstate(all="ignore"):
            measures = mover.measures(row, length)
        return np.array([measures[name] for name in names], float)

    without = values(total * ~is_rare)
    early = values(sums[: len(sums) // 2].sum(axis=0) * ~is_rare, steps / 2)
    only_rare = ~np.isfinite(without) | (np.abs(without - early) <= 1e-13 * np.abs(without))
    unit = 1e-6 * steps
    base, rare = np.where(is_rare, unit, total), np.flatnonzero(is_rare)
    moved = [values(base + unit * (np.arange(len(total)) == column)) for column in rare]
    usual = values(base)
    changes = np.nan_to_num(np.abs(np.reshape(moved, (len(rare), len(names))) - usual), posinf=0)
    changes *= changes > 1e-13 * np.abs(usual)
    # What a plain run saw often enough needs no help in a measure that is not rare.
    worth = np.where(only_rare, changes > 0, changes * 1e6 * (seen[rare, None] < _HARDLY_SEEN))
    columns, kept = worth.any(axis=1), worth.any(axis=0)
    known = np.where(only_rare, 0, np.abs(without))
    own = tuple(name for name, is_kept in zip(names, kept) if is_kept)
    return Targets(own, rare[columns], worth[columns][:, kept], known[kept])
