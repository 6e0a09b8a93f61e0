"""Designs side by side on common random numbers, with an interval on each difference."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from markovembed.errors import ParameterError, TooLargeError
from markovembed.exact.over_time.results import Curve
from markovembed.modeling.model import Model, as_model
from markovembed.networks.network import Network
from markovembed.simulation.analysis import Assessment
from markovembed.simulation.differences import difference
from markovembed.simulation.estimates import Estimate
from markovembed.simulation.length import Length
from markovembed.simulation.runs import Runs, until_precise
from markovembed.support.commands import assignments
from markovembed.support.notices import Notice, kind_of, option
from markovembed.support.tables import ByMeasure, Table, Tabular

MAX_DESIGNS = 100


class Design(NamedTuple):
    """One of the things compared. Its label says what sets it apart."""

    label: str
    model: Any
    parameters: Mapping[str, Any]


def designs_of(model: Any, parameters: Mapping[str, Any] | None, versus: Any) -> list[Design]:
    """Return the base design, and then one for each set of changes or other model in `versus`."""
    others, given = list(versus) if isinstance(versus, list | tuple) else [versus], parameters or {}
    if len(others) >= MAX_DESIGNS:
        raise TooLargeError(f"Compare at most {MAX_DESIGNS} designs at once, or make a sweep.")
    if not others or not all(
        other and isinstance(other, Mapping | Model | Network) for other in others
    ):
        raise ParameterError(
            f"{option('versus')} takes the parameters that differ in another design, such as "
            f"{{'C': 4}}, or another model, or a list of those, not {versus!r}."
        )
    base = as_model(model).at(given)
    designs, changed, seen = [], dict[str, Any](), dict[str, str]()
    for other in others:
        if isinstance(other, Mapping):
            values = as_model(model).at({**given, **other}).values
            changed |= {name: base.values[name] for name in other}
            label = " ".join(assignments({name: values[name] for name in other}))
            if same := "the base" if values == base.values else seen.get(str(values)):
                raise ParameterError(f"The design {label} is the same as {same}.")
            seen[str(values)] = label
            designs.append(Design(label, model, {**given, **other}))
        else:
            own = as_model(other).parameters
            shared = {name: value for name, value in given.items() if name in own}
            designs.append(Design(other.name, other, shared))
    designs.insert(0, Design(" ".join(assignments(changed)) or base.model.name, model, given))
    labels = [design.label for design in designs]
    return [
        design._replace(label=f"{design.label} ({place + 1})")
        if labels.count(design.label) > 1
        else design
        for place, design in enumerate(designs)
    ]


@dataclass(frozen=True)
class Compared(Estimate):
    """The base design's estimate. `differences` holds each other design's value less this one."""

    differences: Mapping[str, Estimate]

    @property
    def difference(self) -> Estimate:
        """The first of `differences`."""
        return next(iter(self.differences.values()))

    def to_dict(self) -> dict[str, Any]:
        return super().to_dict() | {"difference": self.difference.to_dict()}


@dataclass(frozen=True, eq=False)
class Versus(ByMeasure[Any], Tabular):
    """Designs compared. Index it by a measure's name for a `Compared`, or a `Curve` of those.

    `designs` holds each design's own result by its label, the base first. `too_short` and
    `precision_reached` are about the differences.
    """

    measures: Mapping[str, Any]
    designs: Mapping[str, Any]
    too_short: tuple[str, ...]
    precision_reached: bool | None
    warnings: tuple[str, ...]

    @property
    def times(self) -> list[float]:
        """The times of its curves, if it has any."""
        return getattr(next(iter(self.designs.values())), "times", [])

    @property
    def runs(self) -> dict[str, Any]:
        """Each replication's own values, by measure and design."""
        return {
            f"{name} {label}": result.runs[name]
            for name in self.measures
            for label, result in self.designs.items()
        }

    def contents(self) -> dict[str, Any]:
        base, *others = (result.contents() for result in self.designs.values())
        for label, own in zip(self.designs, [base, *others]):
            against = label if own is not base else list(self.designs)[1]
            own["measures"] = {
                name: own["measures"][name] | {"difference": _difference(measure, against)}
                for name, measure in self.measures.items()
            }
            own["design"] = label
        reached = self.precision_reached
        return base | {
            "versus": others,
            **({} if reached is None else {"precision_reached": reached}),
            "too_short": list(self.too_short),
            "warnings": list(self.warnings),
        }

    def table(self) -> Table:
        records = []
        for name, measure in self.measures.items():
            for place, (time, compared) in enumerate(_by_time(measure)):
                for label, result in self.designs.items():
                    own = _by_time(result[name])[place][1]
                    record = dict(measure=name, time=time, design=label, value=own.value)
                    record["stderr"] = own.stderr
                    if gap := compared.differences.get(label):
                        low, high = gap.interval
                        record |= dict(difference=gap.value, low=low, high=high)
                    records.append(record)
        label, base = next(iter(self.designs.items()))
        table = base.table()
        notes = [
            f"A difference is that design's value less that of {label}, on common random numbers. "
            "Low and high bound it.",
            *table.notes,
        ]
        return Table.from_records(records, title=table.title, notes=notes, digits=6)


def _by_time(measure: Any) -> list[tuple[float | None, Any]]:
    if isinstance(measure, Curve):
        return list(zip(measure.times, measure.points))
    return [(None, measure)]


def _difference(measure: Any, label: str) -> dict[str, Any]:
    if isinstance(measure, Curve):
        return Curve(measure.times, tuple(p.differences[label] for p in measure.points)).to_dict()
    return measure.differences[label].to_dict()


def compare(results: Mapping[str, Any], confidence: float) -> tuple[Versus, Assessment]:
    """Pair results of one seed and length, the base first. The assessment is of every gap."""
    (_, base), *others = results.items()
    names = [name for name in base if all(name in result.measures for _, result in others)]
    if not names:
        raise ParameterError(f"{' and '.join(results)} have no measure in common.")
    gaps = [
        difference(
            own, {label: other.assessed[place] for label, other in others}, names, confidence
        )
        for place, own in enumerate(base.assessed)
    ]
    estimates = [gap.estimates for gap in gaps]

    def compared(name: str, own: Estimate, found: Mapping[Any, Estimate]) -> Compared:
        # A design may have withdrawn a value that its batches gave.
        differences = {
            label: _UNKNOWN
            if math.isnan(own.value + _last(other[name]).value)
            else found[name, label]
            for label, other in others
        }
        return Compared(own.value, own.stderr, own.interval, differences)

    measures = {
        name: replace(own, points=tuple(map(compared, [name] * len(gaps), own.points, estimates)))
        if isinstance(own := base[name], Curve)
        else compared(name, own, estimates[-1])
        for name in names
    }
    found = gaps[-1]
    short = {gap.measure for gap in found.too_short(found.names)}
    own_doubts = [result.assessed[-1].doubts for result in results.values()]
    new = [gap for gap in found.names if not any(gap.measure in own for own in own_doubts)]
    warnings = (*_labelled(results), *found.notices(new))
    too_short = tuple(name for name in names if name in short)
    return Versus(measures, results, too_short, None, warnings), found


_UNKNOWN = Estimate(math.nan, math.nan, (math.nan, math.nan))


def _last(measure: Any) -> Estimate:
    return _by_time(measure)[-1][1]


def _labelled(results: Mapping[str, Any]) -> list[str]:
    """Return the designs' warnings, each once, naming its designs unless it is about all."""
    about: dict[str, list[str]] = {}
    for label, result in results.items():
        for warning in result.warnings:
            about.setdefault(warning, []).append(label)
    return [
        text
        if len(labels) == len(results)
        else Notice(f"{', '.join(labels)}: {text}", kind_of(text))
        for text, labels in about.items()
    ]


def compare_to_precision(runs: Runs, running: Callable[[Length], Mapping[str, Any]]) -> Versus:
    """Run the designs afresh, for longer each time, until the differences are precise enough."""
    latest: list[Versus] = []

    def look(length: Length) -> Assessment:
        result, found = compare(running(length), runs.confidence)
        latest[:] = [result]
        return found

    missed = until_precise(runs, look, None, known_stable=lambda: False)[1]
    return replace(latest[0], precision_reached=not missed, warnings=(*missed, *latest[0].warnings))
