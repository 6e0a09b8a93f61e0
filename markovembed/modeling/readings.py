"""What a step's rewards say about the state at one moment, and conditions on that state."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from markovembed.errors import MarkovEmbedError, ModelError, ParameterError
from markovembed.modeling.own_rates import EventRewards, acts_at_rest, count_columns, events_of
from markovembed.modeling.point import Point, Values
from markovembed.modeling.walk import Walk
from markovembed.support.formulas import Condition
from markovembed.support.notices import option

_STATES_SEEN = 2_000


class Readings(NamedTuple):
    """Marks the rewards that describe the state `before` a step, and those for the state `after`.

    The rest are of the step itself. `at_start` is what a step into the start earns, or NaN.
    """

    before: NDArray[np.bool_]
    after: NDArray[np.bool_]
    at_start: NDArray[np.float64]


def is_raced(point: Point) -> bool:
    """Tell whether all happens through races, so that the model's `rate` plays no part."""
    if point.model.rate is None or point.model.schedule is not None:
        return point.model.continuous
    if point.model.is_design:
        return True
    rewards = EventRewards(point)
    with suppress(MarkovEmbedError):
        own = point.with_own_rates()
        for paths in Walk(own, [point.layout.initial], in_python=True, as_run=True):
            if acts_at_rest(paths, events_of(paths), point).any():
                return False
            rewards.add(paths, events_of(paths))
            if paths.rows.stop > _STATES_SEEN:
                break
        rewards.check()
        return True
    return False


def readings_of(point: Point) -> Readings:
    """Sort the rewards by the paths nearest the start, in one of the integer models mixed here."""
    design = point.component({name: law.points[-1] for name, law in point.laws.items()})
    walk, blocks = Walk(design, [point.layout.initial], in_python=True), []
    for paths in walk:
        blocks.append((paths.source, paths.target.copy(), paths.rewards.copy()))
        if paths.rows.stop > _STATES_SEEN:
            break
    source, target, rewards = map(np.concatenate, zip(*blocks))

    def follows(states: NDArray[Any]) -> NDArray[np.bool_]:
        known = np.zeros((len(walk.states), rewards.shape[1]))
        known[states] = rewards
        return (known[states] == rewards).all(axis=0) & ~count_columns(point)

    def is_part_of(states: NDArray[Any]) -> list[bool]:
        return [(walk.states[states] == own[:, None]).all(axis=0).any() for own in rewards.T]

    before, after = follows(source), follows(target)
    before &= ~after | is_part_of(source)  # where the next state decides the last, either may fit
    _follow_tails(point, before, after)
    after &= ~before
    entering = rewards[target == 0]
    return Readings(
        before, after, np.where(after, entering[0] if len(entering) else np.nan, np.nan)
    )


def _follow_tails(point: Point, before: NDArray[np.bool_], after: NDArray[np.bool_]) -> None:
    """A tail may be 0 near the start, so it is read as what it is the tail of."""
    names = list(point.model.measures)
    for asked in point.model.asked:
        if asked.text in names:
            own = [names.index(name) for name in point.model.countable[asked.of].rewards]
            place = names.index(asked.text)
            before[place], after[place] = before[own].all(), after[own].all()


def _without_rounding(values: Any) -> Any:
    """A mean over the draws of an integer parameter can miss a whole number by a rounding."""
    whole = np.rint(values)
    return np.where(np.abs(values - whole) <= 1e-12 * np.abs(whole), whole, values)


class Stop:
    """The condition of `until`. A part of the state hides a measure of the same name."""

    def __init__(self, point: Point, text: str) -> None:
        model, self._point = point.model, point
        parts = () if model.is_design else point.layout.names  # a network's are not the user's
        self._parts = {name: place for place, name in enumerate(parts)}
        names = [*self._parts, *model.own_measures, *model.measures]
        numbers = [name for name, value in point.values.items() if not isinstance(value, str)]
        self.condition = Condition(text, names, numbers)
        self.rests_on_rewards = not self.condition.measures <= self._parts.keys()

    def holds(self, states: NDArray[Any], rewards: NDArray[np.float64]) -> NDArray[np.bool_]:
        """Mark the states in which it holds. `rewards` is NaN where a state does not decide one."""
        return self.holds_for(self.values(states, rewards), len(states))

    def values(self, states: NDArray[Any], rewards: NDArray[np.float64]) -> dict[str, Any]:
        """Return the values of the names in it."""
        parts = {name: states[:, self._parts[name]] for name in self._parts.keys() & self._used}
        return {**(self._measures(rewards) if self.rests_on_rewards else {}), **parts}

    def holds_for(self, values: Mapping[str, Any], count: int) -> NDArray[np.bool_]:
        """Do as `holds` does, given the values of the names in it."""
        for name in self._used:
            if name not in values or np.isnan(values[name]).any():
                raise ParameterError(
                    f"{option('until')} takes what the state decides at each moment, and "
                    f"{name} is not that here. Name parts of the state, or numbers of jobs."
                )
        used = {name: _without_rounding(values[name]) for name in self._used}
        with np.errstate(all="ignore"):
            return np.broadcast_to(self.condition(used, self._point.values), count).copy()

    @property
    def _used(self) -> set[str]:
        return self.condition.measures

    def _measures(self, rewards: NDArray[np.float64]) -> Mapping[str, Any]:
        model, x = self._point.model, Values(self._point.values)
        known = Values(zip(model.measures, rewards.T))
        for name, function in model.derived.items():
            if self._used <= {*known, *self._parts}:
                break
            with np.errstate(all="ignore"):
                try:
                    known[name] = self._point.call(name, function, known, x)
                except ModelError:  # it does not take arrays
                    rows = zip(*np.broadcast_arrays(*dict.values(known)))
                    each = (Values(zip(known, row)) for row in rows)
                    known[name] = np.array([self._point.call(name, function, m, x) for m in each])
        return known
