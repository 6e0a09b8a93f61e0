"""A model with all its parameters set."""

import dataclasses
import itertools
import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from markovembed.embedding.coefficients import IntegerLaw
from markovembed.errors import MarkovEmbedError, ModelError, ParameterError, UnstableError
from markovembed.modeling.definition import Definition
from markovembed.modeling.draws import UNBOUNDED
from markovembed.modeling.layout import Layout
from markovembed.modeling.parameters import Choice
from markovembed.support.checks import require_known, unknown_name
from markovembed.support.dual import Dual, NotDifferentiable, refuse_if_lost, value_of
from markovembed.support.functions import accepting_duals, failing_line
from markovembed.support.notices import option
from markovembed.support.numerals import show_value

_MOST_CORNERS = 4096


class Values(dict[str, Any]):
    """Values that a model's functions read as `x.name`, or as `x["any.name"]`."""

    def __getattribute__(self, name: str) -> Any:
        # A parameter called `items` or `values` wins over the dictionary's method.
        return self[name] if name in self else super().__getattribute__(name)

    def __getattr__(self, name: str) -> Any:
        raise AttributeError(unknown_name("name", name, self))


def _contents(argument: Any) -> Any:
    return dict.values(argument) if isinstance(argument, Values) else ()


@dataclass(frozen=True, eq=False)
class Point:
    """A model with every parameter set. `Model.at` makes one.

    `replaced` holds laws that stand in for α(y), as one-sided derivatives need. With an
    `own_rate` the step is run with no bound on its races, and a walk uniformises at that rate.
    `period` is the place in the model's schedule whose values hold.
    """

    model: Definition
    values: Mapping[str, Any]
    replaced: Mapping[str, IntegerLaw] = field(default_factory=dict)
    own_rate: float | None = None
    period: int | None = None

    @cached_property
    def laws(self) -> dict[str, IntegerLaw]:
        """The law of each integer parameter."""
        laws = self._unscheduled_laws
        held = {} if self.period is None else self.cycle()[self.period][1]
        return laws | {n: IntegerLaw((int(held[n]),), (1.0,), (0.0,)) for n in laws if n in held}

    @cached_property
    def _unscheduled_laws(self) -> dict[str, IntegerLaw]:
        laws = {}
        for name in self.model.integers:
            kind: Any = self.model.parameters[name]
            try:
                laws[name] = self.replaced.get(name) or kind.law(self.values[name])
            except ParameterError as error:
                raise ParameterError(f"{name}: {error}") from None
        return laws

    def with_laws(self, laws: Mapping[str, IntegerLaw]) -> "Point":
        """Return this point with some integer parameters drawn from other laws."""
        return dataclasses.replace(self, replaced={**self.replaced, **laws})

    def with_own_rates(self, rate: float = UNBOUNDED) -> "Point":
        """Return this point with no bound on its races, and its counts per unit of time."""
        point = dataclasses.replace(self, own_rate=rate)
        vars(point)["layout"] = self.layout
        return point

    def needing_no_bound(self) -> "Point":
        """Return this point for a method that can do without a `rate`, if the model does."""
        return self.with_own_rates() if self.model.lacks_rate and not self.own_rate else self

    def cycle(self, carried: Mapping[str, Any] | None = None) -> list[tuple[float, Any]]:
        """Return the duration of each period of the schedule, and the values that hold in it."""
        if not carried:
            return self._cycle
        schedule = accepting_duals(self.model.schedule)
        return list(self.call("schedule", schedule, Values({**self.values, **carried})))

    @cached_property
    def _cycle(self) -> list[tuple[float, Any]]:
        model = self.model
        if model.schedule is None:
            return []
        given = self.call("schedule", model.schedule, Values(self.values))
        try:
            cycle = [(float(duration), dict(values)) for duration, values in given]
        except (TypeError, ValueError):
            cycle = []
        if not cycle or not all(0 < duration < math.inf for duration, _ in cycle):
            raise ModelError(
                f"The schedule of {self} must give pairs (duration, {{parameter: value}}), with "
                "durations above 0."
            )
        for name, value in (item for _, values in cycle for item in values.items()):
            require_known("real or integer parameter", name, (*model.reals, *model.integers))
            if not math.isfinite(value) or (name in model.integers and value != int(value)):
                raise ModelError(f"The schedule of {self} cannot set {name} to {value}.")
        return cycle

    def periods(self) -> list["Point"]:
        """Return the point in each period of its schedule, or itself if it has none."""
        points = [dataclasses.replace(self, period=k) for k in range(len(self.cycle()))]
        for point in points:
            vars(point).update(layout=self.layout, _cycle=self._cycle)
        return points or [self]

    def component(self, design: Mapping[str, int]) -> "Point":
        """Return one of the integer models mixed here, on this point's state and at its rate."""
        point = self.with_laws(
            {name: IntegerLaw((k,), (1.0,), (0.0,)) for name, k in design.items()}
        )
        vars(point).update(layout=self.layout, rate=self.rate)
        return point

    @cached_property
    def layout(self) -> Layout:
        """The shape of the state here, and its start."""
        if not (self.model.when and self.model.when.start):
            return self.own_layout
        initial = self.model.start_state(self, dict(self.model.when.start))
        return dataclasses.replace(self.own_layout, initial=tuple(map(int, initial)))

    @cached_property
    def own_layout(self) -> Layout:
        """The layout with the model's own start, whatever start was asked for."""
        state = self.model.state
        if callable(state):
            largest = {
                name: max([law.points[-1], *(int(v[name]) for _, v in self.cycle() if name in v)])
                for name, law in self._unscheduled_laws.items()
            }
            state = self.call("state", state, Values({**self.values, **largest}))
        return Layout.of(state)

    @property
    def implied_sizes(self) -> list[int]:
        """Bounds on the state that no one parameter states, which a truncation must hold."""
        return []

    def listing(self, picks: Any, limits: Any) -> Any:
        """Return a kernel for a `CompiledWalk`, if the model can list paths without its step.

        It serves walks with no slopes in the reals, on one thread, and chooses whether to compile.
        It must act only on events, and earn the state's own rewards of time on every path.
        """
        return None

    def corners(self) -> Iterator[Values]:
        """Yield the integer models that are mixed here; only the extremes, if they are many."""
        choices = [law.points for law in self.laws.values()]
        if math.prod(map(len, choices)) > _MOST_CORNERS:
            designs: Any = zip(*((points[0], points[-1]) for points in choices))
        else:
            designs = itertools.product(*choices)
        for design in designs:
            yield Values({**self.values, **dict(zip(self.laws, design))})

    @cached_property
    def rate(self) -> float | None:
        """The uniformisation rate, or None in discrete time."""
        return self.own_rate or (float(self.rate_with({})) if self.model.continuous else None)

    def rate_with(self, reals: Mapping[str, Any]) -> Any:
        """Return the uniformisation rate, with some reals as dual or exact numbers."""
        rate: Any = self.model.rate
        self._require_one_period()
        if rate is None:
            return self._found_rate
        if callable(rate):
            rate = accepting_duals(rate) if reals else rate
            rates = [self.call("rate", rate, Values(dict(x, **reals))) for x in self.corners()]
            rate = max(rates, key=value_of)
        if not 0 <= value_of(rate) < math.inf:
            raise ModelError(f"The rate of {self} is {rate}. It must be a positive number.")
        return rate if value_of(rate) else 1.0  # nothing can happen, so any rate will do

    @cached_property
    def _found_rate(self) -> float:
        return self.model.found_rate(self)

    def _require_one_period(self) -> None:
        if self.model.schedule is not None and self.period is None:
            raise ModelError(
                f"{self.model.name} follows a schedule, which this method cannot take. Solve it, "
                f"or simulate it with {option('at')} or {option('during')}, or by its events."
            )

    def reals(self, carried: Mapping[str, Any] | None = None, rate: Any = None) -> list[Any]:
        """Return the rate, the real parameters and any further data, as a step reads them."""
        carried = carried or {}
        self._require_one_period()
        held = {} if self.period is None else self.cycle(carried)[self.period][1]
        values = {**self.values, **carried, **held}
        named = [values[name] for name in self.model.reals]
        rate = UNBOUNDED if self.own_rate else rate
        rate = (self.rate or 0.0) if rate is None else rate
        return [rate, *named, *(self.model.data(self, carried) if self.model.data else ())]

    def fixed_numbers(self) -> list[int]:
        """Return the structural parameters, and the position of each choice among its options."""
        kinds = ((name, self.model.parameters[name]) for name in self.model.fixed)
        return [
            kind.options.index(self.values[name]) if isinstance(kind, Choice) else self.values[name]
            for name, kind in kinds
        ]

    @cached_property
    def scales(self) -> np.ndarray:
        """What turns each measure's mean per step into its value: the rate for counts, else 1."""
        counts = () if self.own_rate else self.model.counts
        return np.array([self.rate if name in counts else 1.0 for name in self.model.measures])

    def derive(
        self, measures: Mapping[str, Any], carried: Mapping[str, Any] | None = None
    ) -> dict[str, Any]:
        """Return the measures that results show, given those that the step sets.

        A derived measure that divides by zero is NaN. `carried` replaces parameters by dual or
        exact numbers. Those in `model.beyond_rewards` are left out.
        """
        known = Values(measures)
        x = Values({**self.values, **(carried or {})})
        has_duals = bool(carried) or any(isinstance(v, Dual) for v in measures.values())
        for name, function in self.model.derived.items():
            function = accepting_duals(function) if has_duals else function
            try:
                known[name] = self.call(f"derived measure {name}", function, known, x)
            except ModelError as error:
                if not isinstance(error.__cause__, ZeroDivisionError):
                    raise
                known[name] = math.nan
        return {name: known[name] for name in self.model.measure_names if name in known}

    def require_stable(self) -> None:
        """Raise UnstableError if the model says that every integer model mixed here is unstable."""
        if self.model.stable is None:
            return
        reason = None
        for x in self.corners():
            try:
                if self.call("stable", self.model.stable, x):
                    return
            except UnstableError as error:
                reason = error
        raise reason or UnstableError(
            f"{self} is unstable: work arrives at least as fast as it can be served, so there is "
            "no long-run average. Lower the load, limit the capacity, or average over a horizon."
        )

    @property
    def warnings(self) -> tuple[str, ...]:
        """Doubts about whether there is a long-run average. Only a network has any."""
        return ()

    def call(self, role: str, function: Callable[..., Any], *arguments: Any) -> Any:
        """Call one of the model's functions, and say where it failed if it does."""
        try:
            return function(*arguments)
        except (MarkovEmbedError, NotDifferentiable):
            raise
        except Exception as error:
            if any(isinstance(v, Dual) for values in arguments for v in _contents(values)):
                refuse_if_lost(error)
            raise ModelError(
                f"The {role} of {self} failed{failing_line(error)}: {type(error).__name__}: {error}"
            ) from error

    def __str__(self) -> str:
        values = ", ".join(f"{name}={show_value(value)}" for name, value in self.values.items())
        return f"{self.model.name} at {values}" if values else self.model.name
