"""Which solver suits a matrix, and what to try when that fails."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from markovembed.chain import dense, extended_range
from markovembed.chain.accuracy import Ledger
from markovembed.chain.sparse import (
    SparseFactors,
    band_order,
    band_work,
    countdown_order,
    fill_order,
)
from markovembed.errors import AccuracyError, TooLargeError
from markovembed.jit.policy import compiler_is_off

if TYPE_CHECKING:
    from markovembed.chain.patterns import Layers

METHODS = ("auto", "gth", "banded", "sparse", "multilevel")
LARGE_CLASS = 5_000

_TRIAL = "sparse, if it proves cheap"
# Elimination costs about the cube of the graph's width.
_WIDE, _HOPELESS = 100, 4_000
_MOST_PYTHON_WORK = 1e8  # a minute or two
_Result = TypeVar("_Result")


def rows_of(array: np.ndarray | None, states: np.ndarray) -> np.ndarray | None:
    """Take the rows of sorted states, without a copy if they are all there are."""
    return array if array is None or len(states) == len(array) else array[states]


@dataclass(frozen=True)
class Setup:
    """What every solve of one chain shares.

    `coordinates` has a row for each state, and `guess` is roughly the stationary law, if known.
    `layers` is what the search for classes found out about an irreducible chain.
    """

    method: str
    ledger: Ledger
    coordinates: np.ndarray | None = None
    guess: np.ndarray | None = None
    layers: "Layers | None" = None

    def on(self, states: np.ndarray) -> "Setup":
        """Return the setup for a sorted subset of the states."""
        return replace(
            self, coordinates=rows_of(self.coordinates, states), guess=rows_of(self.guess, states)
        )

    def countdown(self, matrix: sparse.csr_array, to_eliminate: bool = True) -> np.ndarray | None:
        """Return an order that follows a countdown among the coordinates, if there is one."""
        if self.coordinates is None:
            return None
        return countdown_order(matrix, self.coordinates, to_eliminate)


def plan(matrix: sparse.csr_array, setup: Setup, irreducible: bool) -> list[str]:
    """Return the solvers to try, in order."""
    size = matrix.shape[0]
    if setup.method != "auto":
        return [setup.method]
    if size <= 500 or (size <= dense.MAX_STATES and matrix.nnz > size**2 / 25):
        return ["gth"]
    if size <= LARGE_CLASS:  # the first two choices load no compiler
        if band_order(matrix)[1] <= extended_range.PYTHON_WORK:
            return ["banded"]
        if size <= 2_000 or band_work(matrix) <= size * 150**2:
            return ["gth"]
        return [_TRIAL, "gth"]
    if compiler_is_off() and band_order(matrix)[1] <= _MOST_PYTHON_WORK:
        return ["banded"]
    from markovembed.chain import patterns

    width = (setup.layers or patterns.layers(matrix)).widest
    if width > _WIDE:
        if setup.countdown(matrix) is not None:
            return ["sparse", "multilevel"]
        if irreducible or _largest_class(matrix) > LARGE_CLASS:
            return ["multilevel", "sparse"] if width <= _HOPELESS else ["multilevel"]
    elif band_order(matrix)[1] <= 5e7 + 30 * matrix.nnz:
        return ["banded"]
    return [_TRIAL, "multilevel", "sparse"]


def _largest_class(matrix: sparse.csr_array) -> int:
    return np.bincount(csgraph.connected_components(matrix, connection="strong")[1]).max()


def factor(
    rates: sparse.csr_array, exits: np.ndarray, method: str, setup: Setup
) -> dense.DenseFactors | SparseFactors:
    """Factor diag(outflow) - rates by one of the methods of elimination."""
    if method == "gth":
        return dense.DenseFactors(rates, exits)
    if method == "banded":
        return SparseFactors(rates, exits, band_order(rates)[0], method)
    if (order := setup.countdown(rates)) is None:
        order = fill_order(rates)
    if method == _TRIAL:
        return SparseFactors(rates, exits, order, "sparse", 2e8 + 300 * rates.nnz)
    return SparseFactors(rates, exits, order, method)


class Attempts:
    """Works with the first solver that succeeds, and keeps to it."""

    def __init__(self, methods: list[str], build: Callable[[str], Any]) -> None:
        self._methods, self._build = methods, build
        self.solver: Any = None

    def run(self, job: Callable[[Any], _Result]) -> _Result:
        """Return job(solver)."""
        failures: list[Exception] = []
        methods = self._methods
        for tried, method in enumerate(methods):
            self._methods = methods[tried:]
            try:
                if self.solver is None:
                    self.solver = self._build(method)
                return job(self.solver)
            except (AccuracyError, TooLargeError) as error:
                self.solver = None
                failures.append(error.with_traceback(None))
        self._methods = methods  # they may still serve another job
        for failure in failures[:-1]:
            if isinstance(failure, AccuracyError):
                raise AccuracyError(f"{failure} It was tried, and the chain does not fit.")
        raise failures[-1]
