"""The whole distribution of a measure, as a table of its tails: exact, simulated or both."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, cast

import numpy as np

from markovembed.errors import ModelError, ParameterError
from markovembed.exact.averages import Floats
from markovembed.exact.distributions import Discrete
from markovembed.modeling.asked import QUANTILE, TAIL, Asked, without_spaces
from markovembed.modeling.model import Model
from markovembed.support.notices import option
from markovembed.support.tables import ByMeasure, Table, Tabular

# Gives a result that has these measures, by solving or by simulating.
Method = Callable[[list[str]], Any]

ROWS = 60  # where each row is a measure of its own
_LEFT_OUT_OF_TIMES, _LEFT_OUT_OF_COUNTS = 1e-3, 1e-9


@dataclass(frozen=True, eq=False)
class DistributionTable(ByMeasure[Any], Tabular):
    """The distribution of the measure `name`. Indexing it gives the measures of its `result`.

    Attributes
    ----------
    values
        Values of the count, or times, in rising order.
    tails, probabilities
        The exact chance of more than each value, and that of more than the one before and up to
        this one. None where there is no exact answer.
    estimates
        An `Estimate` of each tail, or None if nothing was simulated.
    result
        The solution or the simulation behind the table.
    """

    name: str
    title: str
    is_time: bool
    values: Floats
    tails: Floats | None
    probabilities: Floats | None
    result: Any
    measures: Mapping[str, Any]
    warnings: tuple[str, ...]
    estimates: Sequence[Any] | None = None

    @property
    def runs(self) -> Mapping[str, Any]:
        """Each replication's own tails and measures, if they were simulated."""
        return getattr(self.result, "runs", {})

    @property
    def simulated_probabilities(self) -> Floats | None:
        """What `probabilities` are to `tails`, for the estimates."""
        if self.estimates is None:
            return None
        return between_tails(np.array([each.value for each in self.estimates]))

    def _columns(self) -> dict[str, Any]:
        is_whole = not self.is_time and not (self.values % 1).any()
        columns = {"value": self.values.astype(int) if is_whole else self.values}
        if self.tails is not None:
            columns |= {"probability": np.asarray(self.probabilities), "tail": self.tails}
        if self.estimates is not None:
            tails, lows, highs = np.array([(e.value, *e.interval) for e in self.estimates]).T
            columns["simulated probability"] = between_tails(tails)
            columns |= {"simulated tail": tails, "low": lows.clip(0, 1), "high": highs.clip(0, 1)}
        return {heading: column.tolist() for heading, column in columns.items()}

    def contents(self) -> dict[str, Any]:
        columns = {heading.replace(" ", "_"): cells for heading, cells in self._columns().items()}
        return self.result.contents() | {
            "measures": {name: measure.to_dict() for name, measure in self.measures.items()},
            "distribution": {"measure": self.name, **columns},
            "warnings": list(self.warnings),
        }

    def table(self) -> Table:
        columns = self._columns()
        notes = [
            f"A tail is the chance that {self.name} exceeds the value. A probability is the chance "
            "that it exceeds the value before, and not this one.",
            *(f"{name}: {measure.value:.9g}." for name, measure in self.measures.items()),
            *self.result.table().notes,
        ]
        rows, digits = list(zip(*columns.values())), 9 if self.estimates is None else 6
        return Table([self.name, *list(columns)[1:]], rows, self.title, notes, digits)


def between_tails(tails: Floats) -> Floats:
    """Return the chance up to the first value, and then that between each two."""
    return -np.diff(tails, prepend=1).clip(max=0) + 0.0


def checked_law(model: Model, name: Any) -> str:
    """Return the model's own name for a measure that has a distribution, or refuse it."""
    if not isinstance(name, str):
        raise ParameterError(
            f'distribution takes the name of one measure, as "jobs", not {name!r}.'
        )
    [key] = tail_keys(name, np.zeros(1))
    try:
        return cast(Asked, model.read_measure(key)).of
    except ParameterError as error:
        raise ParameterError(str(error).replace(key, option("distribution"))) from None


def quantile_key(name: str, level: float) -> str:
    """Return the key of a quantile."""
    return without_spaces(f"{QUANTILE}({name},{level!r})")


def tail_keys(name: str, values: Floats) -> list[str]:
    """Return the key of the tail at each value."""
    return [without_spaces(f"{TAIL}({name},{value:.12g})") for value in values]


def round_values(low: float, high: float, whole: bool, rows: int = ROWS) -> Floats:
    """Return at most about so many evenly spaced round numbers that span a range.

    >>> round_values(0, 0.9, whole=False, rows=5).tolist()
    [0.0, 0.2, 0.4, 0.6, 0.8, 1.0]
    """
    if not math.isfinite(high - low):
        raise ModelError("The distribution is undefined here, or has no end.")
    least = max((high - low) / rows, float(whole))
    if not least:
        return np.array([low])
    unit = 10.0 ** math.floor(math.log10(least))
    step = next(unit * factor for factor in (1, 2, 5, 10) if unit * factor >= least)
    multiples = range(math.floor(low / step), math.ceil(high / step) + 1)
    return np.array([float(f"{k * step:.12g}") for k in multiples])


def _end_of_count(name: str, solving: Method) -> float:
    """Return a value that a count hardly ever exceeds, where only its tails are to be had."""
    high = 8.0
    while solving(keys := tail_keys(name, np.array([high])))[keys[0]].value > _LEFT_OUT_OF_COUNTS:
        high *= 2
    return high


def exact_table(
    model: Model, name: str, solving: Method, measures: Sequence[str] = ()
) -> DistributionTable:
    """Tabulate a distribution. One that has no end is shown until little is left beyond."""
    name = checked_law(model, name)
    is_time = name in model.times
    last = quantile_key(name, 1 - (_LEFT_OUT_OF_TIMES if is_time else _LEFT_OUT_OF_COUNTS))
    if not is_time and (model.schedule or (model.when and not model.when.is_long_run)):
        law, high = None, _end_of_count(name, solving)
    else:
        solution = solving([last, *measures])
        law, high = solution.laws.get(name), solution[last].value
    if isinstance(law, Discrete):
        kept = law.values <= (math.inf if solution[last].truncation_error is None else high)
        values, tails, chances = law.values[kept], law.tails[kept], law.chances[kept]
    else:
        values = round_values(0, high, not is_time, ROWS if is_time else 4 * ROWS)
        if law is None:
            solution = solving([*(keys := tail_keys(name, values)), *measures])
            tails = np.array([solution[key].value for key in keys])
        else:
            tails = np.array([law.tail(value) for value in values])
        end = np.count_nonzero(tails > _LEFT_OUT_OF_COUNTS) + 1
        values, tails, chances = values[:end], tails[:end], between_tails(tails)[:end]
    shown = {key: solution[key] for key in measures if key in solution.measures}
    about = (name, str(solution.point), is_time)
    return DistributionTable(*about, values, tails, chances, solution, shown, solution.warnings)
