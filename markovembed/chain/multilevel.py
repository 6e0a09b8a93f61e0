"""Large chains by multilevel aggregation: each question is put as a stationary law."""

from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from markovembed.chain import extended_range, kernels
from markovembed.chain.accuracy import Ledger
from markovembed.chain.hierarchy import Level, as_graph, as_matrix
from markovembed.chain.inputs import off_diagonal
from markovembed.chain.iteration import DIGITS, LEAST, TOLERANCE, TOP, PoissonIteration, balance
from markovembed.chain.structure import exit_rates, reachable, submatrix
from markovembed.errors import AccuracyError
from markovembed.support.notices import option
from markovembed.support.progress import task

_ACCEPTABLE = 1e-6  # with a warning
_REMEDY = f"Elimination ({option('method', 'sparse')}) can, if the chain fits it."


def _vouch(what: str, size: int, error: float, residual: float, ledger: Ledger) -> None:
    if not error <= _ACCEPTABLE:
        raise AccuracyError(f"Iteration could not settle {what} of {size:,} states. {_REMEDY}")
    if error > 10 * TOLERANCE:
        ledger.warn(f"Iteration found {what} only to a relative error of about {error:.0e}.")
    ledger.record("multilevel", residual=residual, error=error)


class _Balance:
    """The stationary flow out of each state of an irreducible chain, each to relative accuracy."""

    def __init__(
        self, matrix: sparse.csr_array, ledger: Ledger, guess: np.ndarray | None = None
    ) -> None:
        self._outward, self._ledger = as_graph(matrix), ledger
        size = matrix.shape[0]
        self.outflow, self.flows = np.empty(size), np.full(size, TOP)
        self._top = Level(kernels.jumps_into(self._outward, self.outflow), np.ones(size))
        if not (self.outflow.min() > 1e-300 and self.outflow.max() < 1e300):
            raise AccuracyError(f"Iteration cannot hold rates beyond 1e±300. {_REMEDY}")
        if guess is not None and guess.max() > 0:
            flows = guess / guess.max() * self.outflow
            self.flows = np.maximum(flows / flows.max() * TOP, kernels.FLOOR)
        with np.errstate(all="ignore"), task("Solving for the law", DIGITS) as advance:
            _vouch("the law", size, *balance(self._top, self.flows, advance), ledger)

    @cached_property
    def law(self) -> np.ndarray:
        """The stationary law."""
        times = extended_range.quotients(np.where(self.flows > LEAST, self.flows, 0), self.outflow)
        return extended_range.shares(*times, np.zeros(len(self.flows), dtype=int))

    @cached_property
    def _poisson(self) -> PoissonIteration:
        return PoissonIteration(self._top, self.flows, self._outward, self.outflow, self.law)

    def iterated_bias(self, centred: np.ndarray, guess: np.ndarray | None = None) -> np.ndarray:
        """Solve the Poisson equation for each column, up to a constant."""
        bias = np.zeros(centred.shape, order="F")
        columns = np.flatnonzero(centred.any(axis=0))
        with np.errstate(all="ignore"), task("Solving for the bias", DIGITS * len(columns)) as tell:
            for column in columns:
                scale = np.abs(centred[:, column]).max()
                if guess is not None:
                    bias[:, column] = guess[:, column] / scale
                found = self._poisson.solve(centred[:, column] / scale, bias[:, column], tell)
                _vouch("the Poisson equation", len(bias), *found, self._ledger)
                bias[:, column] *= scale
        return bias


class MultilevelClass(_Balance):
    """The stationary law of an irreducible chain, and its Poisson equation."""

    def __init__(
        self, matrix: sparse.csr_array, ledger: Ledger, guess: np.ndarray | None = None
    ) -> None:
        super().__init__(matrix, ledger, guess)
        self._matrix = matrix
        self._require_one_well()
        self._bound_the_floor()

    def _require_one_well(self) -> None:
        """Flows are held above a floor, which would misjudge regions joined only beneath it."""
        starts, sources, chances = self._top.graph
        if self.flows.min() * chances.min() > 1e-295 * TOP:
            return
        flows = as_matrix((starts.copy(), sources.copy(), chances * self.flows[sources]))
        flows.data[flows.data < 1e-295 * TOP] = 0
        flows.eliminate_zeros()
        parts = csgraph.connected_components(flows)[1]
        if np.ptp(parts[self.flows > 1e-285 * TOP]):
            raise AccuracyError(
                "Parts of the chain are joined only by flows below 1e-295, which iteration cannot "
                f"weigh. {_REMEDY}"
            )

    def _bound_the_floor(self) -> None:
        """States at the floor hold at most their inflow times the longest stay among them."""
        if len(rare := np.flatnonzero(self.flows <= LEAST)):
            longest = self._passage(rare).visits_from_all.sum()
            heaviest = np.argmax(self.law)
            unit = self.flows[heaviest] / self.outflow[heaviest]
            self._ledger.note_floor(LEAST * len(rare) * longest / unit)

    def _passage(self, states: np.ndarray) -> "MultilevelPassage":
        inner = submatrix(self._matrix, states)
        return MultilevelPassage(inner, exit_rates(self._matrix, states), self._ledger)

    def bias(self, centred: np.ndarray, guess: np.ndarray | None) -> np.ndarray:
        """Solve the Poisson equation for each column, up to a constant."""
        try:
            return self.iterated_bias(centred, guess)
        except AccuracyError:
            bias = np.zeros(centred.shape)
            rest = np.delete(np.arange(len(bias)), np.argmax(self.law))
            bias[rest] = self._passage(rest).right_by_signs(centred[rest])
            return bias


class MultilevelPassage:
    """Solves with M = diag(outflow) - rates, by way of the chain that restarts on leaving."""

    method = "multilevel"
    floor = 0.0

    def __init__(self, matrix: sparse.csr_array, exits: np.ndarray, ledger: Ledger) -> None:
        self._rates, self._exits, self._ledger = matrix, exits, ledger

    @staticmethod
    def _restarted(rates: sparse.csr_array, exits: np.ndarray, b: np.ndarray) -> sparse.csr_array:
        """Close the chain with one more state, which takes the exits and feeds b."""
        column = sparse.csr_array(exits[:, None])
        row = sparse.csr_array(np.append(b / b.sum(), 0)[None, :])
        return sparse.vstack([sparse.hstack([rates, column], format="csr"), row], format="csr")

    @staticmethod
    def _time_per_restart(solved: _Balance) -> np.ndarray:
        flows = np.where(solved.flows > LEAST, solved.flows, 0)
        with np.errstate(all="ignore"):
            times = flows[:-1] / flows[-1] / solved.outflow[:-1]
        if not (flows[-1] > 1e-280 * flows.max() and times.max() < 1e280):
            raise AccuracyError(f"Iteration cannot count a stay of more than 1e280. {_REMEDY}")
        return times

    def _visits(
        self, rates: sparse.csr_array, exits: np.ndarray, b: np.ndarray, units: np.ndarray
    ) -> np.ndarray:
        """Solve x M = b, and return x * units."""
        x = np.zeros(len(b))
        if b.any():
            states = np.flatnonzero(reachable(rates, np.flatnonzero(b)))
            closed = self._restarted(submatrix(rates, states), exits[states], b[states])
            solved, units = MultilevelClass(closed, self._ledger), units[states] * b.sum()
            x[states] = self._time_per_restart(solved) * units
            lost = solved.flows[:-1] <= LEAST
            with np.errstate(over="ignore"):
                bounds = LEAST / solved.outflow[:-1][lost] * (units[lost] / solved.flows[-1])
            self._ledger.note_floor(bounds.max(initial=0))
        return x

    def left_extended(self, b: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Solve x M = b for b ≥ 0, and return x as extended numbers."""
        ones = np.ones(len(b))
        return extended_range.quotients(self._visits(self._rates, self._exits, b, ones), ones)

    @cached_property
    def _uniform(self) -> _Balance:
        """Every state is fed by the restart here, so none is at the floor unless that is."""
        everywhere = np.ones(len(self._exits))
        return _Balance(self._restarted(self._rates, self._exits, everywhere), self._ledger)

    @cached_property
    def visits_from_all(self) -> np.ndarray:
        """The time in each state, summed over all starts."""
        return self._time_per_restart(self._uniform) * len(self._exits)

    def right_by_signs(self, b: np.ndarray) -> np.ndarray:
        """Solve M x = b as counts of visits in the chain run backwards, one for each sign in b.

        Small entries of x are then as accurate as large ones, however stiff the chain.
        """
        visits, x = self.visits_from_all, np.zeros(b.shape, order="F")
        backward = off_diagonal(self._rates).T.tocsr()
        backward.data *= visits[backward.indices] / np.repeat(visits, np.diff(backward.indptr))
        weights = visits / visits.max()
        for column in range(b.shape[1]):
            for sign in (1, -1):
                source = weights * np.maximum(sign * b[:, column], 0)
                if scale := source.max():
                    counts = self._visits(backward, 1 / visits, source / scale, scale / weights)
                    x[:, column] += sign * counts
        return x

    def right(self, b: np.ndarray) -> np.ndarray:
        """Solve M x = b for each column. With both signs, that is a Poisson equation."""
        x, mixed = np.zeros(b.shape, order="F"), (b.min(axis=0) < 0) & (b.max(axis=0) > 0)
        if mixed.any():
            restart = -np.einsum("i,ij->j", self.visits_from_all, b[:, mixed]) / len(b)
            try:
                bias = self._uniform.iterated_bias(np.vstack([b[:, mixed], restart]))
                x[:, mixed] = bias[:-1] - bias[-1]
            except AccuracyError:
                mixed[:] = False
        if not mixed.all():
            x[:, ~mixed] = self.right_by_signs(b[:, ~mixed])
        return x
