"""Levels of ever larger groups of states, and one cycle through them."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from markovembed.chain import kernels
from markovembed.chain.blocks import Blocks
from markovembed.chain.kernels import BACKWARD, FORWARD, SPARE_SLOTS, Graph, as_graph, as_matrix
from markovembed.chain.sparse import SparseFactors
from markovembed.errors import AccuracyError
from markovembed.support.lazy import cached_property

COARSEST = 64
_STRONG = 0.2
_OVERSHOOT = 1.5


class Tactic(NamedTuple):
    """How to run cycles: bolder settings are faster where they work."""

    overshoot: int  # 0, 1 or 2, for corrections to the power 1, 1.5 or 1.75
    inertia: float
    memory: int = 0  # changes that the acceleration remembers
    patience: int = 0  # cycles allowed for halving the error


class Level:
    """One level of the iteration for the stationary law.

    The chain of the groups is rebuilt from the current flows at every visit. That costs more than
    restricting a residual, but takes no difference, so a coupling of 1e-20 is not lost in rounding.
    """

    def __init__(self, graph: Graph, holding: np.ndarray) -> None:
        self.graph, self.holding = graph, holding
        self.coarser: Level | None = None
        self.is_coarsest = len(holding) <= COARSEST
        self.blocks = Blocks(graph)

    def _regroup(self, x: np.ndarray) -> "Level":
        """Form groups of about four states: pairs, then pairs of pairs."""
        flows = (*self.graph[:2], np.empty_like(self.graph[2]))
        kernels.edge_flows(self.graph, x, flows[2])
        self._slots = np.empty(len(flows[2]), dtype=np.uint32)
        scale = kernels.strongest(flows)
        self.group, count = kernels.pair(flows, scale, _STRONG)
        pairs = kernels.merge(flows, self.group, count, self._slots)
        # Strength is judged against this level's states, as only they are smoothed.
        second, fewer = kernels.pair(pairs, np.bincount(self.group, scale), _STRONG)
        del pairs
        if fewer == len(x):  # only flows that are no longer numbers form no pair
            raise AccuracyError("The chain's flows span more than iteration can hold.")
        self.group = second[self.group]
        starts, sources, _ = kernels.merge(flows, self.group, fewer, self._slots)
        self._is_apart = self.blocks.keep_apart(self.group)
        self._sums = np.empty(len(sources) + SPARE_SLOTS)
        coarser = Level((starts, sources, self._sums[:-SPARE_SLOTS]), np.empty(fewer))
        cheap = len(sources) < 0.45 * len(self._slots) and not coarser.is_coarsest
        self.visits = 2 if cheap else 1
        # After a single visit, the overshoots of successive levels would multiply.
        self.may_overshoot = cheap or coarser.is_coarsest
        return coarser

    def restrict(self, x: np.ndarray) -> "Level":
        """Return the next level, holding the flows between groups under x."""
        if self.coarser is None:
            self.coarser = self._regroup(x)
        coarser = self.coarser
        self._sums.fill(kernels.LEAST_FLOW)
        if self._is_apart:
            self.blocks.run(kernels.restrict, self.graph, x, self._slots, self._sums)
        else:
            kernels.restrict(self.graph, x, self._slots, self._sums, 0, len(x))
        coarser.holding.fill(0)
        coarser.blocks.run(kernels.add_outflows, coarser.graph, coarser.holding)
        np.reciprocal(coarser.holding, out=coarser.holding)
        return coarser

    def cycle(self, x: np.ndarray, tactic: Tactic, both_ways: bool = True) -> None:
        """Improve x in place. Coarser levels do nearly as well with half the sweeps."""
        if self.is_coarsest:
            kernels.solve_coarsest(self.graph, x)
            return
        smoothing = kernels.smooth, self.graph, self.holding, x, tactic.inertia
        self.blocks.run(*smoothing, FORWARD | BACKWARD * both_ways)
        coarser = self.restrict(x)
        factors = np.ones(len(coarser.holding))
        for _ in range(self.visits):
            coarser.cycle(factors, tactic, False)
        kernels.correct(x, self.group, factors, tactic.overshoot * self.may_overshoot)
        self.blocks.run(*smoothing, BACKWARD | FORWARD * both_ways, odd_first=True)


class PoissonLevel:
    """One level of the iteration for the Poisson equation, on the groups of a settled `Level`.

    The root is the state, or the group, that holds the likeliest state of all.
    """

    def __init__(
        self, level: Level, x: np.ndarray, outward: Graph, holding: np.ndarray, root: int
    ) -> None:
        self._outward, self._holding, self._root = outward, holding, root
        self._coarser = None
        if not level.is_coarsest:
            # On the top level x is a flow, and on the others the edges are flows already.
            self._weights = x * holding / level.holding
            coarser = level.restrict(x)
            self._group, self._visits = level.group, level.visits
            flows, ones = (
                as_graph(as_matrix(coarser.graph).T.tocsr()),
                np.ones(len(coarser.holding)),
            )
            self._coarser = PoissonLevel(coarser, ones, flows, coarser.holding, level.group[root])

    @cached_property
    def _inverse(self) -> np.ndarray:
        """Solves the coarsest level, with the root held at 0."""
        size = len(self._holding)
        inverse = np.zeros((size, size))
        if size > 1:
            rates = as_matrix(self._outward).toarray()
            np.fill_diagonal(rates, 0)
            rest = np.delete(np.arange(size), self._root)
            inner = sparse.csr_array(rates[np.ix_(rest, rest)])
            factors = SparseFactors(inner, rates[rest, self._root], np.arange(size - 1), "banded")
            inverse[np.ix_(rest, rest)] = factors.right(np.eye(size - 1))
        return inverse

    def cycle(self, b: np.ndarray, h: np.ndarray, tactic: Tactic) -> None:
        """Improve h in place."""
        coarser = self._coarser
        if coarser is None:
            h[:] = self._inverse @ b
            return
        kernels.relax(self._outward, self._holding, b, h, tactic.inertia)
        sums = np.zeros(len(coarser._holding))
        kernels.gather_imbalance(self._outward, b, h, self._weights, self._group, sums)
        # The sums add up to 0. The root's own is mostly rounding, if it outweighs the others.
        sums[coarser._root] = 0
        sums[coarser._root] = -sums.sum()
        amounts = np.zeros(len(sums))
        for _ in range(self._visits):
            coarser.cycle(sums, amounts, tactic)
        kernels.shift(h, self._group, amounts * _OVERSHOOT if tactic.overshoot else amounts)
        kernels.relax(self._outward, self._holding, b, h, tactic.inertia)
