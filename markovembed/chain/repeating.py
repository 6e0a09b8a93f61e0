"""Chains whose levels repeat without end: quasi-birth-and-death processes.

Each level has the same phases, and a step goes down one level, stays within it, or goes up one.
The long-run shares of level b + 1 are then those of level b times one matrix, Neuts's R.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from markovembed.chain.chain import Chain
from markovembed.chain.dense import time_before_leaving
from markovembed.errors import AccuracyError
from markovembed.support.lazy import cached_property

Floats = NDArray[np.float64]

_MOST_DOUBLINGS = 60
_NEGLIGIBLE = 1e-40
_ROUNDING = 1e-12


class Moves(NamedTuple):
    """The probabilities of a step from each phase to each, or their derivatives."""

    down: Floats
    within: Floats
    up: Floats

    def drifts(self) -> list[int]:
        """Return the sign of the level's mean change, for each closed class of the phases."""
        phases = Chain.trusted(sparse.csr_array(sum(self)))
        signs = []
        for members in phases.closed_classes:
            law = phases.limit(int(members[0]))
            down, up = law @ self.down.sum(axis=1), law @ self.up.sum(axis=1)
            signs.append(0 if abs(up - down) <= _ROUNDING * (up + down) else 1 if up > down else -1)
        return signs


@dataclass(frozen=True)
class Repeating:
    """The levels above the first, for moves that drift down.

    M/M/1 at load 0.25 has one phase, and each level is a quarter as likely as the last.

    >>> Repeating(Moves(*np.array([[[0.8]], [[0.0]], [[0.2]]]))).ratio.round(12)
    array([[0.25]])
    """

    moves: Moves

    @cached_property
    def descent(self) -> Floats:
        """G: the chance of first reaching the level below in each phase, from each.

        Latouche and Ramaswami's logarithmic reduction, which here never subtracts.
        """
        down, within, up = self.moves
        descent, climb = np.zeros_like(down), np.eye(len(down))
        for _ in range(_MOST_DOUBLINGS):
            stay = time_before_leaving(within, (down + up).sum(axis=1))
            down, up = stay @ down, stay @ up
            descent, climb = descent + climb @ down, climb @ up
            if climb.max() < _NEGLIGIBLE:
                return descent / descent.sum(axis=1, keepdims=True)
            down, within, up = down @ down, down @ up + up @ down, up @ up
        raise AccuracyError("The levels drift back too slowly to be solved.")

    @cached_property
    def _visits(self) -> Floats:
        """The steps spent in each phase of a level before the chain first goes below it."""
        down, within, up = self.moves
        return time_before_leaving(within + up @ self.descent, down.sum(axis=1))

    @cached_property
    def ratio(self) -> Floats:
        """R."""
        return self.moves.up @ self._visits

    @cached_property
    def height(self) -> float:
        """The number of levels over which the long-run share falls by a factor of e, far up."""
        decay = float(np.abs(np.linalg.eigvals(self.ratio)).max())
        return -1 / math.log(min(max(decay, 1e-300), 1 - 1e-16))

    def slopes(self, moves: Moves) -> tuple[Floats, Floats]:
        """Return the derivatives of up·G and of R, given those of the moves."""
        up, descent, visits = self.moves.up, self.descent, self._visits
        # As everywhere here, the chance of staying put is whatever the other moves leave.
        moves = moves._replace(within=moves.within - np.diag(np.sum(moves, axis=(0, 2))))
        # dG = C + N·up·dG·G, which is summed by doubling.
        change = visits @ (moves.down + (moves.within + moves.up @ descent) @ descent)
        left, right = visits @ up, descent
        for _ in range(_MOST_DOUBLINGS):
            change = change + left @ change @ right
            left, right = left @ left, right @ right
            if left.max() < _NEGLIGIBLE:
                break
        returns = moves.up @ descent + up @ change
        return returns, (moves.up + self.ratio @ (moves.within + returns)) @ visits


def polynomial_sum(ratio: NDArray[Any], coefficients: NDArray[Any], terms: float) -> NDArray[Any]:
    """Return Σ Rᵇ·(c₀ + c₁b + c₂b² + …) over b < terms, which may be infinite.

    The sums Σ bᵏRᵇ are doubled in length, which never subtracts.

    >>> polynomial_sum(np.array([[0.5]]), np.array([[[0.0]], [[1.0]]]), math.inf).round(12)
    array([[2.]])
    """
    first = np.zeros((len(coefficients), *ratio.shape), dtype=ratio.dtype)
    first[0] = np.eye(len(ratio))

    def shifted(sums: NDArray[Any], by: int) -> NDArray[Any]:
        """Turn Σ bᵏRᵇ into Σ (b + by)ᵏRᵇ."""
        degrees = range(len(sums))
        weights = [[math.comb(k, j) * float(by) ** (k - j) for j in degrees] for k in degrees]
        return np.tensordot(weights, sums, 1)

    sums, power, done = first, ratio, 1
    for bit in "0" * _MOST_DOUBLINGS if terms == math.inf else bin(int(terms))[3:]:
        if terms == math.inf and np.abs(power).max() < _NEGLIGIBLE:
            break
        sums, power, done = sums + power @ shifted(sums, done), power @ power, 2 * done
        if bit == "1":
            sums, power, done = sums + power @ shifted(first, done), power @ ratio, done + 1
    return (sums @ coefficients).sum(axis=0)
