"""A file in the PRISM language as a model, and properties as its measures."""

import dataclasses
import math
import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from markovembed.embedding.domain import LARGEST_INTEGER
from markovembed.errors import FileError, ParameterError
from markovembed.files.formats.prism.checking.route import OWN_TIME, PropertyRoute
from markovembed.files.formats.prism.measures import Earnings, own_measures
from markovembed.files.formats.prism.reading.evaluation import Evaluator
from markovembed.files.formats.prism.reading.parser import parse_model, parse_properties
from markovembed.files.formats.prism.reading.program import checked_program, declared_variables
from markovembed.files.formats.prism.reading.properties import PropertyScope
from markovembed.files.formats.prism.reading.syntax import BOOL, INT, MAX_BYTES, Declared, Text
from markovembed.files.formats.prism.running.code import Code
from markovembed.files.formats.prism.running.listing import MOST_DESIGNS, Listing
from markovembed.files.formats.prism.running.states import (
    VariablesLayout,
    ends_of,
    initial_states,
    require_within,
)
from markovembed.files.formats.prism.running.step import table_step
from markovembed.files.formats.prism.running.tables import Group, Tables
from markovembed.files.text import InputFile
from markovembed.modeling.asked import PROPERTY, Asked
from markovembed.modeling.counts import Count
from markovembed.modeling.layout import Field, Layout
from markovembed.modeling.model import Model
from markovembed.modeling.parameters import Choice, Integer, Parameter, Real
from markovembed.modeling.picks import Picks
from markovembed.modeling.point import Point
from markovembed.support.atomic import PathLike
from markovembed.support.checks import warn_all
from markovembed.support.notices import Notice, listed

MAX_PROPERTY_BYTES = 2**20
_STATE = "values"  # the one part of the state, as the step names it


class Written(NamedTuple):
    """A text, where it is from, and its parts."""

    text: str
    source: str
    parts: Text


class PrismPoint(Point):
    """Its variables range over all that any of the integers drawn allow."""

    model: "PrismModel"

    @cached_property
    def own_layout(self) -> Layout:
        program = self.model.route.program
        corners = [dict(corner) for corner in self.corners()]
        ends = np.array([ends_of(program, corner) for corner in corners])
        widest = tuple(zip(ends[:, :, 0].min(axis=0).tolist(), ends[:, :, 1].max(axis=0).tolist()))
        used = sorted(program.starting_parameters)
        designs = {tuple(corner[name] for name in used): corner for corner in reversed(corners)}
        starts = np.vstack([initial_states(program, corner) for corner in designs.values()])
        if len(designs) > 1:
            starts = starts[np.sort(np.unique(starts, axis=0, return_index=True)[1])]
        initial = tuple(starts[0].tolist())
        shape: Any = self.model.usual_layout()
        return dataclasses.replace(shape, initial=initial, ends=widest, own_starts=starts)

    def listing(self, picks: Picks, limits: Any) -> Listing | None:
        data: Any = self.model.data
        designs = math.prod(len(picks.options[name]) for name in data.drawn)
        if self.model.step is not data.step or designs > MOST_DESIGNS:  # a tail adds to the step
            return None
        return Listing(self, data.groups, data.drawn, picks, limits)

    @property
    def warnings(self) -> tuple[str, ...]:
        layout, model = self.layout, self.model
        if len(layout.starts) == 1 or model.beyond_rewards or (model.when and model.when.start):
            return ()
        text = (
            f"{self} has {len(layout.starts):,} initial states. A simulation, or an average over a "
            f"finite time, starts from {layout.describe(layout.initial)}."
        )
        return (Notice(text),)


@dataclass(frozen=True)
class _Data:
    """The step's tables, with the parts that depend on the point."""

    step: Any
    numbers: list[float]
    groups: list[Group]
    drawn: list[str]  # the integer parameters that the step may read

    def __call__(self, point: Any, carried: Mapping[str, Any]) -> list[float]:
        ends = [float(end) for own in point.layout.ends for end in own]
        truths = [float(point.values[name] == "true") for name in point.model.fixed]
        return [float(self.groups[0].first), *ends, *truths, *self.numbers]


@dataclass(frozen=True, eq=False, repr=False)
class PrismModel(Model):
    """`texts` are the model's own, and then those of its properties.

    `shown` are the reward structures and labels that are measures beside the properties.
    """

    route: PropertyRoute = field(kw_only=True)
    texts: tuple[Written, ...] = ()
    shown: tuple[str, ...] = ()

    @property
    def own_measures(self) -> tuple[str, ...]:
        return self.shown

    @property
    def routes(self) -> Sequence[Any]:
        return (self.route,)

    @cached_property
    def races(self) -> bool:
        return self.route.program.continuous

    @cached_property
    def countable(self) -> Mapping[str, Count]:
        variables = self.route.program.variables
        parts = {v.name: Count((), _STATE, True, place, True) for place, v in enumerate(variables)}
        of_states = (c.name for c in self.route.columns.values() if not c.is_count)
        return parts | {name: Count((name,)) for name in of_states if name in self.shown}

    def usual_layout(self) -> Layout:
        names = tuple(variable.name for variable in self.route.program.variables)
        return VariablesLayout((Field(_STATE, 0, len(names)),), (0,) * len(names), names)

    def at(self, parameters: Mapping[str, Any] | None = None) -> Point:
        is_timed = self.when is not None and not self.when.is_long_run
        if is_timed and any(each.kind == PROPERTY for each in self.asked):
            raise ParameterError(OWN_TIME)
        return PrismPoint(self, super().at(parameters).values)

    def start_state(self, point: Any, start: Mapping[str, Any]) -> Sequence[int]:
        state = super().start_state(point, start)
        for variable, value, ends in zip(
            self.route.program.variables, state, point.own_layout.ends
        ):
            require_within(variable, value, *ends)
        return state

    def read_measure(self, text: str) -> Asked | None:
        if "[" not in text and not text.lstrip().startswith("filter"):
            return super().read_measure(text)
        return Asked(_one_property(text, "The property").parts.properties[0].name, PROPERTY, text)

    def extended(self, asked: Iterable[Asked]) -> Model:
        new = [each for each in asked if each.text not in self.measure_names]
        texts = [_one_property(each.of, "The property") for each in new if each.kind == PROPERTY]
        model = self._with(texts, bool(self.shown)) if texts else self
        return Model.extended(model, [each for each in new if each.kind != PROPERTY])

    def with_properties(self, property: Any = None, properties: Any = None) -> Model:
        typed = _listed(property)
        texts = [_read(path, MAX_PROPERTY_BYTES, parse_properties) for path in _listed(properties)]
        for number, text in enumerate(typed, start=1):
            texts.append(_one_property(text, f"Property {number}" if typed[1:] else "The property"))
        if texts and not any(text.parts.properties for text in texts):
            raise FileError(f"{texts[0].source} holds no property.")
        return self._with(texts, shows_own=False) if texts else self

    def _with(self, texts: list[Written], shows_own: bool) -> Model:
        model = _built((*self.texts, *texts), shows_own)
        kinds = {name: self.parameters.get(name, kind) for name, kind in model.parameters.items()}
        kept: Any = dict(name=self.name, source=self.source, when=self.when, parameters=kinds)
        others = [each for each in self.asked if each.kind != PROPERTY]
        return Model.extended(dataclasses.replace(model, **kept), others)

    def _definition(self) -> dict[str, Any]:
        made = ("route", "data", "derived")
        parts = {name: part for name, part in super()._definition().items() if name not in made}
        return parts | {"texts": [written.text for written in self.texts]}


def model_from_file(path: PathLike, encoding: str | None = None) -> Model:
    """Read a DTMC or a CTMC. Its constants are parameters, and its rewards and labels measures."""
    return _built((_read(path, MAX_BYTES, parse_model, encoding),), shows_own=True)


def _listed(given: Any) -> list[Any]:
    return [given] if isinstance(given, str | os.PathLike) else list(given or ())


def _read(path: PathLike, limit: int, parse: Any, encoding: str | None = None) -> Written:
    file = InputFile(Path(path), limit, encoding)
    written = Written(file.text, str(file), parse(file.text, str(file)))
    warn_all(file.warnings)
    return written


def _one_property(text: str, source: str) -> Written:
    if not isinstance(text, str) or len(text) > MAX_PROPERTY_BYTES:
        raise ParameterError(f"A property is a text of at most {MAX_PROPERTY_BYTES:,} characters.")
    parts = parse_properties(text, source)
    if len(parts.properties) != 1:
        names = listed([each.name for each in parts.properties], 3) or "none"
        raise ParameterError(f"{source} must be one property, but {text!r} is read as: {names}.")
    return Written(text, source, parts)


def _kind(constant: Declared) -> Parameter:
    """A constant with no value gets 1, which serves only to say where a search may look."""
    value = Evaluator({}).plain(constant.value) if constant.value else 1
    try:
        if constant.type == BOOL:
            return Choice("false", "true", default="true" if value else "false")
        if constant.type != INT:
            return Real(value)
        if not float(value).is_integer():
            raise ParameterError(f"It is {value:g}, which is not an integer.")
        return Integer(0 if value >= 0 else -LARGEST_INTEGER, default=value)
    except ParameterError as error:
        raise constant.place.error(f"{constant.name} has no usable value. {error}") from None


def _built(texts: tuple[Written, ...], shows_own: bool) -> PrismModel:
    own, others = texts[0].parts, [written.parts for written in texts[1:]]
    # Property files that go with one model often declare the same open constant.
    further = {
        (c.name, c.type, c.value and c.place): c for parts in others for c in parts.constants
    }
    constants = [*own.constants, *further.values()]
    scope = PropertyScope(constants, own.formulas, declared_variables(own))
    program = checked_program(own, scope, texts[0].source)
    labels = [label for parts in others for label in parts.labels]
    asked = scope.properties(program, labels, [p for parts in others for p in parts.properties])
    used = set(scope.parameters)
    scope.declare_all()
    order = dict.fromkeys([*(constant.name for constant in constants), *scope.parameters])
    declared = [scope.parameters[name] for name in order if name in scope.parameters]
    kinds = {constant.name: _kind(constant) for constant in declared}

    shown = {n: node for n, node in own_measures(program).items() if shows_own and n not in asked}
    earnings = Earnings(program, shown, asked)
    columns = list(earnings.columns.values())
    reals, integers, truths = (
        [name for name, kind in kinds.items() if isinstance(kind, of)]
        for of in (Real, Integer, Choice)
    )
    first_truth = len(reals) + 1 + 2 * len(program.variables)
    places = {name: place for place, name in enumerate(reals)}
    places |= {name: place for place, name in enumerate(truths, start=first_truth)}
    code = Code(first_truth + len(truths), places, integers)
    groups = Tables(program, columns, code).write()
    step = table_step(len(reals), program.continuous)
    return PrismModel(
        step,
        {_STATE: [0] * len(program.variables)},
        kinds,
        [column.name for column in columns],
        derived=earnings.derived,
        hidden=[column.name for column in columns if column.name not in shown],
        counts=[column.name for column in columns if column.is_count and program.continuous],
        name=Path(texts[0].source.removesuffix(".gz")).stem,
        data=_Data(step, code.numbers, groups, [name for name in integers if name in code.read]),
        asked=tuple(Asked(name, PROPERTY) for name in asked),
        required=tuple(c.name for c in declared if c.value is None and c.name in used),
        route=PropertyRoute(program, shown | asked, earnings.columns),
        texts=texts,
        shown=tuple(shown),
    )
