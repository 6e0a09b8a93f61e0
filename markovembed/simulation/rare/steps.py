"""Copies of any model's state, moved by its step: in the long run, or up to a time."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from markovembed.errors import ModelError
from markovembed.modeling.asked import TAIL
from markovembed.modeling.own_rates import count_columns
from markovembed.modeling.point import Point
from markovembed.modeling.readings import Stop, is_raced, readings_of
from markovembed.simulation.rare.guide import Guide
from markovembed.simulation.rare.horizon import Horizon
from markovembed.simulation.rare.lattice import plain_keys, spread_keys
from markovembed.simulation.rare.mover import MOST_NUMBERS, Crowd, Moved, Mover
from markovembed.simulation.rare.stepping import CARRY_ON, Stepper, Taken
from markovembed.simulation.steps.jumps import JumpPath, PerThread
from markovembed.simulation.steps.path import StepPath
from markovembed.support.notices import option

_MOST_COORDINATES, _STATES_PROBED, _USUAL_PATHS = 256, 16, 32


class _BySteps(Mover):
    """The features are the hints, then totals of the state and of its lists, then its integers."""

    def __init__(self, point: Point, by_jumps: bool, importance: Any) -> None:
        self.point, self._by_jumps, self._steppers = point, by_jumps, PerThread()
        model, layout = point.model, point.layout
        self._guide = None if importance is None else Guide(importance, point, model.countable)
        self.is_guided = self._guide is not None
        self._lists = [slice(at, at + n) for _, at, n in layout.fields if n and n > 1]
        self.totals = (len(layout.fields) > 1) + 3 * len(self._lists)
        self._shortcut: np.ndarray | None = None
        self._initial = np.array([layout.initial], np.int64)
        self._branches = False
        self._decide_branching(self._initial)

    @property
    def stepper(self) -> Stepper:
        return self._steppers.made(0, partial(Stepper, self.point, self._by_jumps))

    def _decide_branching(self, states: np.ndarray) -> bool:
        # A run of jumps between mixed designs is not the chain whose outcomes are listed.
        mixes = self._by_jumps and any(len(law.points) > 1 for law in self.point.laws.values())
        if self._branches or (mixes and not self.has_horizon):
            return False
        self._branches = self.stepper.should_branch(states)
        traced = self.point.layout.width + 2 * len(self.point.model.measures)
        if self._branches or self._by_jumps or self.has_horizon:  # each step is then kept
            self.longest_stage = 1 if self._branches else min(max(2000 // traced, 4), 100)
            numbers = traced * (_USUAL_PATHS if self._branches else self.longest_stage / 4)
        else:
            numbers = self.point.layout.width + self.longest_stage / 4
        self.most_copies = int(np.clip(MOST_NUMBERS / numbers, 256, 2**14))
        return self._branches

    def adapt(self, crowd: Crowd) -> bool:
        hints, rest = np.hsplit(
            crowd.features[:, : crowd.features.shape[1] - self.clocks], [self.hints]
        )
        rest = np.column_stack([rest, np.ones(len(rest))])
        slopes = np.linalg.lstsq(rest, hints, rcond=1e-9)[0]
        if np.allclose(rest @ slopes, hints, rtol=0, atol=1e-6) and not self.is_guided:
            self._shortcut = slopes  # which saves a step for each state
        states = crowd.states[:: max(len(hints) // _STATES_PROBED, 1), : self.point.layout.width]
        return self._decide_branching(states.astype(np.int64))

    def _take(self, states: np.ndarray, steps: int, rng: Any) -> tuple[Taken, Any, Any]:
        """Return `steps` rows in turn for each result, and each result's origin and chance."""
        if self._branches:
            return self.stepper.branch(states)
        source = np.full((len(states), steps), CARRY_ON)
        source[:, 0] = origin = np.arange(len(states))
        taken = self.stepper.trace(states, source.ravel(), spread_keys(len(states), steps, rng))
        return taken, origin, np.ones(len(states))

    def _describe(self, states: np.ndarray, rng: Any) -> tuple[np.ndarray, int]:
        """Return the features of some states, and the steps that it took to see their rewards."""
        values, work = states.T.astype(float, order="C"), 0

        def rewards() -> np.ndarray:
            nonlocal work
            work += len(states)
            keys = plain_keys(len(states), rng)
            return self.stepper.trace(states, np.arange(len(states)), keys).steps.held

        totals = [values.sum(axis=0)] * (len(self.point.layout.fields) > 1)
        totals += [f(values[own], axis=0) for own in self._lists for f in (np.sum, np.max, np.min)]
        rest = np.vstack([*totals, values[:_MOST_COORDINATES]])
        if self._shortcut is not None:
            hints: Any = self._shortcut[:-1].T @ rest + self._shortcut[-1:].T
        elif self._guide is None:
            hints = self._hints(states, rewards)
        elif self._guide.is_formula or self.point.model.is_design:
            hints = [self._guide.of_counts(self._counts(self._guide.names, states, rewards))]
        else:
            hints = [self._guide.of_states(states)]
        self.hints = len(hints)
        return np.vstack([*hints, rest]).T, work

    def _counts(self, names: Sequence[str], states: np.ndarray, rewards: Any) -> np.ndarray:
        model = self.point.model
        counts = [model.countable[name] for name in names]
        earned: Any = rewards() if any(count.rewards for count in counts) else None
        values = [
            count.along(self.point.layout, model.measures, states, earned) for count in counts
        ]
        return np.reshape(values, (len(names), len(states))).T

    def _hints(self, states: np.ndarray, rewards: Any) -> Any:
        tails = (each.of for each in self.point.model.asked if each.kind == TAIL)
        return self._counts(list(dict.fromkeys(tails)), states, rewards).T


class StepMover(_BySteps):
    """For the long run. The sums are the rewards and, at the states' own rates, the time."""

    def __init__(self, point: Point, importance: Any = None) -> None:
        by_jumps = point.model.lacks_rate
        super().__init__(point, by_jumps, importance)
        self.columns = len(point.model.measures) + by_jumps
        self._plain = (JumpPath if by_jumps else StepPath)(point)

    def measures(self, sums: np.ndarray, steps: Any) -> Mapping[str, float]:
        return self._plain.measures(sums, steps)

    def start(self, rng: np.random.Generator) -> Crowd:
        return Crowd(self._initial, self._describe(self._initial, rng)[0], np.ones(1))

    def move(self, states: Any, steps: int, columns: np.ndarray, rng: np.random.Generator) -> Moved:
        count = len(states)
        origin, chance = np.arange(count), np.ones(count)
        if self._branches or self._by_jumps:
            taken, origin, chance = self._take(states, steps, rng)
            after = taken.after[steps - 1 :: steps].copy()
            sums = self._sums(taken, columns).reshape(len(origin), steps, -1).sum(axis=1)
        else:
            keys, lengths = spread_keys(count, steps, rng), np.full(count, steps)
            after, sums = self.stepper.add_up(states, origin, lengths, keys, columns)
        features, work = self._describe(after, rng)
        work += len(origin) * steps
        return Moved(after, features, sums, work, origin, chance, np.ones(len(origin)))

    def stroll(self, state: Any, lengths: np.ndarray, rng: np.random.Generator) -> Moved:
        every, states, sums = np.arange(self.columns), [], []
        numbers = lengths.sum() * (1 + self._by_jumps * 2 * (self.columns + state.shape[1]))
        for own in np.array_split(lengths, min(numbers // MOST_NUMBERS + 1, len(lengths))):
            keys = plain_keys(own.sum(), rng)
            source = np.append(0, np.full(len(keys if self._by_jumps else own) - 1, CARRY_ON))
            if self._by_jumps:
                taken, ends = self.stepper.trace(state, source, keys), np.cumsum(own)
                self.stepper.require_declared_counts(taken.steps)
                after, added = (
                    taken.after[ends - 1],
                    np.add.reduceat(self._sums(taken, every), ends - own),
                )
            else:
                after, added = self.stepper.add_up(state, source, own, keys, every)
            state = after[-1:]
            states.append(after)
            sums.append(added)
        features, work = self._describe(after := np.vstack(states), rng)
        return Moved.singly(after, features, np.vstack(sums), work + lengths.sum())

    def _sums(self, taken: Taken, columns: np.ndarray) -> np.ndarray:
        states, rates, held, earned = taken.steps
        if not self._by_jumps:
            return earned[:, columns]
        if not rates.all():
            state = self.point.layout.describe(states[np.argmin(rates)])
            raise ModelError(
                f"{self.point.model.name} never leaves the state {state}, so nothing is rare in "
                f"its long run. Ask for a chance by {option('until')} and {option('at')}."
            )
        rewards = columns.clip(max=held.shape[1] - 1)
        by_time = np.where(columns == rewards, held[:, rewards], 1) / rates[:, None]
        is_count = np.append(count_columns(self.point), False)[columns]
        return np.where(is_count, earned[:, rewards], by_time)


class StepsUntil(_BySteps):
    """For a condition. A state ends with its clock, and the rewards of the step into it."""

    has_horizon, clocks = True, Horizon.FEATURES

    def __init__(self, point: Point, importance: Any = None) -> None:
        by_jumps = is_raced(point)
        super().__init__(point, by_jumps, importance)
        when: Any = point.model.when
        self._stop, self._horizon = Stop(point, when.until), Horizon(when.at)
        self._readings = None if by_jumps or not self._stop.rests_on_rewards else readings_of(point)
        self.columns, self._is_count = len(when.at), count_columns(point)

    def start(self, rng: np.random.Generator) -> Crowd:
        entering = np.empty((1, 0)) if self._readings is None else self._readings.at_start[None]
        return Crowd(*self._packed(self._initial, np.zeros(1), entering, rng)[:2], np.ones(1))

    def move(self, states: Any, steps: int, columns: np.ndarray, rng: np.random.Generator) -> Moved:
        width = self.point.layout.width
        taken, origin, chance = self._take(states[:, :width].astype(np.int64), steps, rng)
        (before, rates, decided, earned), count = taken.steps, len(origin)
        clock, entering = states[origin, width], states[origin, width + 1 :]
        if self._readings is not None:
            earlier = np.roll(earned, 1, axis=0)
            earlier[::steps], entering = entering, earned[steps - 1 :: steps]
            earlier = np.where(self._readings.after, earlier, np.nan)
            decided = np.where(self._readings.before, earned, earlier)
        elif self._stop.rests_on_rewards:
            decided = np.where(self._is_count, np.nan, decided)
        holds, rates = (
            self._stop.holds(before, decided).reshape(count, -1),
            rates.reshape(count, -1),
        )
        goes_on, reached, when = np.ones(count), np.zeros(count), np.zeros(count)
        for step in range(steps):
            if (now := np.flatnonzero(holds[:, step] & (goes_on > 0))).size:
                reached[now], when[now], goes_on[now] = goes_on[now], clock[now], 0
            goes_on *= self._stay(clock, rates[:, step], rng)
        after = taken.after[steps - 1 :: steps].copy()
        packed, features, work = self._packed(after, clock, entering, rng)
        sums = self._horizon.sums(reached, when, columns)
        return Moved(packed, features, sums, work + count * steps, origin, chance, goes_on)

    def _stay(self, clock: np.ndarray, rates: np.ndarray, rng: Any) -> np.ndarray:
        """Move each clock to the next step, given that it comes in time. Return that chance."""
        if not self.point.model.continuous:
            clock += 1
            return clock <= self._horizon.end
        chance = -np.expm1(-rates * np.maximum(self._horizon.end - clock, 0))
        clock -= np.log1p(-chance * rng.random(len(clock))) / np.where(rates > 0, rates, 1)
        np.minimum(clock, self._horizon.end, out=clock)
        return chance

    def _packed(self, states: Any, clock: Any, entering: Any, rng: Any) -> tuple[Any, Any, int]:
        features, work = self._describe(states, rng)
        features = np.hstack([features, self._horizon.features(clock)])
        return np.column_stack([states, clock, entering]), features, work

    def _hints(self, states: np.ndarray, rewards: Any) -> Any:
        earned: Any = rewards() if self._stop.rests_on_rewards else None
        return self._horizon.margins(
            self._stop, self._stop.values(states, earned), self.point, len(states)
        )
