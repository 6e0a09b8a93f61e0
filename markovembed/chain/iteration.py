"""Driving multilevel cycles: when to regroup, when to stop, and how large the error is."""

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial

import numpy as np

from markovembed.chain import acceleration, kernels
from markovembed.chain.hierarchy import Level, PoissonLevel, Tactic
from markovembed.chain.kernels import LEAST, TOP, Graph
from markovembed.errors import AccuracyError

TOLERANCE = 1e-10
DIGITS = -math.log10(TOLERANCE)

_FEWEST_CYCLES, _MOST_CYCLES = 4, 800
_SAFETY = 2.0
_MOST_APPROACHING, _SWEEPS_A_DIGIT, _SWEEPS_MEMORY, _LONG_MEMORY = 40, 8, 5, 60
_MOST_MOVED = 1e4
_STALE = 300.0  # groups are formed again once ratios of flows have moved by this factor
# The next is tried when one stalls.
_TACTICS = (Tactic(2, 0.05, 8, 10), Tactic(1, 0.35, 24, 30), Tactic(0, 0.5, 24, 60))


class Watch:
    """Reports the digits gained, and notices when the iteration stalls."""

    def __init__(self, advance: Callable[[float], None]) -> None:
        self._advance, self._digits = advance, 0.0
        self.begin(_MOST_CYCLES)

    def begin(self, most_cycles: int) -> None:
        """Forget all but the progress shown, for another attempt."""
        self.cycles, self.most_cycles, self._amplification = 0, most_cycles, 1.0
        self.restart()

    def error(self, change: float, amplification: float) -> float:
        """Estimate the error. What was learnt near the solution still holds after a restart."""
        amplification = max(amplification, self._amplification)
        if change < 1e-4:
            self._amplification = amplification
        # From a good guess the change is small at once, before the amplification is known.
        return _SAFETY * amplification * change if self.cycles >= _FEWEST_CYCLES else 1.0

    def restart(self) -> None:
        self._best, self._since = math.inf, 0

    def report(self, error: float) -> None:
        digits = max(self._digits, -math.log10(max(error, TOLERANCE)))
        self._advance(digits - self._digits)
        self._digits = digits

    def stalled(self, error: float, patience: int) -> bool:
        self.report(error)
        self.cycles += 1
        self._since += 1
        if error < self._best / 2:
            self._best, self._since = error, 0
        return self._since > patience or self.cycles >= self.most_cycles


def _anderson(size: int, depth: int) -> acceleration.Anderson:
    return acceleration.Anderson(size, min(depth, max(6, 6 * 10**7 // size)))


def by_sweeps(
    halves: Graph, x: np.ndarray, source: int, watch: Watch, effort: int = 1
) -> tuple[float, float]:
    """Try for the flows by Gauss-Seidel alone, and give up soon if that is slow.

    A weak link could hide an error from sweeps, so all flow starts in one state. A region behind
    such a link is then still filling when the rest has settled, which shows as a large change.
    """
    later = np.zeros(len(x))
    kernels.sweep_halves(halves, x, later, source)
    # If few states are fed from later ones, only those are extrapolated, with a long memory.
    fed = np.flatnonzero(np.diff(halves[0][len(x) :]))
    are_few = len(fed) * _LONG_MEMORY <= len(x) * _SWEEPS_MEMORY
    carried = later[fed] if are_few else later

    def sweep() -> None:
        if are_few:
            later[fed] = carried
        kernels.sweep_halves(halves, x, later, -1)
        if are_few:
            carried[:] = later[fed]

    filled = np.empty(len(carried))
    for _ in range(_MOST_APPROACHING * effort):
        filled[:] = carried
        sweep()
        watch.report(1.0)
        if not acceleration.spread(carried, filled, LEAST) > 1 + 1 / effort:
            break
    else:
        return math.inf, math.inf
    carried *= TOP / carried.max()
    filled[:] = carried
    memory = _LONG_MEMORY if are_few else _SWEEPS_MEMORY * min(effort, 3)
    for _, error in _accelerated(sweep, carried, watch, memory):
        digits = watch.cycles / (_SWEEPS_A_DIGIT * effort) - 2
        if (
            watch.stalled(error, 2 * _SWEEPS_A_DIGIT * effort)
            or not TOLERANCE < error < 10**-digits
        ):
            break
    # Extrapolation must not have done the filling.
    if not acceleration.spread(carried, filled, LEAST) < _MOST_MOVED:
        error = math.inf
    return _with_residual(halves, x, error)


def by_levels(
    top: Level, x: np.ndarray, start: np.ndarray | None, watch: Watch
) -> tuple[float, float]:
    """Find the stationary flows in place. Return their relative error and their residual.

    A `start` that leads to trouble is dropped for equal flows, which are slower and safer.
    """
    if start is not None:
        x[:] = start
        with suppress(AccuracyError):
            found = _cycles(top, x, watch, _TACTICS[:2], _MOST_CYCLES // 5)
            if found[0] <= TOLERANCE:
                return found
    x[:] = TOP
    return _cycles(top, x, watch, _TACTICS, _MOST_CYCLES)


def _cycles(
    top: Level, x: np.ndarray, watch: Watch, tactics: tuple[Tactic, ...], most: int
) -> tuple[float, float]:
    watch.begin(most)
    error, stalls, regroupings = math.inf, 0, 0
    while not error <= TOLERANCE and stalls < len(tactics) and watch.cycles < most:
        _approach(top, x, watch)
        tactic = tactics[stalls]
        if regroupings >= 2:  # the weights of deep wells are swinging, which overshooting feeds
            tactic = tactic._replace(overshoot=0)
        error, stale = _converge(top, x, watch, tactic)
        stalls, regroupings = stalls + (not stale), regroupings + stale
    return _with_residual(top.graph, x, error)


def _with_residual(graph: Graph, x: np.ndarray, error: float) -> tuple[float, float]:
    relative, absolute = kernels.imbalance(graph, x, LEAST)
    return max(error, relative), absolute / x.max()


def _approach(top: Level, x: np.ndarray, watch: Watch) -> None:
    """Run plain cycles, which are stable however wrong x is, until its shape is about right."""
    for cycle in range(watch.most_cycles // 4):
        if cycle in (0, 7) or cycle % 16 == 15:
            top.coarser = None
        before = x.copy()
        top.cycle(x, Tactic(0, 0.05 if watch.cycles < 20 else 0.35))
        x *= TOP / x.max()
        watch.stalled(1.0, 0)
        if not acceleration.spread(x, before, LEAST) > 3:
            return


def _converge(top: Level, x: np.ndarray, watch: Watch, tactic: Tactic) -> tuple[float, bool]:
    """Accelerate on fixed groups. Return the error, and whether the groups went stale."""
    top.coarser = None
    grouped_at = x.copy()
    watch.restart()
    for change, error in _accelerated(partial(top.cycle, x, tactic), x, watch, tactic.memory):
        if error == math.inf:
            break
        finished = watch.stalled(error, tactic.patience) or error <= TOLERANCE
        if (finished or change > 0.02) and acceleration.spread(x, grouped_at, LEAST) > _STALE:
            return math.inf, True
        if finished:
            break
    return error, False


def _accelerated(
    improve: Callable[[], None], x: np.ndarray, watch: Watch, memory: int
) -> Iterator[tuple[float, float]]:
    """Improve positive x and extrapolate, yielding each largest relative change and error.

    A step that goes wild is undone, and its error is infinite.
    """
    before, change = x.copy(), np.empty(len(x), dtype=np.float32)
    anderson = _anderson(len(x), memory)
    while True:
        improve()
        mean = acceleration.relative_change(x, before, LEAST, change)
        largest = max(float(change.max()), -float(change.min()), abs(mean) / 10)
        if not (abs(mean) < 1.9 and largest < 1.9):
            x[:] = before
            yield largest, math.inf
            return
        extra = anderson.extra_step(change)
        yield largest, watch.error(max(largest, 1e-15), anderson.amplification)
        acceleration.scale_by(x, extra, (2 - mean) / (2 + mean), before)


class PoissonIteration:
    """Solves the Poisson equation on the groups that found the law."""

    def __init__(
        self, top: Level, x: np.ndarray, outward: Graph, outflow: np.ndarray, law: np.ndarray
    ):
        self._outward, self._outflow, self._law = outward, outflow, law
        self._root = int(np.argmax(law))
        self._top = PoissonLevel(top, x, outward, 1 / outflow, self._root)

    def solve(
        self, b: np.ndarray, h: np.ndarray, advance: Callable[[float], None]
    ) -> tuple[float, float]:
        """Find h in place, for b of size about 1. Return its relative error and its residual."""
        watch = Watch(advance)
        h -= h[self._root]
        for tactic in _TACTICS:
            error, residual = self._settle(b, h, watch, tactic)
            if error <= 10 * TOLERANCE:
                break
        return error, residual

    def _settle(
        self, b: np.ndarray, h: np.ndarray, watch: Watch, tactic: Tactic
    ) -> tuple[float, float]:
        """Iterate until h is right as a whole, and its equations hold where the chain lives."""
        anderson, typical = _anderson(len(h), tactic.memory), np.sum(self._law * np.abs(b)) + 1e-300
        before, change, unit = h.copy(), np.empty(len(h), dtype=np.float32), 0.0
        watch.restart()
        while True:
            self._top.cycle(b, h, tactic)
            h -= h[self._root]
            span = max(h.max(), -h.min())
            if not 0 < span < 1e6 * (unit or math.inf):
                h[:] = 0
                return math.inf, math.inf
            unit = unit or span
            np.multiply(np.subtract(h, before, out=before), 1 / unit, out=change)
            extra = anderson.extra_step(change)
            largest = max(float(change.max()), -float(change.min())) * unit / span
            error = watch.error(max(largest, 1e-16), anderson.amplification)
            if error <= TOLERANCE or watch.stalled(error, tactic.patience):
                imbalance = np.abs(kernels.unmet(self._outward, b, h))
                weighted = np.sum(self._law * imbalance) / typical
                # Rounding in a huge h sets a limit to this, which is not worth a long wait.
                if error > TOLERANCE or weighted <= 10 * TOLERANCE or watch.stalled(weighted, 6):
                    residual = (imbalance / (1 + self._outflow * span)).max()
                    return max(error, residual), residual
            acceleration.add_to(h, extra, unit, before)
