"""A model: one step function, with its state, parameters and measures."""

import dataclasses
import inspect
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol

from markovembed.embedding.coefficients import Coefficients
from markovembed.errors import ModelError, ParameterError
from markovembed.modeling.asked import (
    MEAN,
    PROPERTY,
    SERVICE_LEVEL,
    START,
    TAIL,
    Asked,
    read_measure,
    without_spaces,
)
from markovembed.modeling.counts import Step
from markovembed.modeling.definition import Definition
from markovembed.modeling.layout import Layout
from markovembed.modeling.parameters import Parameter
from markovembed.modeling.point import Point
from markovembed.modeling.sums import WeightedSum, read_sum
from markovembed.modeling.when import REACHED, TIME_UNTIL, When
from markovembed.support.checks import chosen_names, require_known, unknown_name
from markovembed.support.fingerprint import Fingerprint, fingerprint, stated_fields
from markovembed.support.functions import mentions
from markovembed.support.notices import listed, option
from markovembed.support.numerals import show_value
from markovembed.support.tables import Table, Tabular


@dataclass(frozen=True, eq=False)
class Model(Definition, Tabular):
    """A Markov model. Make one with the `model` decorator, which describes its parts.

    >>> import markovembed as me
    >>> me.load_model("geo-geo").measure_names
    ('blocking', 'jobs', 'throughput')
    """

    def at(self, parameters: Mapping[str, Any] | None = None) -> Point:
        """Return the model with every parameter checked and set, defaults for those not given."""
        given = {} if parameters is None else parameters
        if not isinstance(given, Mapping):
            raise ParameterError(f'Parameters go in a mapping, as {{"C": 2.5}}, not {given!r}.')
        for name in given:
            require_known("parameter", name, self.parameters)
        if missing := [name for name in self.required if name not in given]:
            raise ParameterError(f"{self.name} needs a value for {listed(missing, 10)}.")
        values = {
            name: kind.parse(name, given[name]) if name in given else kind.default
            for name, kind in self.parameters.items()
        }
        return Point(self, values)

    def with_coefficients(
        self,
        coefficients: Mapping[str, Coefficients | Callable[[Any], Any]] | None = None,
        *,
        skew: Mapping[str, Any] | None = None,
        spread: Mapping[str, Any] | None = None,
        stencil: Mapping[str, Any] | None = None,
    ) -> "Model":
        """Return this model with other coefficients for some integer parameters.

        >>> import markovembed as me
        >>> bent = me.load_model("geo-geo").with_coefficients(skew={"C": -1})
        >>> [round(weight, 4) for weight in bent.parameters["C"].law(2.5).weights]
        [0.3333, 0.6667]
        """
        kinds: dict[str, Any] = dict(self.parameters)
        changes = {"function": coefficients, "skew": skew, "spread": spread, "stencil": stencil}
        for setting, values in changes.items():
            for name, value in (values or {}).items():
                require_known("integer parameter", name, self.integers)
                change: dict[str, Any] = {"function": None, setting: value}
                try:
                    if not isinstance(value, Coefficients):
                        value = dataclasses.replace(kinds[name].coefficients, **change)
                except ParameterError as error:
                    raise ParameterError(f"{name}: {error}") from None
                kinds[name] = kinds[name].with_coefficients(value)
        return dataclasses.replace(self, parameters=kinds) if any(changes.values()) else self

    def with_properties(self, property: Any = None, properties: Any = None) -> "Model":
        """Return a model from a PRISM file with properties as its measures.

        `property` is the text of one, and `properties` the path of a file. Either may be a list.
        """
        if property or properties:
            raise ParameterError(
                f"{option('property' if property else 'properties')} is for models in the PRISM "
                f"language, and {self.name} is not one. Export it to a .prism file first."
            )
        return self

    @cached_property
    def races(self) -> bool:
        if self.data is not None or not mentions(self.step, {"race", "race_by"}):
            return False
        from markovembed.modeling.rate_search import races

        return races(self.at())

    def found_rate(self, point: Point) -> float:
        from markovembed.modeling.rate_search import largest_rate

        return largest_rate(point)

    def asked_about(
        self, at: Any = None, during: Any = None, start: Any = None, until: Any = None
    ) -> "Model":
        """Return this model with its measures taken at some time, or from another start."""
        if (when := When.of(at, during, start, until)) is None:
            return self
        if not self.continuous:
            when.require_steps()
        return dataclasses.replace(self, when=when)

    def usual_layout(self) -> Layout:
        return self.at().layout

    def with_measures(self, *measures: str) -> "Model":
        """Return this model with tails, quantiles, service levels or weighted sums as measures.

        An objective that is a function can then read them, and every result shows them.

        >>> import markovembed as me
        >>> me.load_model("geo-geo").with_measures("quantile(jobs, 0.9)").measure_names
        ('blocking', 'jobs', 'throughput', 'quantile(jobs,0.9)')
        """
        return with_measures(self, measures)[0]

    def read_measure(self, text: str) -> Asked | None:
        """Check a measure that is not the model's own. Return None if it has no known form."""
        asked = Asked(text, MEAN) if text in self.further_measures else read_measure(text)
        if self.when and self.when.measures:
            gives = f"{TIME_UNTIL}, and with {option('at')} {REACHED}"
            raise ParameterError(f"{option('until')} gives {gives}, but not {text}.")
        if self.when and self.when.at and text in self.times:
            raise ParameterError(
                f"{text} is a mean over customers, which has no value at one moment. Ask for jobs "
                f"or queue, or average with {option('during')}."
            )
        if asked is None:
            return read_sum(text, (n for n in self.own_measures if n in self.measure_names))
        if asked.kind == MEAN:
            return asked
        starts = [name for name in self.times if name.partition(".")[0] == START]
        if asked.kind == SERVICE_LEVEL and not starts:
            raise ParameterError(
                f"{asked.text} needs customers, which only a network has. For {self.name}, ask "
                "for the tail of a reward or of a part of the state."
            )
        others = [name for name in (*self.countable, *self.times) if name not in starts]
        laws = {
            without_spaces(name): name
            for name in (starts if asked.kind == SERVICE_LEVEL else others)
        }
        if asked.of not in laws:
            raise ParameterError(f"In {asked.text}: {self._why_no_law(asked, laws.values())}")
        if laws[asked.of] in self.times and asked.argument < 0:
            raise ParameterError(f"The time in {asked.text} must not be negative.")
        return dataclasses.replace(asked, of=laws[asked.of])

    def _why_no_law(self, asked: Asked, laws: Iterable[str]) -> str:
        if asked.kind == SERVICE_LEVEL:
            groups = filter(None, (name.partition(".")[2] for name in laws))
            return unknown_name("class or station", asked.of.partition(".")[2], groups)
        if asked.of not in (*self.measure_names, *self.further_measures):
            return unknown_name("measure", asked.of, laws)
        return (
            f"{asked.of} is an average or a rate, with no distribution. These have one: "
            f"{', '.join(list(laws)[:20])}."
        )

    def extended(self, asked: Iterable[Asked]) -> "Model":
        """Return this model with more measures. The tail of a count becomes one more reward."""
        new = {each.text: each for each in asked if each.text not in self.measure_names}.values()
        tails = [each for each in new if each.kind == TAIL and each.of in self.countable]
        step, rewards = self.step, list(self.measures)
        for name in dict.fromkeys(each.of for each in tails):
            own = [each for each in tails if each.of == name]
            step = self.countable[name].with_tails(step, [a.argument for a in own], len(rewards))
            rewards += [each.text for each in own]
        changes: dict[str, Any] = {"step": step, "measures": rewards, "asked": (*self.asked, *new)}
        sums = {each.text: each for each in new if isinstance(each, WeightedSum)}
        changes["derived"] = {**self.derived, **sums}
        return dataclasses.replace(self, **changes) if new else self

    def fingerprint(self) -> Fingerprint:
        """Return a hash that changes whenever the model's definition does.

        If the model reads what cannot be hashed, such as a file, the hash's `doubt` says so, and
        no two calls give the same hash.
        """
        return fingerprint(self, sorted(self._definition().items()))

    def _definition(self) -> dict[str, Any]:
        labels = ("name", "description", "source")
        return {name: part for name, part in stated_fields(self).items() if name not in labels}

    def table(self) -> Table:
        rows = [
            [name, str(kind), "none" if name in self.required else show_value(kind.default)]
            for name, kind in self.parameters.items()
        ]
        summary = self.description.partition("\n")[0]
        title = f"{self.name}: {summary}" if summary else self.name
        notes = [f"Measures: {', '.join(self.measure_names)}."]
        return Table(["parameter", "kind", "default"], rows, title, notes)

    def contents(self) -> dict[str, Any]:
        return {
            "name": self.name,
            "description": self.description,
            "continuous": self.continuous,
            "parameters": {
                name: {
                    "kind": str(kind),
                    "default": None if name in self.required else kind.default,
                }
                for name, kind in self.parameters.items()
            },
            "measures": list(self.measure_names),
        }

    def __repr__(self) -> str:
        return f"<Model {self.name}>"


def model(
    *,
    state: Mapping[str, Any] | Callable[[Any], Mapping[str, Any]],
    parameters: Mapping[str, Parameter] | None = None,
    measures: Sequence[str],
    derived: Mapping[str, Callable[[Any, Any], Any]] | None = None,
    hidden: Sequence[str] = (),
    rate: Callable[[Any], Any] | float | None = None,
    counts: Sequence[str] = (),
    stable: Callable[[Any], bool] | None = None,
    truncate: Callable[[Any, Any], None] | None = None,
    name: str | None = None,
    network: Any = None,
    schedule: Callable[[Any], Sequence[tuple[float, Mapping[str, Any]]]] | None = None,
) -> Callable[[Step], Model]:
    """Turn a step function `(s, x, draw, out)` into a model.

    Parameters
    ----------
    state
        Starting values by name: integers and lists of integers. Or a function of `x` that returns
        them, where each integer parameter has the largest value that it can draw.
    parameters
        Kinds by name, such as `dict(p=Probability(0.5), C=Integer(1, 10))`.
    measures
        The rewards that the step may set on `out`.
    derived
        Functions `(m, x)` of the measures and the real-valued parameters.
    hidden
        Measures that only serve the derived ones.
    rate
        For continuous time: a bound on the sum of the rates in a race, or a function of `x`.
        It may be left out, and the rates may then grow without bound.
    counts
        For continuous time: the measures that count events, and are reported per unit of time.
    stable
        A function of `x` that is false where the model has no long-run average.
    truncate
        A function `(s, limit)` that brings a state back within the limits of a truncation.
    name
        The function's own unless given.
    network
        The `Network` that the step follows, or a function from parameter values to one.
    schedule
        For continuous time: a function of `x` that gives one cycle, which repeats for ever, as
        pairs `(duration, {parameter: value})`.

    Examples
    --------
    A machine that fails with probability p and is mended with probability 0.3:

    >>> import markovembed as me
    >>> @me.model(state=dict(up=1), parameters=dict(p=me.Probability(0.1)), measures=["up"])
    ... def machine(s, x, draw, out):
    ...     if draw.bernoulli(x.p if s.up else 0.3):
    ...         s.up = 1 - s.up
    ...     out.up = s.up
    >>> round(me.solve(machine)["up"].value, 12)
    0.75
    """

    def decorate(step: Step) -> Model:
        return Model(
            step,
            state,
            parameters or {},
            measures,
            derived=dict(derived or {}),
            hidden=hidden,
            rate=rate,
            counts=counts,
            stable=stable,
            truncate=truncate,
            name=name or "",
            description=inspect.getdoc(step) or "",
            network=network,
            schedule=schedule,
        )

    return decorate


class MakesModel(Protocol):
    """Something that can be turned into a model, such as a network."""

    def to_model(self) -> Model: ...


ModelLike = Model | MakesModel


def as_model(thing: ModelLike | Definition) -> Model:
    """Return a model, given one or something that can make one, such as a network."""
    if isinstance(thing, Model):
        return thing
    if hasattr(thing, "to_model"):
        return thing.to_model()
    hint = f" Use load_model({thing!r})." if isinstance(thing, str) else ""
    raise ModelError(f"Expected a model or a network, not {type(thing).__name__}.{hint}")


def with_measures(
    thing: ModelLike | Definition, measures: Any, default: Iterable[str] | None = None
) -> tuple[Model, tuple[str, ...]]:
    """Check the measures that a user asks for. Return a model that has them, and their keys.

    With none given the keys are `default`, or else all of the model's.

    >>> import markovembed as me
    >>> model, keys = with_measures(me.load_model("geo-geo"), ["jobs", "tail(jobs, 2)"])
    >>> keys, model.measure_names[-1]
    (('jobs', 'tail(jobs,2)'), 'tail(jobs,2)')
    """
    model, measures = asked_for(thing, measures)
    known = dict.fromkeys((*model.measure_names, *(model.further_measures if measures else ())))
    return model, chosen_names("measure", measures, known, default)


def without_other_properties(model: Model, names: Sequence[str]) -> Model:
    """Leave out the PRISM properties that are no means and are not named, which no run gives."""
    others = [a for a in model.beyond_rewards if a.kind == PROPERTY and a.text not in names]
    kept = tuple(each for each in model.asked if each not in others)
    return dataclasses.replace(model, asked=kept) if others else model


def asked_for(thing: ModelLike | Definition, measures: Any) -> tuple[Model, Any]:
    """Do as `with_measures` does, but leave unknown names to a method that has some of its own."""
    model = as_model(thing)
    if isinstance(measures, Iterable):
        texts = [measures] if isinstance(measures, str) else list(measures)
        new = (text for text in texts if isinstance(text, str) and text not in model.measure_names)
        asked = {text: found for text in new if (found := model.read_measure(text))}
        model = model.extended(asked.values())
        measures = [asked[t].text if isinstance(t, str) and t in asked else t for t in texts]
    return model, measures
