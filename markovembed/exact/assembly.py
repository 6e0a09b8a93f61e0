"""From blocks of paths, in the order in which states were found, to matrices in sorted order."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from markovembed.modeling.paths import Floats, Paths

_BLOCK = 4096  # states


class Assembled(NamedTuple):
    """`places` holds, if it was asked for, each move's position among the matrix's entries."""

    matrix: sparse.csr_array
    rewards: Floats
    cuts: sparse.csr_array | None  # the chance that a step is cut, by state and column
    places: NDArray[np.int32] | None = None


def lexicographic_order(states: NDArray[np.int32]) -> NDArray[np.int64]:
    """Return the permutation that sorts the states.

    >>> lexicographic_order(np.array([[2**31 - 1, 0], [-(2**31), 2**30], [-(2**31), 7]], np.int32))
    array([2, 1, 0])
    """
    # NumPy reduces a short row slowly, so each block is turned first.
    turned = (states[k : k + _BLOCK].T.copy() for k in range(0, len(states), _BLOCK))
    ends = np.hstack([np.column_stack([own.min(axis=1), own.max(axis=1)]) for own in turned])
    low, high = ends.min(axis=1).astype(np.int64), ends.max(axis=1)
    sizes = (high - low + 1).tolist()
    if math.prod(sizes) >= 2**63:
        return np.lexsort(states.T[::-1])
    strides = np.cumprod([1, *sizes[:0:-1]])[::-1]
    keys = np.einsum("ij,j->i", states, strides) - low @ strides  # any overflow cancels
    return np.argsort(keys)


def cut_chances(paths: Paths, width: int) -> tuple[NDArray[Any], ...]:
    """Return the chance, the source and the column of each cut."""
    where = np.flatnonzero(paths.cut)
    path, column = np.nonzero((paths.cut[where, None] >> np.arange(width).clip(max=62)) & 1)
    source = paths.first + paths.offsets.searchsorted(where[path], "right") - 1
    return paths.probability[where][path], source, column


def cut_matrix(pieces: list[Any], shape: tuple[int, int]) -> sparse.csr_array:
    """Add up the chances of some cuts, in the order of their paths."""
    chances, sources, columns = map(np.concatenate, zip(*pieces))
    keys, places = np.unique(sources.astype(np.int64) * shape[1] + columns, return_inverse=True)
    return sparse.csr_array((np.bincount(places, chances), divmod(keys, shape[1])), shape=shape)


class Rows:
    """Collects the moves, rewards and cuts of each state."""

    def __init__(self, width: int) -> None:
        self._width = width
        self._counts: list[NDArray[Any]] = []
        self._landing: list[NDArray[Any]] = []
        self._chances: list[Floats] = []
        self._rewards: list[Floats] = []
        self._cuts: list[tuple[NDArray[Any], ...]] = []

    @staticmethod
    def prepare(paths: Paths) -> Any:
        """Work out the sums that `add` needs, which the block keeps."""
        return paths.move_chances, paths.mean_rewards

    def add(self, paths: Paths) -> None:
        self._counts.append(np.diff(paths.branches.move_offsets))
        self._landing.append(paths.branches.landing.copy())
        self._chances.append(paths.move_chances)
        self._rewards.append(paths.mean_rewards)
        if paths.cut.any():
            self._cuts.append(cut_chances(paths, self._width))

    def assembled(self, order: NDArray[np.int64], with_places: bool = False) -> Assembled:
        """Return the matrices with the states in this order, and let go of the blocks."""
        rank = np.empty(len(order), dtype=np.int32)
        rank[order] = np.arange(len(order))
        offsets = np.concatenate([[0], *self._counts]).cumsum()
        offsets = offsets.astype(np.int32) if offsets[-1] < 2**31 else offsets
        columns = _joined([rank.take(self._landing.pop(0)) for _ in self._counts])
        data = np.arange(len(columns), dtype=np.int32) if with_places else _joined(self._chances)
        matrix = sparse.csr_array((data, columns, offsets), shape=(len(order),) * 2)[order]
        del data, columns
        matrix.sort_indices()
        places = None
        if with_places:
            places = np.empty_like(matrix.data)
            places[matrix.data] = np.arange(len(places), dtype=np.int32)
            matrix.data = _joined(self._chances).take(matrix.data)
        pieces = [(chances, rank[sources], parts) for chances, sources, parts in self._cuts]
        cuts = cut_matrix(pieces, (len(order), self._width)) if pieces else None
        return Assembled(matrix, _joined(self._rewards)[order], cuts, places)


def _joined(pieces: list[NDArray[Any]]) -> NDArray[Any]:
    """Join arrays and let go of them."""
    whole = np.concatenate(pieces)
    pieces.clear()
    return whole
