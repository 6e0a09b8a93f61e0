"""Long times on large stiff chains: Arnoldi's method on the inverse of a shifted generator.

With A = P - I, the vectors (I - γA)⁻ᵏ x hold the slow parts of x, whatever the fast rates are. In
the space of a few dozen of them, exp(tA) x is a small dense problem.
"""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np
from scipy import linalg, sparse

from markovembed.chain.choice import Setup
from markovembed.chain.solvers import Passage
from markovembed.errors import AccuracyError
from markovembed.jit.policy import compiler_is_off
from markovembed.support.lazy import cached_property
from markovembed.support.progress import task

_SHIFT = 1 / 20  # of the time
_LEAST_VECTORS, _MOST_VECTORS, _LOOK_EVERY = 12, 80, 4
_MOST_ENTRIES, _MOST_RESTARTS = 2 * 10**8, 12
_MOST_ELIMINATED = 50_000
_TOLERANCE = 1e-10


class Implicit:
    """Carries a law, followed by its slopes in one column, over about `steps` uniformised steps."""

    def __init__(
        self,
        step: sparse.csr_array,
        slopes: Sequence[sparse.csr_array],
        backward: bool,
        steps: float,
        setup: Setup,
    ) -> None:
        self.steps, self._shift = steps, steps * _SHIFT
        self._slopes, self._backward = slopes, backward
        self._step, self._setup, self._iteration = step, setup, None
        if step.shape[0] > _MOST_ELIMINATED and not compiler_is_off():
            from markovembed.chain import patterns
            from markovembed.chain.shifted import Shifted

            # A chain as thin as a plane has small factors, and they serve every solve.
            width = patterns.layers(step).widest
            if width <= 2 * math.sqrt(step.shape[0]):
                self._setup = replace(setup, method="sparse")
            else:
                self._iteration = Shifted(step, self._shift, transposed=not backward)

    @cached_property
    def _passage(self) -> Passage:
        return Passage(self._step, np.full(self._step.shape[0], 1 / self._shift), self._setup)

    def after(self, x: np.ndarray, steps: float) -> tuple[np.ndarray, np.ndarray, float]:
        """Return the column after some time, its integral, and an estimate of the error."""
        total, error = np.zeros(len(x)), 0.0
        for _ in range(_MOST_RESTARTS):
            x, more, taken, missed = self._as_far_as_possible(x, steps)
            total, error, steps = total + more, error + missed, steps - taken
            if steps <= 0:
                return x, total, error
        raise AccuracyError("The implicit steps stay too short.")

    def _solve(self, b: np.ndarray) -> np.ndarray:
        if self._iteration is not None:
            with suppress(AccuracyError):
                return self._iteration.solve(b * self._shift)
            self._iteration = None
        if self._backward:
            return self._passage.right(b)
        parts = ((sign, np.maximum(sign * b, 0)) for sign in (1, -1))
        return sum((sign * self._passage.left(p) for sign, p in parts if p.any()), 0 * b)

    def _inverse(self, x: np.ndarray, scales: np.ndarray) -> np.ndarray:
        law, *others = x.reshape(len(scales), -1) / self._shift
        found = [self._solve(law)]
        for own, slope, scale in zip(others, self._slopes, scales[1:]):
            found.append(
                self._solve(own + (slope if self._backward else slope.T) @ found[0] / scale)
            )
        return np.concatenate(found)

    def _scales(self, x: np.ndarray) -> np.ndarray:
        """Return the sizes that make the slopes weigh as much as the law, whatever their units."""
        ones = np.ones(1 + len(self._slopes))
        probe = self._inverse(x, ones) if self._slopes else x
        sizes = np.abs(probe).reshape(len(ones), -1).sum(axis=1)
        return np.where(sizes > 0, sizes / sizes[0], 1)

    def _as_far_as_possible(
        self, x: np.ndarray, steps: float
    ) -> tuple[np.ndarray, np.ndarray, float, float]:
        scales = self._scales(x)
        units = np.repeat(scales, len(x) // len(scales))
        most = max(min(_MOST_VECTORS, _MOST_ENTRIES // len(x)), _LEAST_VECTORS)
        basis, upper = np.empty((most + 1, len(x))), np.zeros((most + 1, most))
        length = float(np.linalg.norm(x / units))
        basis[0] = x / units / length
        norm = np.max if self._backward else np.sum

        def attempt(size: int, time: float, is_exact: bool) -> tuple | None:
            for small in (_by_eigenvectors, _by_squaring):  # each fails where the other does not
                found = small(upper[:size, :size], time / self._shift)
                fewer, other = (size, _by_squaring) if is_exact else (size - _LOOK_EVERY, small)
                change = found.copy()
                change[:, :fewer] -= other(upper[:fewer, :fewer], time / self._shift)
                error = norm(np.abs(change @ basis[:size]), axis=1).max()
                if (error := error * length / norm(np.abs(x / units))) <= _TOLERANCE:
                    at, mean = length * units * (found @ basis[:size])
                    return at, mean * time, time, max(error, _TOLERANCE / 100)
            return None

        with task("Taking implicit steps") as advance, np.errstate(all="ignore"):
            for size in range(1, most + 1):
                vector = self._inverse(basis[size - 1], scales)
                for _ in range(2):
                    overlaps = basis[:size] @ vector
                    vector -= overlaps @ basis[:size]
                    upper[:size, size - 1] += overlaps
                upper[size, size - 1] = rest = float(np.linalg.norm(vector))
                is_due = size >= _LEAST_VECTORS and size % _LOOK_EVERY == 0
                if (is_due or rest < 1e-15) and (found := attempt(size, steps, rest < 1e-15)):
                    return found
                basis[size] = vector / rest
                advance(1)
            for halvings in range(1, 6):
                if found := attempt(most, math.ldexp(steps, -halvings), False):
                    return found
        raise AccuracyError("The implicit steps do not converge.")


def _by_squaring(upper: np.ndarray, time: float) -> np.ndarray:
    """Return the coordinates of the column after so many shifts, and of its mean up to then."""
    size = len(upper)
    matrix = np.zeros((size + 1, size + 1))
    matrix[:size, :size] = (np.eye(size) - np.linalg.inv(upper)) * time
    matrix[0, size] = 1
    return linalg.expm(matrix)[:size, [0, size]].T


def _by_eigenvectors(upper: np.ndarray, time: float) -> np.ndarray:
    """Do as `_by_squaring` does, with no loss from fast rates but some from skewed eigenvectors."""
    values, vectors = np.linalg.eig(upper)
    exponents = (1 - 1 / values.astype(complex)) * time
    means = np.where(exponents == 0, 1, np.expm1(exponents) / exponents)
    first = np.linalg.solve(vectors, np.eye(len(upper))[0])
    return ((np.array([np.exp(exponents), means]) * first) @ vectors.T).real
