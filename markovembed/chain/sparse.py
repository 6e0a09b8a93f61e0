"""Sparse and banded GTH: the order of elimination, its storage and its limits."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from markovembed.chain import extended_range
from markovembed.chain.inputs import entry_rows
from markovembed.errors import TooLargeError
from markovembed.support.notices import option
from markovembed.support.progress import task

MAX_WORK = 6e10
MAX_ENTRIES = 150_000_000
_CHUNK = 20_000_000


def reordered(rates: sparse.csr_array, order: np.ndarray) -> sparse.csr_array:
    """Renumber the states so that order[0] comes first. Rows are left unsorted."""
    position = np.empty(len(order), dtype=rates.indices.dtype)
    position[order] = np.arange(len(order))
    rows = rates[order]
    return sparse.csr_array((rows.data, position[rows.indices], rows.indptr), shape=rates.shape)


def band_work(rates: sparse.csr_array) -> float:
    """Bound the operations that elimination takes in the given order."""
    states = np.arange(rates.shape[0])
    first, last = states.copy(), states.copy()
    used = np.flatnonzero(np.diff(rates.indptr))
    if len(used):
        first[used] = np.minimum(used, np.minimum.reduceat(rates.indices, rates.indptr[used]))
        last[used] = np.maximum(used, np.maximum.reduceat(rates.indices, rates.indptr[used]))
    before = np.append(0.0, np.cumsum(np.maximum.accumulate(last) - states + 2.0))
    return float((before[states] - before[first]).sum() + rates.nnz + len(states))


def band_order(rates: sparse.csr_array) -> tuple[np.ndarray, float]:
    """Return the better of the given order and reverse Cuthill-McKee, with its work."""
    given = np.arange(rates.shape[0]), band_work(rates)
    if given[1] <= 20 * (rates.nnz + rates.shape[0]) or rates.nnz > rates.shape[0] ** 2 / 8:
        return given
    order = csgraph.reverse_cuthill_mckee(rates)
    return min(given, (order, band_work(reordered(rates, order))), key=lambda pair: pair[1])


def fill_order(rates: sparse.csr_array) -> np.ndarray:
    """Order the communicating classes along the flow, and each one by minimum degree."""
    from scipy.sparse.linalg import spilu

    size = rates.shape[0]
    _, labels = csgraph.connected_components(rates, connection="strong")
    rows, columns = entry_rows(rates), rates.indices
    # Minimum degree takes quadratic time on hubs, and would put them last anyway.
    degrees = np.diff(rates.indptr) + np.bincount(columns, minlength=size)
    is_hub = degrees > max(200, 10 * degrees.mean())
    kept = (labels[rows] == labels[columns]) & ~is_hub[rows] & ~is_hub[columns]
    pattern = sparse.csc_array((np.ones(kept.sum()), (rows[kept], columns[kept])), rates.shape)
    pattern += 4.0 * size * sparse.eye_array(size, format="csc")
    # SciPy offers the ordering only as part of a factorisation, so ask for one that drops it all.
    options = {"SymmetricMode": True}
    position = spilu(
        pattern, 1.0, 1, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0, options=options
    ).perm_c
    return np.lexsort((position, is_hub, -labels))


def countdown_order(
    rates: sparse.csr_array, coordinates: np.ndarray, to_eliminate: bool = True
) -> np.ndarray | None:
    """Order the states along a coordinate that moves one way at nearly every jump, if one does.

    The few states that reset it go last. Only their rows fill in, so elimination is cheap if
    they are very few. For sweeps they go first, and one sweep carries flow through a whole count.
    """
    size = rates.shape[0]
    most = min(size / 50, 2e9 / max(rates.nnz, 1), 1e8 / size) if to_eliminate else size / 20

    def resets(states: np.ndarray, clock: np.ndarray) -> np.ndarray:
        rows = rates[states] if len(states) < size else rates
        sources = states[entry_rows(rows)]
        return np.unique(
            sources[(clock[rows.indices] <= clock[sources]) & (rows.indices != sources)]
        )

    sample = np.random.default_rng(0).integers(size, size=200)
    for component in coordinates.T:
        for clock in (component, ~component):
            # The states at the end of the count are among those that reset it.
            if len(resets(sample, clock)) > 20 or np.count_nonzero(clock == clock.max()) > most:
                continue
            if len(last := resets(np.arange(size), clock)) <= most:
                is_reset = np.bincount(last, minlength=size)
                return np.lexsort((clock, is_reset if to_eliminate else -is_reset))
    return None


class SparseFactors:
    """The factors of diag(outflow) - rates, in extended numbers."""

    floor = 0.0

    def __init__(
        self,
        rates: sparse.csr_array,
        exits: np.ndarray,
        order: np.ndarray,
        method: str,
        allowed: float = MAX_WORK,
    ) -> None:
        self.method = method
        self._order = order
        size = len(exits)
        rates = reordered(rates, order)
        matrix = (
            rates.indptr.astype(int),
            rates.indices.astype(np.int32),
            rates.data,
            exits[order],
        )
        begins, pivots = np.zeros(size + 1, dtype=int), np.zeros(size, dtype=int)
        entries = [np.empty(0, dtype=kind) for kind in (np.uint32, float, np.int32)]
        sums, powers = np.zeros(size + 1), np.full(size + 1, extended_range.ZERO)
        scratch = (sums, powers, np.empty(size + 1, dtype=int), np.empty(size + 1, dtype=int))
        row, work = 0, 0
        with task("Eliminating states", size) as advance:
            while row < size:
                if work > allowed or begins[row] > MAX_ENTRIES:
                    raise TooLargeError(
                        f"Elimination on these {size:,} states passes its limit of {allowed:.0e} "
                        f"operations or {MAX_ENTRIES:,} stored entries. "
                        f"Use {option('method', 'multilevel')}."
                    )
                if begins[row] + size + 2 > len(entries[0]):
                    room = int(1.5 * begins[row]) + 2 * rates.nnz + 4 * size
                    for array in entries:
                        array.resize(room, refcheck=False)
                # The work is known only as it is done, so start in Python and switch if it grows.
                expected = max(work, 3 * rates.nnz)
                chunk = (
                    _CHUNK
                    if expected > extended_range.PYTHON_WORK
                    else extended_range.PYTHON_WORK // 20
                )
                factors = (begins, pivots, *entries)
                done, more = extended_range.run(
                    extended_range.eliminate, expected, matrix, factors, scratch, row, chunk
                )
                advance(done - row)
                row, work = done, work + more
        for array in entries:
            array.resize(begins[size], refcheck=False)
        self._factors = (begins, pivots, *entries)
        self._entries = int(begins[size]) + 2 * size

    def _solve(self, kernel: Any, b: np.ndarray, work: float) -> tuple[np.ndarray, np.ndarray]:
        x, powers = np.append(b[self._order], 0.0), np.zeros(len(b) + 1, dtype=int)
        extended_range.run(kernel, work, self._factors, x, powers)
        mantissas, exponents = np.empty(len(b)), np.empty(len(b), dtype=int)
        mantissas[self._order], exponents[self._order] = x[:-1], powers[:-1]
        return mantissas, exponents

    def left_extended(self, b: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Solve x M = b, and return x as extended numbers."""
        return self._solve(extended_range.solve_left, b, self._entries)

    def right(self, b: np.ndarray) -> np.ndarray:
        """Solve M x = b for each column of b."""
        x = np.empty(b.shape, order="F")
        work = self._entries * b.shape[1]
        with task("Solving", b.shape[1]) as advance:
            for column in range(b.shape[1]):
                x[:, column] = extended_range.as_doubles(
                    *self._solve(extended_range.solve_right, b[:, column], work)
                )
                advance(1)
        return x
