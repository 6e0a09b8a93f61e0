"""Large chains by multilevel aggregation: each question is put as a stationary law."""

import math

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from markovembed.chain import extended_range, iteration, kernels, patterns
from markovembed.chain.accuracy import Ledger
from markovembed.chain.hierarchy import COARSEST, Level
from markovembed.chain.inputs import entry_rows, off_diagonal
from markovembed.chain.iteration import DIGITS, TOLERANCE, PoissonIteration
from markovembed.chain.kernels import FLOOR, LEAST, TOP, as_graph, as_matrix
from markovembed.chain.sparse import reordered
from markovembed.chain.structure import exit_rates, reachable, submatrix
from markovembed.errors import AccuracyError
from markovembed.support.lazy import cached_property
from markovembed.support.notices import option
from markovembed.support.progress import task

_ACCEPTABLE = 1e-6  # with a warning
# A chain that makes this share of its jumps from one state has steep tails.
_CONCENTRATED = 0.02
_SHALLOW = 100  # layers; without a drift to carry it, an error takes many sweeps to cross more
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
        self,
        matrix: sparse.csr_array,
        ledger: Ledger,
        guess: np.ndarray | None = None,
        layers: patterns.Layers | None = None,
        counts_down: bool = False,
    ) -> None:
        self._matrix, self._outward, self._ledger = matrix, as_graph(matrix), ledger
        size = matrix.shape[0]
        self.outflow, self.flows = np.empty(size), np.zeros(size)
        busy, share = patterns.busy_state(self._outward)
        is_worth_sweeping = size > COARSEST and (
            counts_down
            or share > _CONCENTRATED
            or (layers or patterns.layers(matrix)).number <= _SHALLOW
        )
        found = math.inf, math.inf
        with np.errstate(all="ignore"), task("Solving for the law", DIGITS) as advance:
            watch = iteration.Watch(advance)
            if is_worth_sweeping:
                effort = 8 if counts_down else 1  # groups cannot do what such a sweep does
                found = iteration.by_sweeps(self._jumps(True), self.flows, busy, watch, effort)
            if not found[0] <= TOLERANCE:
                start = self.flows if found[0] < 0.01 else self._start(guess, busy, share)
                found = iteration.by_levels(self._top, self.flows, start, watch)
        _vouch("the law", size, *found, ledger)

    def _jumps(self, halved: bool = False) -> kernels.Graph:
        graph = kernels.jumps_into(self._outward, self.outflow, halved)
        if not (self.outflow.min() > 1e-300 and self.outflow.max() < 1e300):
            raise AccuracyError(f"Iteration cannot hold rates beyond 1e±300. {_REMEDY}")
        self._least_chance = graph[2].min()
        return graph

    @cached_property
    def _top(self) -> Level:
        return Level(self._jumps(), np.ones(len(self.flows)))

    def _start(self, guess: np.ndarray | None, busy: int, share: float) -> np.ndarray | None:
        """Return rough flows, if any promise more than equal ones."""
        _ = self._top  # which finds the outflows
        if guess is not None and guess.max() > 0:
            flows = guess / guess.max() * self.outflow
            return np.maximum(flows / flows.max() * TOP, FLOOR)
        return self._by_likeliest_paths(busy) if share > _CONCENTRATED else None

    def _by_likeliest_paths(self, busy: int) -> np.ndarray:
        """A steep tail that starts too high drains slowly, so it is better to start too low."""
        starts, targets, rates = self._outward
        lengths = np.repeat(self.outflow, np.diff(starts))
        np.log(np.maximum(np.abs(lengths / rates, out=lengths), 1, out=lengths), out=lengths)
        span = math.log(TOP) - math.log(FLOOR)
        distances = csgraph.dijkstra(as_matrix((starts, targets, lengths)), True, busy, limit=span)
        return np.exp(math.log(TOP) - np.minimum(distances, span))

    @cached_property
    def law(self) -> np.ndarray:
        """The stationary law."""
        flows = np.where(self.flows > LEAST, self.flows, 0)
        if self.outflow.min() > 1e-40 and self.outflow.max() < 1e40:
            flows /= self.outflow
            return np.divide(flows, flows.sum(), out=flows)
        times = extended_range.quotients(flows, self.outflow)
        return extended_range.shares(*times, np.zeros(len(flows), dtype=int))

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
        self,
        matrix: sparse.csr_array,
        ledger: Ledger,
        guess: np.ndarray | None = None,
        layers: patterns.Layers | None = None,
        counts_down: bool = False,
    ) -> None:
        super().__init__(matrix, ledger, guess, layers, counts_down)
        self._require_one_well()
        self._bound_the_floor()

    def _require_one_well(self) -> None:
        """Flows are held above a floor, which would misjudge regions joined only beneath it."""
        if self.flows.min() * self._least_chance > 1e-295 * TOP:
            return
        states = np.flatnonzero(self.flows >= 1e-295 * TOP)
        links = off_diagonal(submatrix(self._matrix, states))
        sources = states[entry_rows(links)]
        links.data[links.data / self.outflow[sources] * self.flows[sources] < 1e-295 * TOP] = 0
        links.eliminate_zeros()
        parts = csgraph.connected_components(links)[1]
        if np.ptp(parts[self.flows[states] > 1e-285 * TOP]):
            raise AccuracyError(
                "Parts of the chain are joined only by flows below 1e-295, which iteration cannot "
                f"weigh. {_REMEDY}"
            )

    def _bound_the_floor(self) -> None:
        """States at the floor hold at most their inflow times the longest stay among them."""
        if len(rare := np.flatnonzero(self.flows <= LEAST)):
            longest = self._short_stay() or self._passage(rare).visits_from_all.sum()
            heaviest = np.argmax(self.law)
            unit = self.flows[heaviest] / self.outflow[heaviest]
            self._ledger.note_floor(LEAST * len(rare) * longest / unit)

    def _short_stay(self) -> float | None:
        """Bound the stay at the floor by a few sweeps, if it is short.

        Times that leave at most half of each equation unmet are at least half the true ones.
        """
        is_rare, ones = self.flows <= LEAST, np.ones(len(self.flows))
        holding, times = is_rare / self.outflow, np.zeros(len(ones))
        for _ in range(8):
            for _ in range(2):
                kernels.relax(self._outward, holding, ones, times, 0.0)
            unmet = kernels.unmet(self._outward, ones, times)
            if np.max(unmet, where=is_rare, initial=0) <= 0.5:
                return 2 * times.max() if (times * self.outflow).max() < 1e9 else None
        return None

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


class CountdownClass:
    """An irreducible chain, renumbered so that a sweep follows its countdown."""

    def __init__(
        self, matrix: sparse.csr_array, order: np.ndarray, ledger: Ledger, guess: np.ndarray | None
    ) -> None:
        self._order, self._position = order, np.argsort(order)
        guess = None if guess is None else guess[order]
        self._solved = MultilevelClass(reordered(matrix, order), ledger, guess, counts_down=True)
        self.law = self._solved.law[self._position]

    def bias(self, centred: np.ndarray, guess: np.ndarray | None) -> np.ndarray:
        """Solve the Poisson equation for each column, up to a constant."""
        guess = None if guess is None else guess[self._order]
        return self._solved.bias(centred[self._order], guess)[self._position]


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
