"""Running a step as plain Python: for small jobs, for exact numbers, and to explain errors."""

import math
import operator
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NoReturn

import numpy as np

from markovembed.embedding.coefficients import IntegerLaw
from markovembed.errors import MarkovEmbedError, ModelError
from markovembed.modeling import branching, noting, sampling
from markovembed.modeling.chance import ChanceWatch
from markovembed.modeling.draws import METHODS, NO_RACE, RACED, InvalidDraw
from markovembed.modeling.layout import Layout
from markovembed.modeling.parameters import Choice
from markovembed.modeling.point import Point
from markovembed.support.checks import unknown_name
from markovembed.support.dual import Dual, NotDifferentiable, is_zero, refuse_if_lost, value_of
from markovembed.support.functions import failing_line

State = tuple[int, ...]
_STATE_LIMIT = 2**63


class _Draw:
    words: list[int]
    rate: Any
    chances: list[Any]
    path: list[float]

    def __getattr__(self, name: str) -> NoReturn:
        raise AttributeError(unknown_name("draw", name, METHODS))


Sampler = type("Sampler", (_Draw,), {name: getattr(sampling, name) for name in METHODS})
Noter = type("Noter", (_Draw,), {name: getattr(noting, name) for name in METHODS})
Brancher = type("Brancher", (_Draw,), {name: getattr(branching, name) for name in METHODS})


class _Option(str):
    """A choice's value, which refuses to be compared with a word that is not an option."""

    options: tuple[str, ...]

    def __eq__(self, other: object) -> bool:
        if other not in self.options:
            raise ValueError(unknown_name("option", other, self.options))
        return str(self) == other

    def __ne__(self, other: object) -> bool:
        return not self == other

    __hash__ = str.__hash__


class _Parameters:
    """`x`. An integer parameter is drawn when it is first read."""

    def __init__(self, point: Point, reals: Sequence[Any], draw_integer: Callable[[int], int]):
        model = point.model
        own = vars(self)
        own.update(_model=model, _reals=reals, _draw_integer=draw_integer)
        own.update(zip(model.reals, reals[1:]))
        for name in model.fixed:
            kind, own[name] = model.parameters[name], point.values[name]
            if isinstance(kind, Choice):
                own[name] = _Option(own[name])
                own[name].options = kind.options

    def __getattr__(self, name: str) -> int:
        if name not in self._model.integers:  # type: ignore[attr-defined]
            raise AttributeError(unknown_name("parameter", name, vars(self)["_model"].parameters))
        own = vars(self)
        own[name] = own["_draw_integer"](own["_model"].integers.index(name))
        return own[name]

    def __setattr__(self, name: str, value: Any) -> NoReturn:
        raise AttributeError(f"x.{name} is a parameter, which a step cannot change")

    def real(self, index: int) -> Any:
        return vars(self)["_reals"][1 + index]

    def integer(self, index: int) -> int:
        return getattr(self, vars(self)["_model"].integers[index])


def _plain(value: Any) -> Any:
    """Return what the state and the rewards hold for a number: 1 for True, and none of NumPy's."""
    value = value.item() if isinstance(value, np.generic) else value
    return int(value) if type(value) is bool else value


class _Holder:
    def __setattr__(self, name: str, value: Any) -> None:
        self.__dict__[name] = value if type(value) is int else _plain(value)


class _Rewards(_Holder):
    """`out`."""

    def add(self, index: int, reward: Any) -> None:
        own = vars(self)
        name = list(own)[index]
        own[name] = own[name] + _plain(reward)


class _State(_Holder):
    """`s`."""


class _Integers(np.ndarray):
    """An array of the state, or one made from it. It holds objects, so that nothing is rounded."""

    def __setitem__(self, index: Any, value: Any) -> None:
        if type(value) is not int:
            is_many = isinstance(value, np.ndarray | list | tuple)
            value = _each_plain(np.array(value, dtype=object)) if is_many else _plain(value)
        np.ndarray.__setitem__(self, index, value)

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return array[()] if return_scalar else _as_made_from_state(array)

    def __array_function__(self, *call: Any) -> Any:
        return _as_made_from_state(super().__array_function__(*call))

    def __repr__(self) -> str:
        return repr(self.tolist())


_each_plain = np.frompyfunc(_plain, 1, 1)


def _as_made_from_state(result: Any) -> Any:
    if not isinstance(result, np.ndarray):
        return result
    return result.view(_Integers if result.dtype == object else np.ndarray)


def _state_object(layout: Layout, flat: Sequence[int]) -> Any:
    state = _State()
    own = vars(state)
    for name, offset, length in layout.fields:
        if length is None:
            own[name] = flat[offset]
        else:
            own[name] = np.array(flat[offset : offset + length], dtype=object).view(_Integers)
    return state


def _flatten(layout: Layout, state: Any) -> State:
    own = vars(state)
    if len(own) != len(layout.fields):
        declared = [field.name for field in layout.fields]
        raise InvalidDraw(unknown_name("part of the state", list(own)[-1], declared).rstrip("."))
    flat: list[Any] = []
    for name, _, length in layout.fields:
        if length is None:
            flat.append(own[name])
        elif len(own[name]) == length:
            flat.extend(own[name])
        else:
            raise InvalidDraw(f"s.{name} must keep its length, {length}")
    try:
        integers = tuple(map(operator.index, flat))
    except TypeError:
        for name, value in zip(layout.names, flat):
            if value != int(value):
                raise InvalidDraw(f"s.{name} becomes {value!r}, but must be an integer") from None
        integers = tuple(map(int, flat))
    if integers and not -_STATE_LIMIT <= min(integers) <= max(integers) < _STATE_LIMIT:
        name = next(
            n for n, v in zip(layout.names, integers) if not -_STATE_LIMIT <= v < _STATE_LIMIT
        )
        raise InvalidDraw(f"s.{name} passes the limit on the state's integers, ±2**63 (64 bits)")
    return integers


class Interpreter:
    """Runs a point's step in Python.

    `reals`, `laws` and `step` replace the point's own, to carry dual or exact numbers. `one` is the
    probability with which a path starts.
    """

    def __init__(
        self,
        point: Point,
        reals: Sequence[Any] | None = None,
        laws: Mapping[str, IntegerLaw] | None = None,
        step: Any = None,
        one: Any = 1,
    ) -> None:
        self.point = point
        self._one, self._watch = one, ChanceWatch(point.model.step)
        self._step = step or point.model.step
        self._laws = list((laws or point.laws).values())
        self._no_rewards = dict.fromkeys(point.model.measures, 0)
        self._integers: Sequence[int] = ()
        self._sampler, self._brancher = Sampler(), Brancher()
        self._reals: Sequence[Any] = ()
        self.set_reals(point.reals() if reals is None else reals)

    def set_reals(self, reals: Sequence[Any]) -> None:
        """Use these numbers in place of `point.reals()`."""
        if reals != self._reals:
            self._reals = reals
            self._sampler.rate = self._brancher.rate = reals[0]
            self._sampled = _Parameters(self.point, reals, lambda i: int(self._integers[i]))
            self._branched = _Parameters(self.point, reals, self._fork_integer)

    def replace_draws(self, **draws: Callable[..., Any]) -> None:
        """Have `paths` use these functions for the draws of the same names."""
        vars(self._brancher).update(draws)

    def sample(self, state: Sequence[int], integers: Sequence[int], key: int) -> tuple[State, list]:
        """Take one random step, with the integer parameters already drawn."""
        return self._sample(self._sampler, state, integers, [key, 0, 0, 0])

    def noted(
        self, state: Sequence[int], integers: Sequence[int], key: int, words: Any, notes: Any
    ) -> tuple[State, list]:
        """Do as `sample` does, and fill in a row of `noting.room_for_notes`."""
        draw, slots = Noter(), words[noting.WORDS :].tolist()
        draw.rate, draw.path = self._sampler.rate, notes
        return self._sample(draw, state, integers, [key, 0, 0, 0, 0, *slots])

    def hold(
        self, state: Sequence[int], integers: Sequence[int], key: int
    ) -> tuple[State, list, float]:
        """Do as `sample` does, with no event winning the race. Also return the race's total."""
        self._sampler.path = [NO_RACE]
        return *self._sample(self._sampler, state, integers, [key, 0, 0, -1]), self._sampler.path[0]

    def _sample(
        self, draw: Any, state: Sequence[int], integers: Any, words: list[int]
    ) -> tuple[State, list]:
        self._integers = integers

        def take() -> tuple[State, list, Any]:
            draw.words = words.copy()
            return *self._run(state, self._sampled, draw), 1

        return self._watch.run(take)[:2]

    def paths(self, state: Sequence[int]) -> Iterator[tuple[State, Any, list]]:
        """Yield the next state, the probability and the rewards of every path from a state."""
        draw = self._brancher
        words = draw.words = [0] * branching.WORDS
        chances = draw.chances = [self._one] * (1 + branching.MOST_FORKS)

        def take() -> tuple[State, list, Any]:
            words[branching.DEPTH] = words[RACED] = 0
            return *self._run(state, self._branched, draw), chances[words[branching.DEPTH]]

        while True:
            target, rewards, probability = self._watch.run(take)
            if not is_zero(probability):
                yield target, probability, rewards
            if not branching.next_path(words):
                return

    @property
    def read(self) -> Mapping[str, Any]:
        """The parameters by name: of the integers, only those that the last path has read."""
        return vars(self._branched)

    def truncated(self, state: State, limits: Sequence[int]) -> State:
        """Bring a state back within the limits."""
        model, layout = self.point.model, self.point.layout
        if model.truncate is not None:
            s = _state_object(layout, state)
            self.point.call("truncate", model.truncate, s, _state_object(layout, limits))
            state = _flatten(layout, s)
        return tuple(max(-limit, min(value, limit)) for value, limit in zip(state, limits))

    def _fork_integer(self, index: int) -> int:
        law = self._laws[index]
        if len(law.points) == 1:
            return law.points[0]
        if branching.is_repeated(self._brancher):
            return law.points[branching.repeat(self._brancher)]
        start = branching.resume(self._brancher)
        options = [k for k in range(start, len(law.points)) if not is_zero(law.weights[k])]
        following = options[1] if len(options) > 1 else branching.LAST
        branching.take(self._brancher, options[0], following, law.weights[options[0]])
        return law.points[options[0]]

    def _run(self, state: Sequence[int], x: _Parameters, draw: Any) -> tuple[State, list]:
        model, layout = self.point.model, self.point.layout
        drawn = vars(x)
        for name in model.integers:
            drawn.pop(name, None)
        s, out = _state_object(layout, state), _Rewards()
        rewards = vars(out)
        rewards.update(self._no_rewards)
        try:
            self._step(s, x, draw, out)
            if len(rewards) != len(model.measures):
                unknown = unknown_name("measure", list(rewards)[-1], model.measures)
                raise InvalidDraw(unknown.rstrip("."))
            for name, reward in rewards.items():
                if not math.isfinite(value_of(reward)):
                    raise InvalidDraw(f"out.{name} is {reward}")
            return _flatten(layout, s), list(rewards.values())
        except (MarkovEmbedError, NotDifferentiable):
            raise
        except Exception as error:
            if any(isinstance(real, Dual) for real in self._reals):
                refuse_if_lost(error)
            cause = "" if isinstance(error, InvalidDraw) else f"{type(error).__name__}: "
            integers = [f"{name}={drawn[name]}" for name in model.integers if name in drawn]
            with_integers = f", with {', '.join(integers)}" if integers else ""
            raise ModelError(
                f"The step of {model.name} fails in the state {layout.describe(state)}"
                f"{with_integers}{failing_line(error)}: {cause}{str(error).rstrip('.')}."
            ) from error
