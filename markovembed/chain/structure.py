"""Classes, periods and reachability, from the pattern alone: 1e-300 is an edge."""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from markovembed.chain.inputs import entry_rows
from markovembed.jit.policy import should_compile
from markovembed.support.lazy import cached_property

SMALL = 100  # up to so many states, SciPy's set-up costs more than its work
_SECONDS_AN_ENTRY = 1e-7  # to find classes and layers with SciPy


def groups(labels: np.ndarray, members: np.ndarray) -> list[np.ndarray]:
    """Split `members` by their labels, which run from 0 without gaps."""
    ordered = members[np.argsort(labels, kind="stable")]
    ends = np.cumsum(np.bincount(labels)).tolist()
    return [ordered[begin:end] for begin, end in zip([0, *ends], ends)]


def _with_root(matrix: sparse.csr_array, sources: np.ndarray) -> sparse.csr_array:
    """Add a last state that leads to all the sources, so that one search serves them all."""
    size = matrix.shape[0] + 1
    indices = np.concatenate([matrix.indices, sources.astype(matrix.indices.dtype)])
    starts = np.append(matrix.indptr, len(indices)).astype(indices.dtype)
    return sparse.csr_array((np.ones(len(indices)), indices, starts), shape=(size, size))


def reachable(matrix: sparse.csr_array, sources: np.ndarray) -> np.ndarray:
    """Mark the states that some path from the sources reaches, the sources included."""
    size = matrix.shape[0]
    found = np.zeros(size + 1, dtype=bool)
    found[csgraph.breadth_first_order(_with_root(matrix, sources), size, True, False)] = True
    return found[:size]


def depths(matrix: sparse.csr_array, sources: np.ndarray) -> np.ndarray:
    """Count the fewest steps from the sources to each state; -1 where there is no path."""
    size = matrix.shape[0]
    _, parent = csgraph.breadth_first_order(_with_root(matrix, sources), size)
    depth = (parent >= 0).astype(np.int32)
    parent[parent < 0] = size
    while (parent != size).any():  # pointer doubling
        depth += depth[parent]
        parent = parent[parent]
    return depth[:size] - 1


class Structure:
    """The communicating classes of a matrix, numbered in order of their first states."""

    def __init__(self, matrix: sparse.csr_array) -> None:
        self._matrix = matrix
        size = matrix.shape[0]
        count, labels = 1, np.zeros(size, dtype=np.int32)
        self.layers = None
        if should_compile(matrix.nnz * _SECONDS_AN_ENTRY) and matrix.nnz < min(size**2, 2**31):
            from markovembed.chain import patterns

            self.layers = patterns.layers_if_irreducible(matrix)
        if matrix.nnz < size**2 and self.layers is None:
            count, labels = csgraph.connected_components(matrix, connection="strong")
        self.labels, self.closed_count, self.first_states = labels, 1, np.zeros(1, dtype=int)
        self.recurrent, self.transient = np.arange(size, dtype=np.int32), np.zeros(0, dtype=int)
        self.class_of = labels  # the closed class of each recurrent state
        if count > 1:
            self._divide(count, labels)

    def _divide(self, count: int, labels: np.ndarray) -> None:
        first = np.unique(labels, return_index=True)[1]
        self.labels = labels = np.argsort(np.argsort(first)).astype(np.int32)[labels]
        sources = np.repeat(labels, np.diff(self._matrix.indptr))
        closed = np.ones(count, dtype=bool)
        closed[sources[sources != labels[self._matrix.indices]]] = False
        self.closed_count = int(closed.sum())
        self.first_states = np.sort(first)[closed]
        is_recurrent = closed[labels]
        self.recurrent = self.recurrent[is_recurrent]
        self.transient = np.flatnonzero(~is_recurrent)
        self.class_of = (np.cumsum(closed, dtype=np.int32) - 1)[labels[is_recurrent]]

    def describes(self, matrix: sparse.csr_array) -> bool:
        """Say whether a matrix has the same pattern, and so the same structure."""
        own = self._matrix
        return np.array_equal(own.indptr, matrix.indptr) and np.array_equal(
            own.indices, matrix.indices
        )

    @cached_property
    def periods(self) -> np.ndarray:
        """The period of each closed class in discrete time."""
        periods = np.zeros(self.closed_count, dtype=int)
        periods[self.class_of[self._matrix.diagonal()[self.recurrent] > 0]] = 1
        if periods.all():
            return periods
        depth = depths(self._matrix, self.first_states)[self.recurrent]
        inside = submatrix(self._matrix, self.recurrent)
        rows = entry_rows(inside)
        np.gcd.at(periods, self.class_of[rows], depth[rows] + 1 - depth[inside.indices])
        return periods


def submatrix(matrix: sparse.csr_array, states: np.ndarray) -> sparse.csr_array:
    """Take the rows and columns of sorted states, without a copy if they are all there are."""
    return matrix if len(states) == matrix.shape[0] else matrix[states][:, states]


def exit_rates(matrix: sparse.csr_array, states: np.ndarray) -> np.ndarray:
    """Return the rate, or the chance, of leaving the set from each of its states."""
    outside = np.ones(matrix.shape[0])
    outside[states] = 0
    return (matrix @ outside)[states]
