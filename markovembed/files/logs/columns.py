"""A log's columns as arrays, from a file or from records in memory."""

import dataclasses
import itertools
import math
import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from markovembed.errors import FileError, ParameterError
from markovembed.files.logs.layouts import (
    ROLES,
    TIMES,
    Layout,
    closest_layout,
    find_roles,
    guessed_roles,
)
from markovembed.files.tables.columns import (
    BadCell,
    Categories,
    is_units,
    read_columns,
    read_plain_columns,
)
from markovembed.files.tables.delimited import Row, TextTable
from markovembed.files.tables.times import Times
from markovembed.files.text import InputFile
from markovembed.support.names import clean_name

MAX_BYTES = 512 * 2**20
_MOST_TITLE_ROWS, _ROWS_PREVIEWED = 50, 4
_LEAST_COLUMNS = 5
_BLANK = frozenset(["", "-", "na", "n/a", "#n/a", "nan", "nat", "<na>", "none", "null", "false"])


@dataclass
class Columns:
    """Values by role. Times are NaN where blank; names are numbered, and spelled in `labels`."""

    source: str
    unit: str  # what `lines` counts: "line" or "row"
    layout: Layout
    lines: np.ndarray
    values: dict[str, np.ndarray]
    labels: dict[str, list[str]]
    in_seconds: bool = False
    warnings: list[str] = field(default_factory=list)

    def error(self, line: int, problem: str) -> FileError:
        """Return an error at a line."""
        return FileError(f"{self.source}, {self.unit} {line}: {problem}")


class _Moments(Times):
    """Times that may be blank. One reader takes all columns, so that they have one form."""

    def __call__(self, cell: str) -> float:
        return math.nan if cell.lower() in _BLANK else super().__call__(cell)

    def at_once(self, cells: list[str]) -> np.ndarray | None:
        if (values := super().at_once(cells)) is not None:
            return values
        filled = [cell.lower() not in _BLANK for cell in cells]
        if (some := super().at_once(list(itertools.compress(cells, filled)))) is None:
            return None
        values = np.full(len(cells), math.nan)
        values[filled] = some
        return values


class _Customers:
    """Stands a 62-bit hash in for each name, as a million names would take 100 MB to keep."""

    def __init__(self, generators: Categories | None = None) -> None:
        self._generators, self.origins = generators, [np.zeros(0)]

    def __call__(self, cell: str) -> float:
        return float(self.at_once([cell])[0])

    def at_once(self, cells: list[str]) -> np.ndarray:
        if self._generators is not None:  # simmer names a customer by its generator and a number
            origins = [self._generators(cell.rstrip("0123456789")) for cell in cells]
            self.origins.append(np.array(origins))
        hashes = np.fromiter(map(hash, cells), np.int64, len(cells))
        return (hashes & (2**62 - 1)).view(float)


class _Readers(dict[str, Any]):
    """A reader of text for each role."""

    def __init__(self, table: TextTable, layout: Layout, roles: Iterable[str]) -> None:
        self.moments = _Moments(table, "a time", dates=True)
        self.generators = Categories() if "work" in layout.headings else None
        for role in roles:
            self[role] = self.moments if role in TIMES else Categories()
        self["customer"] = _Customers(self.generators)

    def by_place(self, places: Mapping[str, int]) -> dict[int, Any]:
        return {place: self[role] for role, place in places.items()}

    def complete(self, columns: Columns) -> Columns:
        named = {role: each for role, each in self.items() if isinstance(each, Categories)}
        if self.generators is not None:
            named["class"] = self.generators
            columns.values["class"] = np.concatenate(self["customer"].origins)
        for role, names in named.items():
            columns.labels[role] = ["" if n.lower() in _BLANK else clean_name(n) for n in names]
            columns.values[role] = columns.values[role].astype(np.int32)
        nameless = columns.values["customer"] == 0
        columns.values["customer"][nameless] = math.nan
        columns.in_seconds |= self.moments.in_seconds
        return columns


class Preview(NamedTuple):
    """The top of a log. `roles` holds the heading that each role of its layout is taken to have."""

    layout: str
    required: list[str]
    roles: dict[str, str | None]
    heading: list[str]
    rows: list[list[str]]


def _top(file: InputFile, table: TextTable, chosen: Mapping[str, str]) -> tuple[list[Row], Row]:
    """Return a table's first rows, and the one that is most like the heading of a log."""
    top = list(itertools.islice(table.rows(comments=True), _MOST_TITLE_ROWS))
    if not top:
        raise FileError(f"{file} is empty.")

    def lacks(row: Row) -> tuple[int, int]:
        return closest_layout(row[1], chosen)[0], max(0, _LEAST_COLUMNS - len(set(row[1]) - {""}))

    return top, min(top, key=lacks)


def preview_of_file(path: str | os.PathLike, **options: Any) -> Preview:
    """Return a log's heading and first rows, for someone who is to match its columns."""
    file = InputFile(Path(path), MAX_BYTES, **options)
    top, (at, heading) = _top(file, TextTable.read(file), {})
    rows = [cells for line, cells in top if line > at][:_ROWS_PREVIEWED]
    if len(heading) < _LEAST_COLUMNS - 1 or not any(map(_has_a_time, rows)):
        raise FileError(
            f"{file} is not a log of customers. That is a table with a heading, a row for each "
            f"visit, and columns for {', '.join(ROLES[:_LEAST_COLUMNS])}."
        )
    layout, places = guessed_roles(heading, {})
    roles = {role: heading[found[0]] if found else None for role, found in places.items()}
    return Preview(layout.name, layout.required, roles, heading, rows)


def _has_a_time(cells: list[str]) -> bool:
    return any(cell.lstrip("+-.")[:1].isdigit() for cell in cells)


def columns_of_file(path: str | os.PathLike, chosen: Mapping[str, str], **options: Any) -> Columns:
    """Read a table whose heading is near its top. The `options` are an `InputFile`'s."""
    file = InputFile(Path(path), MAX_BYTES, **options)
    table = TextTable.read(file)
    top, (at, heading) = _top(file, table, chosen)
    layout, places = find_roles(heading, chosen, f"{file}, line {at}")
    body = itertools.dropwhile(lambda row: row[0] <= at or is_units(row[1]), table.rows())
    rows = (row for row in body if row[1] != heading)  # as where files were joined
    readers = _Readers(table, layout, places)
    found = None
    if not any(is_units(cells) for line, cells in top if line > at):
        found = read_plain_columns(table, at, readers.by_place(places), len(heading))
    if found is None:
        readers = _Readers(table, layout, places)
        found = read_columns(table, rows, readers.by_place(places), len(heading))
    lines, read = found
    values = {role: read[place] for role, place in places.items()}
    columns = Columns(str(file), "line", layout, lines, values, {}, warnings=file.warnings)
    return readers.complete(columns)


def _as_mapping(record: Any) -> Mapping[str, Any]:
    if isinstance(record, Mapping):
        return record
    if hasattr(record, "_asdict"):
        return record._asdict()
    if dataclasses.is_dataclass(record):
        return {each.name: getattr(record, each.name) for each in dataclasses.fields(record)}
    if isinstance(record, list | tuple) and 5 <= len(record) <= len(ROLES):
        return dict(zip(ROLES, record))
    raise ParameterError(
        f"A record must be a dict, a named tuple, or ({', '.join(ROLES[:5])}), not {record!r:.60}."
    )


def by_heading(records: Any) -> dict[str, Any]:
    """Return each column of a DataFrame, a structured array, a dict of columns or some records."""
    if names := getattr(getattr(records, "dtype", None), "names", None):
        return {name: records[name] for name in names}
    if hasattr(records, "columns") or isinstance(records, Mapping):
        return {str(name): records[name] for name in getattr(records, "columns", records)}
    if not isinstance(records, Iterable) or isinstance(records, bytes):
        raise ParameterError(f"A log is a file, a DataFrame or records, not {records!r:.60}.")
    rows = list(records)
    if rows and hasattr(rows[0], "_fields") and len(set(map(type, rows))) == 1:
        return dict(zip(rows[0]._fields, zip(*rows)))
    rows = list(map(_as_mapping, rows))
    names = dict.fromkeys(itertools.chain.from_iterable(rows))
    return {str(name): [row.get(name) for row in rows] for name in names}


def _texts(column: Any) -> list[str]:
    cells = column.tolist() if hasattr(column, "tolist") else column
    return ["" if cell is None else str(cell).strip() for cell in cells]


def _times(columns: Columns, column: Any, read: _Moments) -> np.ndarray:
    array = np.asarray(column)
    if array.dtype.kind in "Mm":
        columns.in_seconds = True
        span = array - np.datetime64(0, "s") if array.dtype.kind == "M" else array
        return span / np.timedelta64(1, "s")
    if array.dtype.kind in "fiu":
        return np.where(np.isfinite(array), array, math.nan)
    cells = _texts(array)
    values = read.at_once(cells)
    return _one_by_one(columns, cells, read) if values is None else values


def _one_by_one(columns: Columns, cells: Sequence[str], read: Any) -> np.ndarray:
    values = np.empty(len(cells))
    for row, cell in enumerate(cells):
        try:
            values[row] = read(cell)
        except BadCell as problem:
            raise columns.error(row + 1, str(problem)) from None
    return values


def columns_of_records(records: Any, chosen: Mapping[str, str]) -> Columns:
    """Read records in memory. Their rows count from 1."""
    given = by_heading(records)
    if not given:
        raise FileError("The log has no rows.")
    layout, places = find_roles(list(given), chosen, "The log")
    used = {role: list(given.values())[place] for role, place in places.items()}
    sizes = {len(column) if hasattr(column, "__len__") else -1 for column in used.values()}
    if len(sizes) > 1 or -1 in sizes:
        raise FileError("The log's columns must be lists of one length.")
    columns = Columns("The log", "row", layout, np.arange(1, sizes.pop() + 1), {}, {})
    readers = _Readers(TextTable("", "The log", ","), layout, places)
    for role, column in used.items():
        if role in TIMES:
            columns.values[role] = _times(columns, column, readers[role]).astype(float)
        elif role == "customer":
            columns.values[role] = readers[role].at_once(_texts(column))
        else:
            columns.values[role] = _one_by_one(columns, _texts(column), readers[role])
    return readers.complete(columns)
