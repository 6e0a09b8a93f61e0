"""Taking steps of many copies: at one rate, at each state's own, or along every outcome."""

from contextlib import suppress
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from markovembed.errors import MarkovEmbedError
from markovembed.modeling.draws import UNBOUNDED
from markovembed.modeling.interpreter import Interpreter
from markovembed.modeling.kernels import (
    draw_integers,
    new_integers,
    new_rewards,
    sample_step,
    specialise,
)
from markovembed.modeling.own_rates import events_of
from markovembed.modeling.point import Point
from markovembed.modeling.state_table import StateTable
from markovembed.modeling.walk import Walk
from markovembed.modeling.workspace import sampling_arrays
from markovembed.simulation.rare.lattice import unmixed
from markovembed.simulation.steps.jumps import Jumper, Jumps, jump

_RARE_MOVE, _MOST_PATHS, _PATHS_PROBED = 2e-3, 300, 3000
_LONG_JOB = 10**9  # splitting is never short enough for Python
CARRY_ON = -1  # as a row's source: it starts where the row before it ended


def _take(
    first: int,
    last: int,
    starts: Any,
    source: Any,
    state: Any,
    reals: Any,
    laws: Any,
    keys: Any,
    offsets: Any,
    columns: Any,
    after: Any,
    sums: Any,
) -> None:
    integers, out = new_integers(), new_rewards()
    for row in range(first, last):
        if source[row] >= 0:
            for i in range(len(state)):
                state[i] = starts[source[row], i]
        for k in range(len(columns)):
            sums[row, k] = 0.0
        for place in range(offsets[row], offsets[row + 1]):
            draw_integers(laws, keys[place], integers)
            sample_step(state, reals, integers, keys[place], out)
            for k in range(len(columns)):
                sums[row, k] += out[columns[k]]
        for i in range(len(state)):
            after[row, i] = state[i]


def _jump_each(
    first: int,
    last: int,
    starts: Any,
    source: Any,
    state: Any,
    reals: Any,
    laws: Any,
    designs: Any,
    weights: Any,
    is_count: Any,
    settles: bool,
    seeds: Any,
    after: Any,
    states: Any,
    rates: Any,
    held: Any,
    earned: Any,
) -> None:
    for row in range(first, last):
        if source[row] >= 0:
            for i in range(len(state)):
                state[i] = starts[source[row], i]
        seed = seeds[row]
        jump(row, row + 1, state, reals, laws, designs, weights, is_count, settles, seed, -row, states, rates, held, earned)  # fmt: skip  # noqa: E501
        for i in range(len(state)):
            after[row, i] = state[i]


class Taken(NamedTuple):
    """Single steps, and the state `after` each. At one rate, `held` is the same as `earned`."""

    steps: Jumps
    after: np.ndarray


class Stepper:
    """Takes the steps of one point, for one thread. With `by_jumps` each state has its own rate."""

    def __init__(self, point: Point, by_jumps: bool) -> None:
        self.point, self.by_jumps = point, by_jumps
        self._jumper = Jumper(point) if by_jumps else None
        self._own = self._jumper.point if self._jumper else point
        self._arrays = self._jumper.arrays if self._jumper else sampling_arrays(point)
        kernel = _jump_each if by_jumps else _take
        self._kernel = specialise(kernel, self._own, expected_steps=_LONG_JOB)
        self._walk: Walk | None = None

    def add_up(
        self, starts: Any, source: Any, lengths: Any, keys: Any, columns: Any
    ) -> tuple[np.ndarray, np.ndarray]:
        """Take `lengths[row]` steps for each row, at one rate. Return the states and the sums."""
        state, offsets = np.zeros(starts.shape[1], np.int64), np.append(0, np.cumsum(lengths))
        after, sums = (
            np.empty((len(source), len(state)), np.int64),
            np.empty((len(source), len(columns))),
        )
        arguments = (starts, source, state, *self._arrays, keys, offsets, columns, after, sums)
        each = int(lengths.max())
        self._kernel.run(
            0, len(source), *arguments, changes=(state,), fills=(after, sums), steps_each=each
        )
        return after, sums

    def trace(self, starts: np.ndarray, source: np.ndarray, keys: np.ndarray) -> Taken:
        """Take one step for each row."""
        rows, width, rewards = len(source), starts.shape[1], len(self.point.model.measures)
        if self._jumper is None:
            after, earned = self.add_up(
                starts, source, np.ones(rows, int), keys, np.arange(rewards)
            )
            before = np.where((source >= 0)[:, None], starts[source], np.roll(after, 1, axis=0))
            return Taken(
                Jumps(before, np.full(rows, self.point.rate or 1.0), earned, earned), after
            )
        state, (after, before) = np.zeros(width, np.int64), np.empty((2, rows, width), np.int64)
        jumps = Jumps(before, np.empty(rows), *np.empty((2, rows, rewards)))
        seeds = unmixed(keys.view(np.uint64)).view(np.int64)
        arguments = (starts, source, state, *self._arrays, seeds, after, *jumps)
        self._kernel.run(0, rows, *arguments, changes=(state,), fills=(after, *jumps))
        if (faults := np.flatnonzero(jumps.rates < 0)).size:
            self._jumper.trace(before[faults[0]].copy(), 0, 0, 1)  # which words the error
        return Taken(jumps, after)

    def require_declared_counts(self, jumps: Jumps) -> None:
        """Refuse a reward of events that is not declared a count, given the steps of one run."""
        if self._jumper is not None:
            self._jumper.require_declared_counts(jumps)

    def branch(self, starts: np.ndarray) -> tuple[Taken, np.ndarray, np.ndarray]:
        """Take every outcome of each state's step. Return them, their origins and their chances."""
        table = StateTable(starts.shape[1])
        rows = table.add(starts)
        self._walk = self._walk or Walk(self._own, [], as_run=True)
        blocks = [self._outcomes(paths) for paths in self._walk.restart(table.states)]
        source, target, chance, rates, held, earned = map(np.concatenate, zip(*blocks))
        counts = np.bincount(source, minlength=table.size)
        origin = np.repeat(np.arange(len(rows)), counts[rows])
        places = (
            np.arange(len(origin)) + (np.cumsum(counts)[rows] - np.cumsum(counts[rows]))[origin]
        )
        jumps = Jumps(starts[origin], rates[places], held[places], earned[places])
        after = self._walk.states[target[places]].astype(np.int64)
        return Taken(jumps, after), origin, chance[places]

    def _outcomes(self, paths: Any) -> tuple[np.ndarray, ...]:
        source, chance, earned = paths.source, paths.probability.copy(), paths.rewards.copy()
        if not self.by_jumps:
            rates = np.full(len(source), self.point.rate or 1.0)
            return source, paths.target.copy(), chance, rates, earned, earned
        is_event, own = events_of(paths), source - paths.first
        totals = paths.sum_by_source(chance * is_event)[own]
        held = paths.sum_by_source((chance * ~is_event)[:, None] * earned)[own]
        kept = is_event | (totals == 0)
        chance = chance / np.where(totals > 0, totals, 1)
        parts = (source, paths.target, chance, totals * UNBOUNDED, held, earned)
        return tuple(part[kept] for part in parts)

    def should_branch(self, states: np.ndarray) -> bool:
        """Tell whether moves near these states are too rare to be drawn, and few enough to list."""
        interpreter, waiting = Interpreter(self._own), list(map(tuple, states.tolist()))
        seen, least, listed = set(waiting), 1.0, 0
        with suppress(MarkovEmbedError):  # no run may reach that state
            for state in waiting:
                paths = list(islice(interpreter.paths(state), _MOST_PATHS + 1))
                if len(paths) > _MOST_PATHS:
                    return False
                chances = np.array([path[1] for path in paths], float)
                chances = chances[chances < UNBOUNDED**-0.5] if self.by_jumps else chances
                least = min(least, (chances / chances.sum()).min(initial=1))
                found = [path[0] for path in paths if tuple(path[0]) not in seen]
                seen.update(map(tuple, found))
                waiting += map(tuple, found)
                if (listed := listed + len(paths)) > _PATHS_PROBED:
                    break
        return least < _RARE_MOVE
