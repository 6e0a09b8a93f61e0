"""What the page shows of a result, and how an estimate is set beside an exact value."""

import dataclasses
import json
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from markovembed.errors import MarkovEmbedError
from markovembed.exact.routes.route import Wanted
from markovembed.gui.calls import Call, Subject
from markovembed.modeling.model import with_measures
from markovembed.networks.markov.formula_route import FormulaRoute
from markovembed.simulation.estimates import Estimate
from markovembed.support.notices import Kind, of_kind
from markovembed.support.tables import Table

INSIDE = "exact inside"
_ROUNDING = 1e-9
_FAR = 2.0  # reaches of a 95% interval: about four standard errors
_EXPLANATIONS = {
    "no": "One interval in twenty misses by chance, and related values tend to miss together.",
    "no, far": "“No, far” is more than chance explains. The runs may be too short to forget their "
    "start, or to see enough rare events.",
    "not seen": "“Not seen” marks a value that never changed in these runs, so that its interval "
    "says little. Longer runs would be needed to see it change.",
}
_DOUBTED = "A warning doubts these runs, so their intervals may miss more often than by chance."


@dataclass(frozen=True)
class Report:
    """A result as plain values, which the browser can keep.

    `table` is the CSV file, and has the notes. The page shows the `verdict` (its kind, its words
    and its findings), the `tables`, the `figure`, and each of `folded` under its title. `logged`
    holds the options of the run whose event log is offered. `messages` are pairs of a kind and a
    text. `unrelated` holds the library's warnings about numbers that the report leaves out.
    `result` is for a view that draws it, and is not kept.
    """

    table: Table
    commands: Sequence[str]
    source: str
    text: str | None
    verdict: Sequence[str] = ()
    tables: Sequence[Table] = ()
    figure: dict[str, str] | None = None
    folded: Sequence[Table] = ()
    logged: Mapping[str, Any] | None = None
    messages: Sequence[Sequence[str]] = ()
    unrelated: Sequence[str] = ()
    result: Any = field(default=None, compare=False)

    @classmethod
    def of(cls, table: Table, calls: Sequence[Call], **parts: Any) -> "Report":
        """Return the report of some calls, which shows its table unless given others."""
        subject, commands = calls[0].subject, [call.command for call in calls]
        parts.setdefault("tables", [table])
        return cls(table, commands, subject.source, subject.text, **parts)

    def to_json(self) -> str:
        """Write all but the `result`. NaN and infinity stay what they are."""

        def plain(value: Any) -> Any:
            return vars(value) if isinstance(value, Table) else value.tolist()

        return json.dumps(vars(self) | {"result": None}, default=plain)

    @classmethod
    def from_json(cls, text: str) -> "Report":
        """Undo `to_json`."""
        parts = json.loads(text)
        tables = {key: [Table(**each) for each in parts[key]] for key in ("tables", "folded")}
        return cls(**parts | tables | {"table": Table(**parts["table"])})


def some_rows(table: Table, rows: Iterable[Sequence[Any]], title: str = "") -> Table:
    """Return a part of a table, without the columns that are empty in it."""
    return Table.from_records((dict(zip(table.columns, row)) for row in rows), title=title)


@dataclass(frozen=True)
class Exact:
    """A solution with its call and its note, or only a note on why there is none."""

    result: Any
    calls: tuple[Call, ...]
    notes: tuple[str, ...]

    @classmethod
    def of(cls, subject: Subject, options: Mapping[str, Any]) -> "Exact":
        """Try to solve."""
        call = Call("solve", subject, options)
        try:
            result = call.run()
        except MarkovEmbedError as refusal:
            return cls(None, (), (f"No exact values. {refusal}",))
        notes = " ".join(getattr(result, "result", result).table().notes)
        return cls(result, (call,), (notes if hasattr(result, "phases") else f"Exact: {notes}",))

    @property
    def measures(self) -> Mapping[str, Any]:
        """What was solved, by name."""
        return {} if self.result is None else self.result.measures


def state_limit(subject: Subject, most: int | None, measures: Any, over: Any = ()) -> int | None:
    """Return the `max_states` for a solve: none where a formula answers, as any forces a chain."""
    if subject.network is None:
        return most
    model, names = with_measures(subject.model, measures)
    wanted = Wanted(names, tuple(over), quickest=True, asked=model.asked)
    return most if FormulaRoute().obstacle(model.at(subject.parameters), wanted) else None


def side_by_side(exact: float | None, estimate: Estimate | None) -> dict[str, Any]:
    """Return the cells of a row, either of whose values may be missing."""
    if estimate is None:
        return {"exact": exact}
    low, high = estimate.interval
    cells = {"exact": exact, "simulated": estimate.value, "low": low, "high": high}
    if exact is None or math.isnan(exact + low + high):
        return cells
    slack = _ROUNDING * abs(exact)  # a measure that cannot vary has an interval of no width
    reach = high - estimate.value if exact > high else estimate.value - low
    if low - slack <= exact <= high + slack:
        inside = "yes"
    elif low == high or estimate.stderr == 0:
        inside = "not seen"
    else:
        inside = "no, far" if abs(exact - estimate.value) > _FAR * reach else "no"
    return cells | {INSIDE: inside}


def compared(
    records: list[dict[str, Any]], exact: Exact, run: Any, title: str = "", more: Iterable[str] = ()
) -> Table:
    """Return rows of `side_by_side` with the notes of both sides, and on each kind of miss."""
    notes = [*more, *exact.notes]
    if run is not None:
        seen = {record.get(INSIDE) for record in records}
        notes.append(f"Simulated: {' '.join(run.table().notes)}")
        is_doubted = of_kind(run.warnings, Kind.SHORT_RUN, Kind.RARE_EVENT, Kind.UNSTABLE)
        explanations = _EXPLANATIONS | ({"no": _DOUBTED} if is_doubted else {})
        notes += [text for kind, text in explanations.items() if kind in seen]
    return Table.from_records(records, title=title, notes=notes)


def with_messages(report: Report, kind: str, texts: Iterable[str]) -> Report:
    """Return a report with more messages, leaving out those that it has."""
    pairs = [*map(tuple, report.messages), *((kind, text) for text in texts)]
    return dataclasses.replace(report, messages=list(dict.fromkeys(pairs)))
