"""Results as tables: for the terminal, a notebook, a spreadsheet and pandas."""

import csv
import html
import io
import math
import numbers
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import Any, Generic, TypeVar

from markovembed.errors import MarkovEmbedError
from markovembed.support.atomic import PathLike, write_text
from markovembed.support.checks import require_known

Measure = TypeVar("Measure")
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def format_cell(cell: object, digits: int = 9) -> str:
    """Write one cell for people. Control characters in text are shown, not obeyed."""
    if cell is None:
        return ""
    if isinstance(cell, float):
        return f"{cell + 0.0:.{digits}g}"
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in str(cell))


def as_json(value: Any) -> Any:
    """Return a value in the types that JSON has, which include neither infinity nor NaN.

    >>> as_json({1: (0.5, float("inf"))})
    {'1': [0.5, None]}
    """
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): as_json(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [as_json(item) for item in value]
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if isinstance(value, int | None) else str(value)


def _spreadsheet_cell(cell: object) -> object:
    if isinstance(cell, str) and cell.startswith(_FORMULA_STARTS):
        return f"'{cell}"
    return cell


@dataclass(frozen=True)
class Table:
    """Rows of plain values under named columns. None is an empty cell.

    >>> print(Table(["measure", "value"], [["jobs", 1.5]], notes=["4 states."]).to_text())
    measure  value
    -------  -----
    jobs       1.5
    <BLANKLINE>
    4 states.
    """

    columns: Sequence[str]
    rows: Sequence[Sequence[Any]]
    title: str = ""
    notes: Sequence[str] = ()
    digits: int = 9

    @classmethod
    def from_records(cls, records: Iterable[Mapping[str, Any]], **options: Any) -> "Table":
        """Build a table from one mapping per row, leaving out columns that are always empty."""
        rows = list(records)
        names = dict.fromkeys(name for row in rows for name in row)
        columns = [name for name in names if any(row.get(name) is not None for row in rows)]
        return cls(columns, [[row.get(name) for name in columns] for row in rows], **options)

    def cells(self) -> list[list[str]]:
        """Return every cell as the text that people see."""
        return [[format_cell(cell, self.digits) for cell in row] for row in self.rows]

    def to_text(self) -> str:
        """Return the table aligned for a terminal."""
        import tabulate  # slow to load, and --help needs none

        numeric = (
            any(isinstance(row[i], numbers.Number) for row in self.rows)
            for i in range(len(self.columns))
        )
        rule, gap = tabulate.Line("", "-", "  ", ""), tabulate.DataRow("", "  ", "")
        body = tabulate.tabulate(  # the headings as a row, since it pads those that it is given
            [list(map(format_cell, self.columns)), tabulate.SEPARATING_LINE, *self.cells()],
            tablefmt=tabulate.TableFormat(None, rule, None, None, gap, gap, 0, None),
            colalign=["right" if right else "left" for right in numeric],
            disable_numparse=True,
        )
        notes = "\n".join(format_cell(note) for note in self.notes)
        return "\n\n".join(filter(None, [format_cell(self.title), body, notes]))

    def to_html(self) -> str:
        """Return the table as HTML, with all text escaped."""

        def line(tag: str, cells: Iterable[str]) -> str:
            return f"<tr>{''.join(f'<{tag}>{html.escape(cell)}</{tag}>' for cell in cells)}</tr>"

        title = f"<p><strong>{html.escape(self.title)}</strong></p>" if self.title else ""
        body = "".join(line("td", row) for row in self.cells())
        notes = "".join(f"<p>{html.escape(note)}</p>" for note in self.notes)
        head = line("th", self.columns)
        return f"{title}<table><thead>{head}</thead><tbody>{body}</tbody></table>{notes}"

    def to_csv(self) -> str:
        """Return the table as CSV at full precision. Text never becomes a spreadsheet formula."""
        text = io.StringIO()
        rows = [self.columns, *self.rows]
        csv.writer(text).writerows([_spreadsheet_cell(cell) for cell in row] for row in rows)
        return text.getvalue()


class Tabular:
    """What every result can do, given its `table` and `contents`."""

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if "__repr__" not in vars(cls):  # set on the class itself, or a dataclass writes its own
            cls.__repr__ = cls.__repr__  # type: ignore[method-assign]

    def table(self) -> Table:
        """Return the result as a table."""
        raise NotImplementedError

    def contents(self) -> dict[str, Any]:
        """Return what `to_dict` holds, before it is made fit for JSON: the fields, unless told."""
        return asdict(self)  # type: ignore[call-overload]

    def to_dict(self) -> dict[str, Any]:
        """Return the result as the object that `--json` prints. None stands for NaN or infinity."""
        return as_json(self.contents())

    def to_pandas(self) -> Any:
        """Return the table as a pandas DataFrame."""
        try:
            import pandas
        except ImportError:
            raise MarkovEmbedError("to_pandas needs pandas: pip install pandas") from None
        table = self.table()
        return pandas.DataFrame([list(row) for row in table.rows], columns=list(table.columns))

    def save_csv(self, path: PathLike) -> None:
        """Write the table to a CSV file."""
        write_text(path, self.table().to_csv())

    def __str__(self) -> str:
        return self.table().to_text()

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return self.table().to_html()


def measure_key(name: str, keys: Collection[str]) -> str:
    """Return a measure's key among those of a result. That of a tail or of a sum has no spaces."""
    if isinstance(name, str) and name not in keys and {*name} & {*"(+-*/"}:
        name = "".join(name.split())
    require_known("measure", name, keys)
    return name


class ByMeasure(Generic[Measure]):
    """A result that is indexed by the names of its measures, and iterates over them."""

    measures: Mapping[str, Measure]

    def __getitem__(self, name: str) -> Measure:
        return self.measures[measure_key(name, self.measures)]

    def __iter__(self) -> Iterator[str]:
        return iter(self.measures)
