"""The two problems that every question reduces to: leaving a set, and balance in a class."""

from collections.abc import Iterator
from operator import attrgetter, methodcaller
from typing import Any

import numpy as np
from scipy import sparse

from markovembed.chain import extended_range
from markovembed.chain.accuracy import Ledger
from markovembed.chain.choice import LARGE_CLASS, Attempts, Setup, factor, plan, rows_of
from markovembed.chain.inputs import off_diagonal
from markovembed.chain.structure import submatrix

EPSILON = float(np.finfo(float).eps)


def _note_elimination(factors: Any, size: int, residual: float, ledger: Ledger) -> None:
    """Without subtraction, rounding errors at worst add up along a path through the states."""
    ledger.record(factors.method, residual=residual, error=EPSILON * (2 + size / 2))
    ledger.note_floor(factors.floor)


def _residual(rates: Any, outflow: np.ndarray, b: np.ndarray, x: np.ndarray) -> float:
    """Return the largest imbalance in outflow * x = rates @ x + b, against the largest term."""
    with np.errstate(all="ignore"):
        leaving = (x.T * outflow).T
        largest = np.maximum(np.abs(leaving).max(axis=0), np.abs(b).max(axis=0))
        ratios = np.abs(rates @ x + b - leaving).max(axis=0) / largest
    return float(np.max(ratios, where=np.isfinite(ratios), initial=0))


class Passage:
    """Solves with M = diag(outflow) - rates, on states that are all left sooner or later.

    The diagonal of `matrix` is not read. `exits` holds each state's rate of leaving the set.
    """

    def __init__(self, matrix: sparse.csr_array, exits: np.ndarray, setup: Setup) -> None:
        self._rates = rates = off_diagonal(matrix)
        self._exits, self._ledger = exits, setup.ledger

        def build(method: str) -> Any:
            if method != "multilevel":
                return factor(rates, exits, method, setup)
            from markovembed.chain.multilevel import MultilevelPassage

            return MultilevelPassage(rates, exits, setup.ledger)

        self._attempts = Attempts(plan(rates, setup, False), build)

    def _noted(self, rates: Any, b: np.ndarray, x: np.ndarray) -> np.ndarray:
        solver = self._attempts.solver
        residual = _residual(rates, self._rates.sum(axis=1) + self._exits, b, x)
        if solver.method == "multilevel":
            self._ledger.record(residual=residual)
        else:
            _note_elimination(solver, len(x), residual, self._ledger)
        return x

    def right(self, b: np.ndarray) -> np.ndarray:
        """Solve M x = b, for a vector or for each column."""
        columns = b.reshape(len(b), -1)
        x = self._attempts.run(lambda solver: solver.right(columns))
        return self._noted(self._rates, columns, x).reshape(b.shape)

    def left(self, b: np.ndarray) -> np.ndarray:
        """Solve x M = b, for a vector b ≥ 0."""
        x = extended_range.as_doubles(*self._attempts.run(lambda solver: solver.left_extended(b)))
        return self._noted(self._rates.T, b, x)


def heaviest(weights: np.ndarray, class_of: np.ndarray) -> np.ndarray:
    """Return the state of greatest weight in each class."""
    largest = np.zeros(class_of.max() + 1)
    np.maximum.at(largest, class_of, weights)
    states = np.flatnonzero(weights == largest[class_of])
    return states[np.unique(class_of[states], return_index=True)[1]]


def _without(rates: Any, pins: np.ndarray, rest: np.ndarray) -> Any:
    if sparse.issparse(rates):
        return submatrix(rates, rest)
    if len(pins) > 1:
        return rates[np.ix_(rest, rest)]
    before, after = slice(pins[0]), slice(pins[0] + 1, None)
    return np.block([[rates[rows, before], rates[rows, after]] for rows in (before, after)])


class _EliminatedClasses:
    """Closed classes, solved together by elimination with one state of each held fixed."""

    def __init__(
        self, matrix: sparse.csr_array, class_of: np.ndarray, method: str, setup: Setup
    ) -> None:
        size, self._class_of = len(class_of), class_of
        self._rates: Any
        if method == "gth" and (size <= 100 or matrix.nnz > size**2 / 4):  # arrays are faster here
            self._rates = matrix.toarray()
            np.fill_diagonal(self._rates, 0)
        else:
            self._rates = off_diagonal(matrix)
        self._method, self._setup = method, setup
        self._outflow = self._rates.sum(axis=1)
        self._pin(heaviest(self._rough_law(), class_of))
        mantissas, exponents = np.ones(len(class_of)), np.zeros(len(class_of), dtype=int)
        inflow = self._rates[self._pins].sum(axis=0)[self._rest]
        mantissas[self._rest], exponents[self._rest] = self._factors.left_extended(inflow)
        self.law = extended_range.shares(mantissas, exponents, class_of)
        residual = _residual(self._rates.T, self._outflow, np.zeros(1), self.law)
        _note_elimination(self._factors, len(class_of), residual, setup.ledger)

    def _rough_law(self) -> np.ndarray:
        """A few steps often find a likely state, which saves factoring again for the bias."""
        flows, inward = np.ones(len(self._outflow)), self._rates.T
        holding = 1 / np.maximum(self._outflow, 1e-290)
        for _ in range(min(12, 10**7 // self._rates.size)):
            flows = (flows + inward @ (flows * holding)) / 2
        return flows * holding

    def _pin(self, pins: np.ndarray) -> None:
        is_pin = np.zeros(len(self._class_of))
        is_pin[pins] = 1
        self._pins, self._rest = pins, np.flatnonzero(is_pin == 0)
        self._inner = _without(self._rates, pins, self._rest)
        exits = (self._rates @ is_pin)[self._rest]
        self._factors = factor(self._inner, exits, self._method, self._setup.on(self._rest))

    def bias(self, centred: np.ndarray, guess: np.ndarray | None) -> np.ndarray:
        """Solve the Poisson equation for each column, up to a constant on each class."""
        # Rounding grows with the time to reach the fixed state, so that must be a likely one.
        best = heaviest(self.law, self._class_of)
        if (self.law[self._pins] < 0.01 * self.law[best]).any():
            self._pin(best)
        bias, b = np.zeros(centred.shape), centred[self._rest]
        bias[self._rest] = x = self._factors.right(b)
        residual = _residual(self._inner, self._outflow[self._rest], b, x)
        _note_elimination(self._factors, len(bias), residual, self._setup.ledger)
        return bias


def _class_solver(matrix: sparse.csr_array, numbers: np.ndarray, setup: Setup) -> Attempts:
    """Choose a solver for the closed classes of these numbers. Iteration takes one at a time."""
    alone = numbers.min() == numbers.max()
    methods = plan(matrix, setup, alone)
    if not alone and "multilevel" in methods:
        methods = ["sparse"]

    def build(method: str) -> Any:
        if method != "multilevel":
            class_of = np.cumsum(np.bincount(numbers) > 0)[numbers] - 1
            return _EliminatedClasses(matrix, class_of, method, setup)
        from markovembed.chain.multilevel import CountdownClass, MultilevelClass

        if (order := setup.countdown(matrix, to_eliminate=False)) is not None:
            return CountdownClass(matrix, order, setup.ledger, setup.guess)
        return MultilevelClass(matrix, setup.ledger, setup.guess, setup.layers)

    return Attempts(methods, build)


def _parts(class_of: np.ndarray, method: str) -> Iterator[np.ndarray]:
    """Large classes get a solver each. The small ones, however many, share one."""
    sizes = np.bincount(class_of) if class_of.any() else np.array([len(class_of)])
    alone = sizes > (LARGE_CLASS if method != "multilevel" else 64)
    for number in np.flatnonzero(alone):
        yield np.flatnonzero(class_of == number)
    if (shared := ~alone & (sizes > 1)).any():
        yield np.flatnonzero(shared[class_of])


class Equilibrium:
    """The law of each closed class, and the Poisson equation on them."""

    def __init__(self, matrix: sparse.csr_array, class_of: np.ndarray, setup: Setup) -> None:
        self._parts, laws = [], []
        for states in _parts(class_of, setup.method):
            inner = submatrix(matrix, states)
            attempts = _class_solver(inner, class_of[states], setup.on(states))
            laws.append(attempts.run(attrgetter("law")))
            self._parts.append((states, attempts))
        self.law = np.ones(len(class_of))  # made last, when memory is no longer at its peak
        for (states, _), law in zip(self._parts, laws):
            self.law[states] = law

    def bias(self, centred: np.ndarray, guess: np.ndarray | None = None) -> np.ndarray:
        """Solve the Poisson equation for each column, up to a constant on each class."""
        bias = np.zeros(centred.shape)
        for states, attempts in self._parts:
            job = methodcaller("bias", centred[states], rows_of(guess, states))
            bias[states] = attempts.run(job)
        return bias
