"""Results over time, exact or simulated."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from markovembed.errors import TooLargeError
from markovembed.exact.results import Solution
from markovembed.exact.space import StateSpace
from markovembed.modeling.point import Point
from markovembed.modeling.when import When
from markovembed.support.tables import ByMeasure, Table, Tabular


@dataclass(frozen=True)
class Curve:
    """One measure at several times. Each of `points` is an `ExactMeasure` or an `Estimate`."""

    times: tuple[float, ...]
    points: tuple[Any, ...]

    @property
    def value(self) -> list[float]:
        """The value at each time."""
        return [point.value for point in self.points]

    def to_dict(self) -> dict[str, Any]:
        """Return the keys that `--json` prints for a measure, with a list for each number."""
        return _listed([point.to_dict() for point in self.points])


def _listed(items: Sequence[Any]) -> Any:
    if not any(isinstance(item, Mapping) for item in items):
        return list(items)
    keys = dict.fromkeys(key for item in items for key in item or ())
    return {key: _listed([(item or {}).get(key) for item in items]) for key in keys}


def _cells(measure: Any) -> dict[str, Any]:
    if hasattr(measure, "to_record"):
        return measure.to_record()
    return {"value": measure.value, **measure.slopes()}


@dataclass(frozen=True, eq=False)
class OverTime(ByMeasure[Any], Tabular):
    """Measures at several times, or simulated at one. Index it by a measure's name.

    At several times that gives a `Curve`, except for `time_until`, which has one value.
    `evidence` holds the further keys of the JSON, such as the method or the seed. If it is
    simulated, `runs[name]` holds each replication's own value, or for a curve an array by run and
    time.
    """

    point: Point
    measures: Mapping[str, Any]
    notes: tuple[str, ...]
    evidence: Mapping[str, Any] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()
    assessed: tuple[Any, ...] = ()
    by_run: Callable[[], Mapping[str, Any]] = dict

    @cached_property
    def runs(self) -> Mapping[str, Any]:
        """Each replication's own values. They are worked out when first asked for."""
        return self.by_run()

    @property
    def when(self) -> When:
        """The question's times, condition and start."""
        return self.point.model.when or When()

    @property
    def times(self) -> list[float]:
        """The times asked about."""
        return list(self.when.times)

    @property
    def parameters(self) -> Mapping[str, Any]:
        """The value of every parameter."""
        return self.point.values

    @property
    def curves(self) -> dict[str, Curve]:
        """The measures that have a value for each time."""
        return {name: own for name, own in self.measures.items() if isinstance(own, Curve)}

    def contents(self) -> dict[str, Any]:
        return {
            "model": self.point.model.name,
            "parameters": dict(self.parameters),
            **self.when.contents(),
            "measures": {name: measure.to_dict() for name, measure in self.measures.items()},
            **self.evidence,
            "warnings": list(self.warnings),
        }

    def table(self) -> Table:
        curves, digits = self.curves, 6 if "seed" in self.evidence else 9
        single = {name: _cells(own) for name, own in self.measures.items() if name not in curves}
        records = [{"measure": name, **cells} for name, cells in single.items()]
        notes = list(self.notes)
        if curves:
            records = [{"time": time} for time in self.times]
            for name, curve in curves.items():
                for record, point in zip(records, curve.points):
                    for key, cell in _cells(point).items():
                        record[name if key == "value" else f"{name} {key}"] = cell
            for name, cells in single.items():
                words = (f"{key} {cell:.{digits}g}" for key, cell in cells.items())
                notes.append(f"{name}: {', '.join(words)}.")
        return Table.from_records(records, title=str(self.point), notes=notes, digits=digits)


@dataclass(frozen=True, eq=False)
class TimedSolution(Solution):
    """A `Solution` at one time, during one, until a condition holds, or over whole cycles.

    With a range of times its measures are `Curve`s, and `as_curves` gives what users see.
    """

    size: int = 0
    is_truncated: bool = False

    @property
    def states(self) -> int:
        return self.size

    @property
    def space(self) -> StateSpace:
        raise TooLargeError("An answer over time keeps no chain. Use state_space(...).time_chain.")

    @property
    def rate(self) -> None:
        return None

    @property
    def method(self) -> str:
        first: Any = next(iter(self.measures.values()))
        return (first.points[0] if isinstance(first, Curve) else first).method

    def as_curves(self) -> OverTime:
        """Return the result of a range of times."""
        evidence = {"states": self.size, "method": self.method}
        return OverTime(self.point, self.measures, tuple(self._notes()), evidence, self.warnings)

    def contents(self) -> dict[str, Any]:
        return self.as_curves().contents()

    def _notes(self) -> list[str]:
        model = self.point.model
        when, cut = model.when or When(), ", truncated" * self.is_truncated
        notes = [f"{when.describe()}, on {self.size:,} states{cut}; {self.method}."]
        if model.schedule is not None:
            cycle = sum(duration for duration, _ in self.point.cycle())
            notes.append(f"The schedule repeats every {cycle:,.12g} units of time.")
        return notes if model.continuous else [*notes, "Time is counted in steps."]
