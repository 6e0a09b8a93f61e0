"""Paths in continuous time that need no bound on the rates: each state has its own.

The step is run twice. At the rate UNBOUNDED nothing happens, which shows the rewards of the state
and the total of its race. At that total, an event happens.
"""

import copy
import itertools
import math
import threading
from types import FunctionType
from typing import Any, NamedTuple, Self

import numpy as np

from markovembed.errors import ModelError, TooLargeError
from markovembed.modeling.draws import DRAWS_FIRST, UNBOUNDED
from markovembed.modeling.kernels import (
    draw_integers,
    hold_step,
    new_integers,
    new_rewards,
    new_state,
    noted_step,
    sample_step,
    specialise,
)
from markovembed.modeling.noting import room_for_notes
from markovembed.modeling.own_rates import count_columns, not_a_count, outside_races
from markovembed.modeling.point import Point
from markovembed.modeling.sampling import random_bits
from markovembed.modeling.workspace import sampling_arrays
from markovembed.simulation.always_zero import always_zero
from markovembed.simulation.analysis import Assessment, allow_for_unseen
from markovembed.simulation.batches import BATCHES, INDEPENDENT_RUNS, Batches
from markovembed.simulation.doubts import SLOW_STATE, changes_slowly
from markovembed.simulation.length import Length
from markovembed.simulation.path import Path, Report, unreported
from markovembed.simulation.steps.histograms import Histograms, require_no_times

MOST_DESIGNS = 256
_CHUNK_NUMBERS = 2**17
_ACTS_AT_REST = -3.0  # in place of a state's rate


def jump(
    first: int,
    last: int,
    state: Any,
    reals: Any,
    laws: Any,
    designs: Any,
    weights: Any,
    is_count: Any,
    may_settle: bool,
    seed: int,
    taken: int,
    states: Any,
    rates: Any,
    held: Any,
    earned: Any,
) -> None:
    """The kernel that fills a row of `Jumps` for each step."""
    integers, out, resting = new_integers(), new_rewards(), new_state()
    for row in range(first, last):
        key, rate, fault, moves = random_bits(seed, taken + row), 0.0, 0.0, False
        draw_integers(laws, key, integers)
        for k in range(len(out)):
            held[row, k], earned[row, k] = 0.0, 0.0
        reals[0] = UNBOUNDED
        for design in range(len(weights)):
            for i in range(designs.shape[1]):
                integers[i] = designs[design, i]
            for i in range(len(state)):
                states[row, i], resting[i] = state[i], state[i]
            total = hold_step(resting, reals, integers, key, out)
            rate = max(rate, total)
            if total == DRAWS_FIRST:
                fault = DRAWS_FIRST
            for i in range(len(state)):
                moves |= resting[i] != state[i]
            for k in range(len(out)):
                held[row, k] += weights[design] * out[k]
                if is_count[k] and out[k] != 0:
                    fault = _ACTS_AT_REST
        if moves and not may_settle:
            fault = _ACTS_AT_REST
        rates[row] = fault if fault else math.inf if moves else rate
        if moves and not fault:
            for i in range(len(state)):
                state[i] = resting[i]
        elif rate > 0 and not fault:
            if len(weights) > 1:
                draw_integers(laws, key, integers)
            reals[0] = rate
            sample_step(state, reals, integers, key, out)
            for k in range(len(out)):
                earned[row, k] = out[k]


def _no_event(state: Any, reals: Any, integers: Any, key: int, out: Any) -> None:
    pass


_up_to_the_event = FunctionType(jump.__code__, {**jump.__globals__, "sample_step": _no_event})


def _noted_jump(
    first: int, last: int, state: Any, arrays: Any, seed: int, taken: int, words: Any, filled: Any
) -> None:
    reals, laws, designs, weights, is_count, may_settle = arrays
    integers, (states, rates, held, earned, notes) = new_integers(), filled
    for row in range(first, last):
        _up_to_the_event(
            row, row + 1, state, reals, laws, designs, weights, is_count, may_settle, seed, taken,
            states, rates, held, earned,
        )  # fmt: skip
        if 0 < rates[row] < math.inf:
            key = random_bits(seed, taken + row)
            draw_integers(laws, key, integers)
            noted_step(state, reals, integers, key, earned[row], words, notes[row])


class Jumps(NamedTuple):
    """For each step: the state, its rate, the rewards of its time, and those of the step itself.

    The rate is infinite where a new period of a schedule moves the state at once.
    """

    states: np.ndarray
    rates: np.ndarray
    held: np.ndarray
    earned: np.ndarray


class Jumper:
    """Takes the steps of one point, for one thread. It keeps no state of a run."""

    def __init__(self, point: Point, expected_steps: float = 0) -> None:
        self.point = own = point.with_own_rates()
        laws = list(own.laws.values())
        if math.prod(len(law.points) for law in laws) > MOST_DESIGNS:
            raise TooLargeError(
                f"Without a rate=, a simulation may mix {MOST_DESIGNS} integer models, and {point} "
                "mixes more. Put more of its parameters at integers."
            )
        designs = list(itertools.product(*(law.points for law in laws)))
        weights = list(map(math.prod, itertools.product(*(law.weights for law in laws))))
        self.is_count = count_columns(point)
        self.arrays = (
            *sampling_arrays(own),
            np.array(designs, dtype=np.int64).reshape(len(designs), -1),
            np.array(weights, dtype=float),
            self.is_count,
            point.model.schedule is not None,
        )
        self.chunk = max(_CHUNK_NUMBERS // (point.layout.width + 2 * len(self.is_count)), 64)
        self._kernel, self._noting = (
            specialise(kernel, own, expected_steps=int(min(2 * expected_steps, 1e15)))
            for kernel in (jump, _noted_jump)
        )

    def trace(self, state: np.ndarray, seed: int, taken: int, steps: int) -> Jumps:
        """Take steps from a state, in place. Their numbers follow the `taken` of this seed."""
        jumps = self._room(steps)
        arguments = (state, *self.arrays, random_bits(seed, 1), taken, *jumps)
        self._kernel.run(0, steps, *arguments, changes=(state,), fills=jumps)
        return self._checked(jumps, state)

    def noted(
        self, state: np.ndarray, seed: int, taken: int, steps: int, slots: np.ndarray
    ) -> tuple[Jumps, np.ndarray]:
        """Do as `trace` does, and also return each step's notes of its draws, by their slots."""
        jumps, (words, notes) = self._room(steps), room_for_notes(steps, slots)
        arguments = (state, self.arrays, random_bits(seed, 1), taken, words, (*jumps, notes))
        self._noting.run(0, steps, *arguments, changes=(state,), fills=(*jumps, notes))
        return self._checked(jumps, state), notes

    def _room(self, steps: int) -> Jumps:
        shape = (steps, len(self.is_count))
        states = np.empty((steps, self.point.layout.width), dtype=np.int64)
        return Jumps(states, np.empty(steps), np.empty(shape), np.empty(shape))

    def _checked(self, jumps: Jumps, state: np.ndarray) -> Jumps:
        settles = jumps.rates == math.inf
        if jumps.rates[-1] == _ACTS_AT_REST or (settles[1:] & settles[:-1]).any():
            raise outside_races(self.point, state)
        if jumps.rates[-1] == DRAWS_FIRST:
            raise ModelError(
                f"In the state {self.point.layout.describe(state)}, the step of "
                f"{self.point.model.name} draws before its race, so the state's rate is not known. "
                "Make the race the first draw, or give the model a rate=."
            )
        return jumps

    def require_declared_counts(self, jumps: Jumps) -> None:
        """Refuse a reward that an event earned, and that the states on both sides of it do not."""
        if len(self.arrays[3]) == 1:
            held, earned = jumps.held[:, ~self.is_count], jumps.earned[:-1, ~self.is_count]
            wrong = (earned != 0) & (held[:-1] == 0) & (held[1:] == 0)
            if wrong.any():
                raise not_a_count(self.point, np.flatnonzero(~self.is_count)[wrong.any(axis=0)][0])


class PerThread(dict[Any, Any]):
    """What forks on one thread share, since it takes longer to set up than a short run does."""

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return PerThread, ()

    def made(self, key: Any, make: Any) -> Any:
        """Return this thread's object of that key, made by `make()` when first asked for."""
        key = threading.get_ident(), key
        if key not in self:
            self[key] = make()
        return self[key]


class JumpPath(Path):
    """A path on which each state counts for its mean holding time. The last sum is the time."""

    job_length = 1_000_000

    def __init__(self, point: Point, seed: int = 0, expected_steps: float = 0) -> None:
        self.point, self.seed, self._expected_steps = point, seed, expected_steps
        self.state, self.steps = np.array(point.layout.initial, dtype=np.int64), 0
        self.vectorised, self._jumpers = not point.model.derived, PerThread()
        self._visited = self.state[None]
        self._histograms = Histograms(point.model, first=len(point.model.measures))
        self.quantiles = self._histograms.quantiles
        self._longest = 0.0  # of the holding times so far

    def fork(self, seed: int) -> Self:
        fork = copy.copy(self)
        fork.seed, fork.state = seed, self.state.copy()
        return fork

    def advance(self, lengths: np.ndarray, report: Report = unreported) -> Batches:
        jumper = self._jumpers.made(0, lambda: Jumper(self.point, self._expected_steps))
        require_no_times(self.point.model)
        self._histograms.require_unmixed(self.point)
        rewards = len(jumper.is_count)
        sums, visited = np.zeros((len(lengths), rewards + self._histograms.width + 1)), []
        for row, length in zip(sums, map(int, lengths)):
            for done in range(0, length, jumper.chunk):
                steps = min(jumper.chunk, length - done)
                jumps = jumper.trace(self.state, self.seed, self.steps, steps)
                jumper.require_declared_counts(jumps)
                times = self._holding_times(jumps.rates)
                by_time = np.einsum("s,sm->m", times, jumps.held)
                row[:rewards] += np.where(jumper.is_count, jumps.earned.sum(axis=0), by_time)
                self._histograms.add(row, self.point.layout, jumps.states, jumps.held, times)
                row[-1] += times.sum()
                self.steps += steps
                report(steps)
            visited.append(self.state.copy())
        self._visited = np.array(visited)
        return Batches(sums, np.asarray(lengths))

    def noted(self, steps: int, slots: np.ndarray) -> tuple[np.ndarray, ...]:
        """Take steps, and return each one's state, what it adds to the sums, and its notes."""
        jumper = self._jumpers.made(0, lambda: Jumper(self.point, self._expected_steps))
        jumps, notes = jumper.noted(self.state, self.seed, self.steps, steps, slots)
        jumper.require_declared_counts(jumps)
        self.steps += steps
        times, rows = self._holding_times(jumps.rates), np.empty((steps, len(jumper.is_count) + 1))
        np.multiply(jumps.held, times[:, None], out=rows[:, :-1])
        np.copyto(rows[:, :-1], jumps.earned, where=jumper.is_count)
        rows[:, -1] = times
        return jumps.states, rows, notes

    def _holding_times(self, rates: np.ndarray) -> np.ndarray:
        """A state that is never left gets the longest time of any other at each further step."""
        times = np.divide(1, rates, out=np.zeros(len(rates)), where=rates > 0)
        self._longest = max(self._longest, times.max()) or 1.0
        return np.where(rates > 0, times, self._longest)

    def measures(self, sums: np.ndarray, length: Any) -> dict[str, float]:
        rewards = self.point.model.measures
        means = sums.T[: len(rewards)] / sums.T[-1]
        return self._histograms.beside(self.point.derive(dict(zip(rewards, means.tolist()))), sums)

    def assess(
        self, batches: Batches, length: Length, confidence: float = 0.95, count: int = BATCHES
    ) -> Assessment:
        self.exact = always_zero(self.point.model.network, self.point.values)
        found = super().assess(batches, length, confidence, count)
        # An unseen event is one count, or one step's worth of time.
        step = batches.sums[:, -1].sum() / batches.lengths.sum()
        others = np.full(self._histograms.width + 1, step)
        units = np.append(np.where(count_columns(self.point), 1, step), others)
        in_steps = Batches(batches.sums / units, batches.sums[:, -1] / step, batches.runs)
        rewards = np.arange(len(units)) < len(units) - len(others)

        def measures(sums: np.ndarray, length: Any) -> dict[str, float]:
            return self.measures(sums * units, length)

        allow_for_unseen(found, in_steps, measures, confidence, rewards=rewards)
        if batches.runs < INDEPENDENT_RUNS and changes_slowly(self._visited):
            found.doubt(SLOW_STATE, found.jackknife.stderr > 0)
        return found

    def known_stable(self) -> bool:
        return self.point.model.stable is not None
