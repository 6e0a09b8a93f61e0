"""The parts that define a model, and what follows from them alone."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from markovembed.errors import ModelError, ParameterError
from markovembed.modeling.asked import PROPERTY, TAIL, Asked
from markovembed.modeling.counts import Count, Step, parts_of
from markovembed.modeling.layout import Layout
from markovembed.modeling.parameters import Choice, Integer, Parameter, Real, Structural
from markovembed.modeling.when import When
from markovembed.support.checks import require_known, unknown_name


@dataclass(frozen=True, eq=False, repr=False)
class Definition:
    """A step function with its state, parameters and measures. `Model` adds what users call."""

    step: Step
    state: Mapping[str, Any] | Callable[[Any], Mapping[str, Any]]
    parameters: Mapping[str, Parameter]
    measures: Sequence[str]
    derived: Mapping[str, Callable[[Any, Any], Any]] = field(default_factory=dict)
    hidden: Sequence[str] = ()
    rate: Callable[[Any], Any] | float | None = None
    counts: Sequence[str] = ()
    stable: Callable[[Any], bool] | None = None
    truncate: Callable[[Any, Any], None] | None = None
    name: str = ""
    description: str = ""
    source: str | None = None  # what a user types to name it
    network: Any = None  # the Network behind it, or a function from parameter values to one
    data: Callable[..., Any] | None = None  # further reals, for steps that read tables
    state_names: Sequence[str] | None = None  # of a model that is a plain matrix
    asked: tuple[Asked, ...] = ()  # what `with_measures` added to the model's own measures
    schedule: Callable[[Any], Sequence[tuple[float, Mapping[str, Any]]]] | None = None
    when: When | None = None  # set by `Model.asked_about`
    required: tuple[str, ...] = ()  # the parameters whose default does not count as a value

    def __post_init__(self) -> None:
        for name in ("measures", "hidden", "counts"):
            names = getattr(self, name)
            object.__setattr__(self, name, (names,) if isinstance(names, str) else tuple(names))
        object.__setattr__(self, "parameters", dict(self.parameters))
        object.__setattr__(self, "name", self.name or getattr(self.step, "__name__", "model"))
        self._check()

    def _check(self) -> None:
        try:
            inspect.signature(self.step).bind(1, 2, 3, 4)
        except TypeError:
            raise ModelError(f"{self.name} must take four arguments: (s, x, draw, out).") from None
        for name, kind in self.parameters.items():
            if not isinstance(kind, Parameter):
                raise ModelError(
                    f"Parameter {name} of {self.name} is {kind!r}. Declare it as a Probability, "
                    "Rate, Real, Integer, Structural or Choice."
                )
        if reserved := {"real", "integer"} & {*self.parameters} | {"add"} & {*self.measures}:
            raise ModelError(
                f"The name {min(reserved)} is taken by a method of x or out. Rename it."
            )
        every = [*self.measures, *self.derived]
        if not self.measures or len(set(every)) < len(every):
            raise ModelError(f"{self.name} needs at least one measure, and no name twice.")
        for name in [*self.hidden, *self.counts]:
            if name not in every:
                raise ModelError(unknown_name("measure", name, every))
        if not callable(self.state):
            Layout.of(self.state)

    def _of_kind(self, *kinds: type) -> tuple[str, ...]:
        return tuple(name for name, kind in self.parameters.items() if isinstance(kind, kinds))

    @cached_property
    def reals(self) -> tuple[str, ...]:
        """The names of the real parameters."""
        return self._of_kind(Real)

    @cached_property
    def integers(self) -> tuple[str, ...]:
        """The names of the integer parameters that can be embedded."""
        return self._of_kind(Integer)

    @cached_property
    def fixed(self) -> tuple[str, ...]:
        """The names of the choices and the structural parameters."""
        return self._of_kind(Choice, Structural)

    @property
    def measure_names(self) -> tuple[str, ...]:
        """The measures that results show: the model's own, and then any that were asked for."""
        if self.when is not None and self.when.measures:
            return self.when.measures
        texts = [each.text for each in self.asked]
        left_out = (*texts, *(self.times if self.when and self.when.at else ()))
        return (*(name for name in self.own_measures if name not in left_out), *texts)

    @property
    def own_measures(self) -> tuple[str, ...]:
        """The measures that results show unasked, derived ones included."""
        return tuple(name for name in [*self.measures, *self.derived] if name not in self.hidden)

    @property
    def beyond_rewards(self) -> tuple[Asked, ...]:
        """The asked measures that do not follow from the means of the rewards."""
        return tuple(a for a in self.asked if a.text not in (*self.measures, *self.derived))

    def require_means(self, method: str) -> None:
        """Refuse a method that knows only the means of rewards, if more than those is asked for."""
        self.require_plain_properties(method)
        if self.beyond_rewards:
            raise ParameterError(
                f"{method} cannot give {self.beyond_rewards[0].text}, which is no mean over the "
                "steps. It takes the tails of counts, such as tail(jobs,20)."
            )

    def require_plain_properties(self, method: str) -> None:
        """Refuse the properties of a PRISM model that only checking its chain can give."""
        if names := [each.text for each in self.beyond_rewards if each.kind == PROPERTY]:
            raise ParameterError(
                f"{method} cannot give {names[0]}, which is no mean over the steps. Of properties "
                "it takes only S=? of a plain condition and R=? [S]. Ask for just those, or for "
                "an exact answer."
            )

    @property
    def further_measures(self) -> tuple[str, ...]:
        """Means that results show only when they are asked for, such as a network's `delayed`."""
        return self.network.further_measure_names if self.is_design else ()

    @property
    def times(self) -> tuple[str, ...]:
        """The customers' times that have a law, such as "waiting.call". A network has some."""
        return ()

    @property
    def follows_customers(self) -> bool:
        """Whether an asked measure is of customers' times, which steps do not show."""
        return any(each.law in self.times for each in self.asked)

    @cached_property
    def countable(self) -> Mapping[str, Count]:
        """What has a law over the steps, by name. A reward hides a part of the same name."""
        left_out = {*self.counts, *(each.text for each in self.asked)}
        rewards = {name: Count((name,)) for name in self.measures if name not in left_out}
        parts = parts_of(self.usual_layout()).items()
        return rewards | {name: part for name, part in parts if name not in rewards}

    def usual_layout(self) -> Layout:
        """Return the shape of the state at the default parameters."""
        raise NotImplementedError

    @property
    def asked_sizes(self) -> list[int]:
        """The numbers of things whose tails are asked for, which a truncation must hold."""
        tails = (a for a in self.asked if a.kind == TAIL and a.of in self.countable)
        return [int(abs(a.argument)) + 1 for a in tails if self.countable[a.of].whole]

    @property
    def continuous(self) -> bool:
        """Whether time is continuous."""
        return self.rate is not None or bool(self.counts or self.schedule) or self.races

    @property
    def races(self) -> bool:
        """Whether the first step holds a race."""
        raise NotImplementedError

    @property
    def lacks_rate(self) -> bool:
        """Whether time is continuous, and no one `rate` is given for it."""
        return self.rate is None and self.continuous

    def found_rate(self, point: Any) -> float:
        """Return a bound on the races at a point, for a model that lacks a `rate`."""
        raise NotImplementedError

    def start_state(self, point: Any, start: Mapping[str, Any]) -> Sequence[int]:
        """Return the flat state for a user's `start`: `point.own_layout`'s, with parts replaced."""
        layout = point.own_layout
        flat = list(layout.initial)
        places = {name: (offset, 1) for offset, name in enumerate(layout.names)}
        places |= {name: (at, length) for name, at, length in layout.fields if length is not None}
        for name, value in start.items():
            require_known("part of the state", name, places)
            (offset, length), values = places[name], value if type(value) is tuple else (value,)
            if len(values) != length:
                raise ParameterError(f"{name} holds {length} integers, not {len(values)}.")
            flat[offset : offset + length] = values
        return flat

    @property
    def routes(self) -> Sequence[Any]:
        """The model's own ways to an exact answer, such as formulas, tried before its chain."""
        return ()

    @property
    def may_deadlock(self) -> bool:
        """False only if the model is known never to stop for good."""
        return True

    def is_stuck(self, rewards: Any, states: Any) -> bool:
        """Tell from their rewards whether part of the model stands still in a closed class."""
        return False

    @property
    def rewards_may_grow_past_cut(self) -> bool:
        """Whether states far beyond a truncation may earn rewards unlike any within it."""
        return self.network is None  # a network's rules turn only at its parameters

    @property
    def is_design(self) -> bool:
        """Whether the model is a `Network`'s own: one design, which can also run by events."""
        return False

    @property
    def optional_measures(self) -> tuple[str, ...]:
        """A network's measures that a simulator need not report, such as those of one class."""
        names = self.measure_names if self.network else ()
        parts = tuple(f"{name}." for name in names if "." not in name)
        return tuple(n for n in names if n.startswith(parts) or n in ("queue", "utilisation"))

    @property
    def usual_rates(self) -> tuple[str, ...]:
        """The rates to optimise if none are named: a network's rates of service."""
        return tuple(name for name in self.reals if self.network and name.endswith(".service"))
