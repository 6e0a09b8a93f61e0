"""One simulated path of a model, advanced as far as it is asked."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from markovembed.errors import ModelError
from markovembed.modeling.kernels import (
    draw_integers,
    new_integers,
    new_rewards,
    noted_step,
    sample_step,
    sample_steps,
    specialise,
)
from markovembed.modeling.noting import room_for_notes
from markovembed.modeling.point import Point
from markovembed.modeling.sampling import random_bits
from markovembed.modeling.workspace import sampling_arrays
from markovembed.support.progress import task


def _run(first: int, last: int, state: Any, reals: Any, laws: Any, seed: int, sums: Any) -> None:
    sample_steps(state, reals, laws, seed, first, last, sums)


def _record(
    first: int,
    last: int,
    state: Any,
    reals: Any,
    laws: Any,
    seed: int,
    taken: int,
    states: Any,
    rewards: Any,
) -> None:
    integers, out = new_integers(), new_rewards()
    for row in range(first, last):
        for i in range(len(state)):
            states[row, i] = state[i]
        key = random_bits(seed, taken + row)
        draw_integers(laws, key, integers)
        sample_step(state, reals, integers, key, out)
        for k in range(len(out)):
            rewards[row, k] = out[k]


def _sample(
    first: int,
    last: int,
    state: Any,
    reals: Any,
    laws: Any,
    seed: int,
    stops: Any,
    rows: Any,
    states: Any,
    sums: Any,
) -> None:
    for item in range(first, last):
        if stops[item] < stops[item + 1]:
            sample_steps(state, reals, laws, seed, stops[item], stops[item + 1], sums[rows[item]])
        for i in range(len(state)):
            states[item, i] = state[i]


def _note(
    first: int,
    last: int,
    state: Any,
    reals: Any,
    laws: Any,
    seed: int,
    taken: int,
    words: Any,
    filled: Any,
) -> None:
    integers, (states, rewards, notes) = new_integers(), filled
    for row in range(first, last):
        for i in range(len(state)):
            states[row, i] = state[i]
        key = random_bits(seed, taken + row)
        draw_integers(laws, key, integers)
        noted_step(state, reals, integers, key, rewards[row], words, notes[row])


class Runner:
    """A path from the model's start. Its random numbers depend on the seed and the step alone.

    Short paths run in Python and long ones compiled, with the same numbers. `expected_steps` is
    the size of the whole job, from which the choice is made at once.

    >>> import markovembed as me
    >>> runner = Runner(me.load_model("geo-d").at({"p": 1, "C": 1}), seed=1)
    >>> runner.advance(10).tolist()  # refusals, jobs and departures
    [5.0, 5.0, 5.0]
    """

    def __init__(self, point: Point, seed: int, expected_steps: int = 0) -> None:
        self.point = point
        self._kernels = {
            kernel: specialise(kernel, point, expected_steps=expected_steps)
            for kernel in (_run, _record, _sample, _note)
        }
        self._arrays = sampling_arrays(point)
        self.restart(seed)

    def restart(self, seed: int) -> None:
        """Go back to the model's start, with another seed."""
        self.state = np.array(self.point.layout.initial, dtype=np.int64)
        self.steps = 0
        self._seed = random_bits(seed, 1)

    def move_to(self, point: Point) -> None:
        """Go on from the present state at other values of the same model's parameters."""
        if point.layout.fields != self.point.layout.fields:
            raise ModelError(f"A run cannot move from {self.point} to {point}: the state differs.")
        self.point, self._arrays = point, sampling_arrays(point)
        self._kernels = {kernel: bound.at(point) for kernel, bound in self._kernels.items()}

    def advance(
        self, steps: int, report: Callable[[float], None] | None = None
    ) -> NDArray[np.float64]:
        """Take steps, and return the sum of each reward. `point.scales` is not applied.

        `report` is that of the caller's progress task, if it has one.
        """
        if report is None:
            with task("Simulating", steps) as own_report:
                return self.advance(steps, own_report)
        sums = np.zeros(len(self.point.model.measures))
        arguments = (self.steps, self.steps + steps, self.state, *self._arrays, self._seed, sums)
        self._kernels[_run].run(*arguments, changes=(self.state, sums), report=report)
        self.steps += steps
        return sums

    def trace(self, steps: int) -> tuple[NDArray[np.int64], NDArray[np.float64]]:
        """Take steps, and return the state before each and the rewards of each."""
        states = np.empty((steps, len(self.state)), dtype=np.int64)
        rewards = np.zeros((steps, len(self.point.model.measures)))
        arguments = (self.state, *self._arrays, self._seed, self.steps, states, rewards)
        self._kernels[_record].run(
            0, steps, *arguments, changes=(self.state,), fills=(states, rewards)
        )
        self.steps += steps
        return states, rewards

    def noted(self, steps: int, slots: NDArray[np.int64]) -> tuple[NDArray[Any], ...]:
        """Do as `trace` does, and also return each step's notes of its draws, by their slots."""
        words, notes = room_for_notes(steps, slots)
        states = np.empty((steps, len(self.state)), dtype=np.int64)
        filled = states, np.zeros((steps, len(self.point.model.measures))), notes
        arguments = (self.state, *self._arrays, self._seed, self.steps, words, filled)
        self._kernels[_note].run(0, steps, *arguments, changes=(self.state,), fills=filled)
        self.steps += steps
        return filled

    def sample(
        self, picks: NDArray[np.int64], ends: NDArray[np.int64]
    ) -> tuple[NDArray[np.int64], NDArray[np.float64]]:
        """Take steps up to each of `ends` in turn, nearly as fast as `advance`.

        Return the state after each number of steps in `picks`, and the rewards between the ends.
        """
        wanted = np.concatenate([picks, ends]).astype(np.int64)
        order = np.argsort(wanted, kind="stable")
        stops, rows = np.append(0, wanted[order]), np.searchsorted(ends, wanted[order])
        states = np.empty((len(wanted), len(self.state)), dtype=np.int64)
        sums = np.zeros((len(ends), len(self.point.model.measures)))
        arguments = (self.state, *self._arrays, self._seed, self.steps + stops, rows, states, sums)
        self._kernels[_sample].run(
            *(0, len(wanted), *arguments),
            changes=(self.state, sums),
            fills=(states,),
            steps_each=int(np.diff(stops).max(initial=1)),
        )
        self.steps += int(stops[-1])
        places = np.empty_like(order)
        places[order] = np.arange(len(order))
        return states[places[: len(picks)]], sums
