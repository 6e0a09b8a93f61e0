"""Blocked GTH elimination: matrix products of non-negative blocks, and no subtraction."""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from markovembed.chain import extended_range
from markovembed.chain.sparse import SparseFactors, band_order, band_work
from markovembed.errors import TooLargeError
from markovembed.support.lazy import cached_property
from markovembed.support.notices import option
from markovembed.support.progress import task

MAX_STATES = 12_000
_BLOCK = 192
_LEAF = 48
_SAFE = 1e-150  # no product of two such numbers underflows
_LONGEST = 1e200
_REDO_WORK = 3e9


def _leaf_inverse(rates: np.ndarray, exits: np.ndarray) -> np.ndarray:
    """Invert a small block by Gauss-Jordan steps, each pivot the sum of the rest of its row."""
    size = len(exits)
    table = np.concatenate([rates, exits[:, None], np.eye(size)], axis=1)
    for k in range(size):
        row = table[k, k + 1 :] / table[k, k + 1 : size + 1].sum()
        table[:, k + 1 :] += table[:, k, None] * row
        table[k, k + 1 :] = row
    return table[:, size + 1 :]


def time_before_leaving(rates: np.ndarray, exits: np.ndarray) -> np.ndarray:
    """Return the expected time in each state before leaving. The diagonal is not read."""
    if len(exits) <= _LEAF:
        return _leaf_inverse(rates, exits)
    half = len(exits) // 2
    out, back = rates[:half, half:], rates[half:, :half]
    first = time_before_leaving(rates[:half, :half], exits[:half] + out.sum(axis=1))
    onward, returning = first @ out, back @ first
    second = time_before_leaving(
        rates[half:, half:] + back @ onward, exits[half:] + returning @ exits[:half]
    )
    across = onward @ second
    inverse = np.empty(rates.shape)
    inverse[:half, :half], inverse[:half, half:] = first + across @ returning, across
    inverse[half:, :half], inverse[half:, half:] = second @ returning, second
    return inverse


def _extent(used: np.ndarray) -> int:
    return int(np.flatnonzero(used)[-1]) + 1 if used.any() else 0


def _least(values: np.ndarray) -> float:
    return float(np.min(values, where=values > 0, initial=1.0))


class DenseFactors:
    """The block factors of diag(outflow) - rates, in doubles, with rows scaled to outflow 1.

    A solve that underflow or overflow may have touched is done again in extended numbers.
    """

    def __init__(self, rates: sparse.csr_array | np.ndarray, exits: np.ndarray) -> None:
        size = len(exits)
        if size > MAX_STATES:
            raise TooLargeError(
                f"Dense elimination is limited to {MAX_STATES:,} states, and this needs {size:,}. "
                f"Use {option('method', 'auto')}."
            )
        self.method = "gth"
        self.floor = 0.0  # values below this may have lost digits to underflow
        self._given, self._exits = rates, exits
        # For each block: its states, their inverse, and where its rows and columns end.
        self._blocks: list[tuple[slice, np.ndarray, slice, slice]] = []
        self._outflow = rates.sum(axis=1) + exits
        with np.errstate(all="ignore"), task("Eliminating states", size) as advance:
            table = rates if isinstance(rates, np.ndarray) else rates.toarray()
            self._table = np.divide(
                table, self._outflow[:, None], out=None if table is rates else table
            )
            self._factor(exits / self._outflow, advance)
            self._jumps = float(self._right(np.ones((size, 1))).max())

    def _factor(self, exits: np.ndarray, advance: Callable[[float], None]) -> None:
        table = self._table
        for begin in range(0, len(exits), _BLOCK):
            end = min(begin + _BLOCK, len(exits))
            own = slice(begin, end)
            below = slice(end, end + _extent(table[end:, own].any(axis=1)))
            beyond = slice(end, end + _extent(table[own, end:].any(axis=0)))
            inverse = time_before_leaving(
                table[own, own], exits[own] + table[own, beyond].sum(axis=1)
            )
            table[own, beyond] = inverse @ table[own, beyond]
            exits[own] = inverse @ exits[own]
            for top in range(end, below.stop, 2 * _BLOCK):
                rows = slice(top, min(top + 2 * _BLOCK, below.stop))
                table[rows, beyond] += table[rows, own] @ table[own, beyond]
                advance(0)
            exits[below] += table[below, own] @ exits[own]
            self._blocks.append((own, inverse, below, beyond))
            advance(end - begin)
        self._leaving = exits

    def _right(self, x: np.ndarray) -> np.ndarray:
        for own, inverse, below, _ in self._blocks:
            x[own] = inverse @ x[own]
            x[below] += self._table[below, own] @ x[own]
        for own, _, _, beyond in reversed(self._blocks):
            x[own] += self._table[own, beyond] @ x[beyond]
        return x

    def _left(self, x: np.ndarray) -> np.ndarray:
        for own, _, _, beyond in self._blocks:
            x[beyond] += x[own] @ self._table[own, beyond]
        for own, inverse, below, _ in reversed(self._blocks):
            x[own] = (x[own] + x[below] @ self._table[below, own]) @ inverse
        return x

    @cached_property
    def _rates(self) -> sparse.csr_array:
        return sparse.csr_array(self._given)

    @cached_property
    def _least_entry(self) -> float:
        parts = [self._table, self._leaving, *(block[1] for block in self._blocks)]
        given = min(_least(self._rates.data), _least(self._exits)) / self._outflow.max()
        return min(given, *map(_least, parts))

    @cached_property
    def _extended(self) -> SparseFactors:
        self.method = "banded"
        return SparseFactors(self._rates, self._exits, band_order(self._rates)[0], "banded")

    def _stands(self, b: np.ndarray, x: np.ndarray) -> bool:
        """Whether a solution in doubles can be kept.

        Each underflow loses under 1e-308 of a flow, and a flow counts once for each later jump.
        """
        if not (self._jumps < _LONGEST and np.isfinite(x).all()):
            return False
        return bool(
            b.min() < 0
            or x.min() > 1e-290 * self._jumps * max(1.0, x.max())
            or min(_least(x), _least(b), self._least_entry) > _SAFE
            or self._too_costly_to_redo()
        )

    def _too_costly_to_redo(self) -> bool:
        if band_work(self._rates) <= _REDO_WORK:
            return False
        self.floor = max(self.floor, 1e-290 * self._jumps)
        return True

    def left_extended(self, b: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Solve x M = b, and return x as extended numbers."""
        with np.errstate(all="ignore"):
            flows = self._left(b.copy())
        if not self._stands(b, flows):
            return self._extended.left_extended(b)
        return extended_range.quotients(flows, self._outflow)

    def right(self, b: np.ndarray) -> np.ndarray:
        """Solve M x = b for each column of b."""
        with np.errstate(all="ignore"):
            scaled = b / self._outflow[:, None]
            x = self._right(scaled.copy())
        return x if self._stands(scaled, x) else self._extended.right(b)
