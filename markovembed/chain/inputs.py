"""Checks on what a chain is built from: its matrix, names, start, labels and rewards."""

import numbers
from collections import Counter
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from scipy import sparse

from markovembed.chain.frames import in_state_order
from markovembed.errors import MatrixError, ParameterError
from markovembed.support.checks import unknown_name

# Twelve printed digits in each of a thousand columns stay within this.
ROW_TOLERANCE = 1e-9
_SINGLE_TOLERANCE = 1e-5


def square_matrix(matrix: Any, what: str = "matrix") -> sparse.csr_array:
    """Copy a square matrix of real numbers to CSR, with sorted rows and no stored zeros."""
    try:
        values = matrix if sparse.issparse(matrix) else np.asarray(matrix)
        if values.dtype.kind == "c":
            raise TypeError
        values = values.astype(float, copy=sparse.issparse(values))
    except (TypeError, ValueError, OverflowError):
        raise MatrixError(
            f"The {what} must hold real numbers, in rows of equal length. "
            "To read a file, use read_chain."
        ) from None
    if 0 in values.shape:
        raise MatrixError(f"The {what} is empty.")
    if values.ndim != 2:
        raise MatrixError(f"The {what} must have rows and columns, not shape {values.shape}.")
    if values.shape[0] != values.shape[1]:
        rows, columns = values.shape
        raise MatrixError(f"The {what} has {rows} rows and {columns} columns; it must be square.")
    if not sparse.issparse(values):
        return _compressed(values)
    result = sparse.csr_array(values)
    result.sum_duplicates()
    if not result.data.all():
        result.eliminate_zeros()
    if result.nnz < 2**31:
        result.indices = result.indices.astype(np.int32, copy=False)
        result.indptr = result.indptr.astype(np.int32, copy=False)
    return result


def _compressed(values: np.ndarray) -> sparse.csr_array:
    """Several times faster than SciPy's conversion, which goes by way of coordinates."""
    stored = values != 0
    if stored.all() and values.size < 2**31:
        states = np.arange(len(values) + 1, dtype=np.int32)
        parts = (values.flatten(), np.tile(states[:-1], len(values)), states * len(values))
        return sparse.csr_array(parts, shape=values.shape)
    columns = np.broadcast_to(np.arange(len(values), dtype=np.int32), values.shape)[stored]
    starts = np.concatenate([[0], np.cumsum(np.count_nonzero(stored, axis=1))])
    kind = np.int32 if starts[-1] < 2**31 else np.int64
    return sparse.csr_array((values[stored], columns, starts.astype(kind)), shape=values.shape)


def row_label(row: int, names: Sequence[Hashable] | None) -> str:
    """Name a row both as people count and as the results do."""
    return f"Row {row + 1} (state {row if names is None else repr(names[row])})"


def _refuse_entry(
    matrix: sparse.csr_array, entries: np.ndarray, names: Sequence[Hashable] | None, fault: str
) -> None:
    if len(entries):
        at = entries[0]
        row = int(np.searchsorted(matrix.indptr, at, side="right")) - 1
        raise MatrixError(
            f"{row_label(row, names)} has {matrix.data[at]:.15g} in column "
            f"{matrix.indices[at] + 1}: {fault}."
        )


def transition_matrix(
    given: Any, continuous: bool | None, names: Sequence[Hashable] | None
) -> tuple[sparse.csr_array, bool]:
    """Return the checked matrix, and whether it holds rates."""
    matrix = square_matrix(given)
    if names is not None and len(names) != matrix.shape[0]:
        raise MatrixError(f"There are {len(names)} names for {matrix.shape[0]} states.")
    single = getattr(given, "dtype", None) == np.float32
    tolerance = _SINGLE_TOLERANCE if single else ROW_TOLERANCE
    ones = np.ones(matrix.shape[0])
    sums, diagonal = matrix @ ones, matrix.diagonal()
    if not np.isfinite(sums).all():
        wrong = np.flatnonzero(~np.isfinite(matrix.data))
        _refuse_entry(matrix, wrong, names, "not a finite number")
    balanced = np.abs(sums) <= tolerance * np.abs(diagonal)
    if continuous is None:
        as_rates = np.count_nonzero(balanced & (diagonal < 0))
        continuous = bool(balanced.all() or as_rates > np.sum(np.abs(sums - 1) <= tolerance))

    negative = np.flatnonzero(matrix.data < 0)
    # A diagonal computed as 1 - (the rest) may fall just below zero.
    allowed = (diagonal < 0) & (continuous | (diagonal > -1e-14))
    if len(negative) > np.count_nonzero(allowed):
        rows = np.searchsorted(matrix.indptr, negative, side="right") - 1
        wrong = negative[(matrix.indices[negative] != rows) | ~allowed[rows]]
        fault = f"a {'rate' if continuous else 'probability'} cannot be negative"
        _refuse_entry(matrix, wrong, names, fault)

    if continuous:
        for row in np.flatnonzero((~balanced & (diagonal < 0)) | ~np.isfinite(sums))[:1]:
            raise MatrixError(
                f"{row_label(row, names)} sums to {sums[row]:.15g}, not 0. In a matrix of rates "
                "the diagonal is minus the sum of the rest of its row, or is left at 0."
            )
        if len(negative) == len(ones):  # the diagonal is all there, and is made exact in place
            matrix.data[negative] = 0
            matrix.data[negative] = -(matrix @ ones)
            return matrix, True
        rates = off_diagonal(matrix)
        return square_matrix(rates - sparse.diags_array(rates.sum(axis=1))), True
    for row in np.flatnonzero(np.abs(sums - 1) > tolerance)[:1]:
        remedy = (
            "The columns do sum to 1, so transpose the matrix."
            if np.allclose(matrix.sum(axis=0), 1, rtol=0, atol=tolerance)
            else "If it holds counts or rounded values, divide each row by its sum; "
            "if it holds rates, pass continuous=True."
        )
        raise MatrixError(f"{row_label(row, names)} sums to {sums[row]:.15g}, not 1. {remedy}")
    if len(negative):
        matrix.data[negative] = 0
        matrix.eliminate_zeros()
    return matrix, False


def change_matrix(given: Any, size: int, names: Sequence[Hashable] | None) -> sparse.csr_array:
    """Check a direction in which a chain is changed, and return it without its diagonal."""
    change = square_matrix(in_state_order(given, names, square=True), "change")
    if change.shape[0] != size:
        raise MatrixError(f"The change has {change.shape[0]} rows, but there are {size} states.")
    _refuse_entry(change, np.flatnonzero(~np.isfinite(change.data)), names, "not a finite number")
    if change.diagonal().any():
        sums = change.sum(axis=1)
        for row in np.flatnonzero(np.abs(sums) > ROW_TOLERANCE * abs(change).sum(axis=1))[:1]:
            raise MatrixError(
                f"{row_label(row, names)} of the change sums to {sums[row]:.15g}, not 0. "
                "What one transition gains, another must lose."
            )
    return off_diagonal(change)


def entry_rows(matrix: sparse.csr_array) -> np.ndarray:
    """Return the row of each stored entry."""
    return np.repeat(np.arange(matrix.shape[0], dtype=matrix.indices.dtype), np.diff(matrix.indptr))


def off_diagonal(matrix: sparse.csr_array) -> sparse.csr_array:
    """Return a copy without the diagonal, which no solver reads."""
    result = matrix.copy()
    result.data[result.indices == entry_rows(result)] = 0
    result.eliminate_zeros()
    return result


def coordinates(given: Any, size: int) -> np.ndarray | None:
    """Check a row of integers for each state."""
    if given is None:
        return None
    array = np.asarray(given)
    if array.ndim != 2 or len(array) != size or array.dtype.kind not in "iu":
        raise ParameterError(f"coordinates must be {size} rows of integers, one for each state.")
    return array


class StateIndex:
    """Finds states by name or by number. A name wins over a number."""

    def __init__(
        self, size: int, names: Sequence[Hashable] | None, by_name: Mapping[Any, int] | None = None
    ) -> None:
        self._size, self._names = size, names
        self._numbers = by_name or {name: i for i, name in enumerate(names or ())}
        if names is not None and len(self._numbers) < size:
            repeated = Counter(names).most_common(1)[0][0]
            raise MatrixError(f"Two states are named {repeated!r}. Names must differ.")

    def _is_name(self, state: Any) -> bool:
        try:
            return state in self._numbers
        except TypeError:
            return False

    def one(self, state: Any) -> int:
        """Return the number of a state."""
        if self._is_name(state):
            return self._numbers[state]
        if isinstance(state, numbers.Integral) and not isinstance(state, bool):
            if 0 <= int(state) < self._size:
                return int(state)
            raise ParameterError(f"There is no state {state}: they run from 0 to {self._size - 1}.")
        if not self._numbers:
            raise ParameterError(f"Unknown state {state!r}. The states have numbers, not names.")
        raise ParameterError(unknown_name("state", state, map(str, self._numbers)))

    def several(self, states: Any) -> np.ndarray:
        """Return sorted numbers for one state, a collection or a mask.

        An integer array always holds numbers, as the chain's own results do.
        """
        if self._is_name(states) or isinstance(states, str) or not isinstance(states, Iterable):
            return np.array([self.one(states)])
        if isinstance(states, np.ndarray) and states.dtype.kind in "iu":
            for outside in states[(states < 0) | (states >= self._size)][:1]:
                raise ParameterError(
                    f"There is no state {outside}: they run from 0 to {self._size - 1}."
                )
            return np.unique(states)
        listed = list(states)
        if len(listed) == self._size and all(isinstance(s, bool | np.bool_) for s in listed):
            return np.flatnonzero(list(in_state_order(states, self._names)) or listed)
        return np.unique(np.array([self.one(state) for state in listed], dtype=int))

    def vectors(self, what: str, values: Any) -> np.ndarray:
        """Check a finite number for each state, or columns of them. pandas gives them by name."""
        values, size = in_state_order(values, self._names), self._size
        try:
            array = np.asarray(values, dtype=float)
        except (TypeError, ValueError):
            raise ParameterError(f"{what} must be a number for each state.") from None
        if array.ndim not in (1, 2) or len(array) != size:
            raise ParameterError(f"{what} has shape {array.shape}, but there are {size} states.")
        if not np.isfinite(array).all():
            state = np.argwhere(~np.isfinite(array))[0, 0]
            raise ParameterError(f"{what} is not a finite number at state {state}.")
        return array

    def distribution(self, start: Any) -> np.ndarray:
        """Return the law for a state, a mapping from states to chances, or a vector."""
        law = np.zeros(self._size)
        if self._is_name(start) or isinstance(start, str) or not isinstance(start, Iterable):
            law[self.one(start)] = 1
            return law
        if isinstance(start, Mapping):
            chances = {self.one(state): chance for state, chance in start.items()}
            start = [chances.get(state, 0) for state in range(self._size)]
        law = self.vectors("The start", start)
        if law.ndim != 1 or law.min() < 0 or abs(law.sum() - 1) > ROW_TOLERANCE:
            raise ParameterError(
                "The start must be a state, or probabilities that sum to 1; "
                f"these sum to {law.sum():.15g} and the least is {law.min():.15g}."
            )
        return law / law.sum()
