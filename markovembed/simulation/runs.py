"""Running replications of a path, for a length or until a precision."""

import math
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from markovembed.errors import ParameterError
from markovembed.execution.tasks import run_tasks
from markovembed.simulation.analysis import Assessment
from markovembed.simulation.batches import BATCHES, Batches, pieces_per_run
from markovembed.simulation.estimates import check_confidence
from markovembed.simulation.length import Length
from markovembed.simulation.path import Path
from markovembed.simulation.precision import Precision
from markovembed.support.checks import whole_number
from markovembed.support.notices import Kind, Notice, option
from markovembed.support.progress import task
from markovembed.support.seeds import derive_seed, resolve_seed

MAX_REPLICATIONS = 10**5
MAX_PLAIN_REPLICATIONS = 10**6
_FIRST_LOOK: float = 100_000
_USUAL_BUDGET = {"steps": 10**10, "customers": 10**9}
_MARGIN = 1.3  # on the length that a look asks for, so that the next look is usually the last
_HOPELESS_LOOKS = 1000  # a run this many times its first look has had time to settle


@dataclass(frozen=True)
class Runs:
    """The runs that are asked for. With a `precision`, `length` is that of the first look."""

    length: Length
    replications: int
    seed: int
    confidence: float = 0.95
    executor: Executor | None = None
    precision: Precision | None = None
    budget: Any = None  # the most that a run for a precision may be, if the user gave it

    @classmethod
    def of(
        cls,
        *,
        seed: int | None,
        replications: int,
        confidence: float = 0.95,
        executor: Executor | None = None,
        precision: Any = None,
        warmup: Any = None,
        most: int = MAX_REPLICATIONS,
        unit: str = "steps",
        pace: float = 1,
        **lengths: Any,
    ) -> "Runs":
        """Check a user's options.

        `unit` is that of a run for a precision alone. `pace` is the customers per unit of time.
        """
        check_confidence(confidence)
        replications = whole_number("replications", replications, most=most)
        budget = None
        if precision is not None:
            precision, first = Precision.parse(precision), _FIRST_LOOK
            if any(amount is not None for amount in lengths.values()):
                longest = Length.of(**lengths)
                unit, budget = longest.unit, longest.measured
                first = min(budget, first / pace if unit == "time" else first)
            lengths = {unit: first}
        elif all(amount is None for amount in lengths.values()):
            raise ParameterError(
                f"Say how long to run. Give {option('steps')} or {option('precision')}, or for a "
                f"network {option('customers')} or {option('time')}."
            )
        length = Length.of(warmup=warmup, **lengths)
        return cls(
            length, replications, resolve_seed(seed), confidence, executor, precision, budget
        )

    @property
    def work(self) -> float:
        """The length of all the runs together, as far as it is known."""
        return self.length.total * self.replications

    def forks(self, start: Path) -> list[Any]:
        """Return each replication of a path that has not moved."""
        numbers = range(self.replications)
        return [start.fork(derive_seed(self.seed, "replication", number)) for number in numbers]


class Outcome(NamedTuple):
    """What the runs showed, and how long they came to be."""

    found: Assessment
    batches: Batches
    length: Length
    precision_reached: bool | None
    warnings: tuple[Notice, ...]
    runs: Mapping[str, tuple[float, ...]]


def advance_all(
    paths: list[Any], length: Length, pieces: int, executor: Executor | None, *, last: bool = True
) -> Batches:
    """Run each path. One that travelled to another process replaces the one in the list."""
    size = max(1, math.ceil(paths[0].job_length / length.total))
    jobs = {
        f"replication {first + 1}": (paths[first : first + size], length, pieces, last)
        for first in range(0, len(paths), size)
    }
    results = run_tasks(_advance, jobs, executor=executor, label="Simulating").values()
    paths[:] = [path for moved, _ in results for path in moved]
    return Batches.of_runs([batches for _, batches in results])


def _advance(
    paths: list[Path], length: Length, pieces: int, last: bool
) -> tuple[list[Path], Batches]:
    parts = []
    with task("Simulating", length.total * len(paths)) as report:
        for path in paths:
            parts.append(path.run(length, pieces, report))
            if last:
                path.finish()
    return paths, Batches.of_runs(parts)


def carry_out(
    runs: Runs, paths: list[Any], names: Sequence[str], count: int = BATCHES, pieces: int = 0
) -> Outcome:
    """Run the paths and judge the named measures, by `count` batches in all and `pieces` a run."""
    pieces = pieces or pieces_per_run(runs.replications, count)
    length, rows = runs.length, list[Batches]()

    def look(longer: Length) -> Assessment:
        nonlocal length
        if runs.precision is None:
            rows[:] = [advance_all(paths, longer, pieces, runs.executor)]
            return paths[0].assess(rows[0], longer, runs.confidence, count)
        added = Length(length.unit, longer.measured - length.measured) if rows else longer
        share = math.ceil(2 * pieces * added.measured / longer.measured)
        more = advance_all(paths, added, share, runs.executor, last=False)
        length, rows[:] = longer, [rows[0].followed_by(more) if rows else more]
        return paths[0].assess(rows[0].merged(pieces), length, runs.confidence, count)

    if runs.precision is None:
        found, missed, reached, batches = look(length), list[Notice](), None, rows[0]
    else:
        found, missed = until_precise(runs, look, names, paths[0].known_stable)
        reached, batches = not missed, rows[0].merged(pieces)
    own = paths[0].by_run(batches, found)
    warnings = (*missed, *found.notices(names))
    return Outcome(found, batches, length, reached, warnings, {name: own[name] for name in names})


def until_precise(
    runs: Runs,
    look: Callable[[Length], Assessment],
    names: Sequence[Any] | None,
    known_stable: Callable[[], bool],
) -> tuple[Assessment, list[Notice]]:
    """Look at ever longer runs until the named measures, or all, meet the target; or say why not.

    Stopping at the first narrow interval would favour those that are narrow by chance. So, as in
    Stein's two stages, the look before must also have found that this length is enough.
    """
    length, target, planned, looks = runs.length, runs.precision, math.inf, []
    assert target is not None
    limit = runs.budget or _USUAL_BUDGET[length.unit]
    with task(f"Simulating to ±{target}"):
        while True:
            done, found = length.measured, look(length)
            looks.append((done, dict(zip(found.names, found.jackknife.stderr))))
            watched = names or found.names
            factor, worst = max((_factor(found, name, target), name) for name in watched)
            short, why = found.too_short(watched), None
            if factor <= 1 and not short and (planned <= done or done == limit):
                break
            planned = math.inf if short else factor * done
            why = _trouble(looks, short, known_stable)
            if done == limit or (runs.budget is None and not short and planned > 3 * limit):
                why = why or _shortfall(worst, factor, length, limit)
            if why:
                break
            wanted = done * min(max(_MARGIN * factor, 4 if short else 1.25), 10)
            wanted = min(wanted if length.unit == "time" else math.ceil(wanted), limit)
            length = replace(length, measured=wanted)
    missed = Notice(f"The precision of {target} was not reached: {why}.", Kind.INACCURATE)
    return found, [missed] * bool(why)


def _factor(found: Assessment, name: str, target: Precision) -> float:
    """Return how many times as long the run must be. No share of an unseen event can be had."""
    place = found.names.index(name)
    value, reach = found.jackknife.values[place], found.reaches[:, place].max()
    if math.isnan(value) or (target.relative and not value and not found.jackknife.stderr[place]):
        return 0.0
    factor = target.factor(value, reach)
    return factor if found.jackknife.stderr[place] else math.sqrt(factor)  # a bound falls as 1/n


def _trouble(
    looks: list[tuple[float, dict]], short: Sequence[str], known_stable: Callable[[], bool]
) -> str | None:
    """Say why a longer run would not help, if the errors are far from falling as its root."""
    if len(looks) < 4 or looks[-1][0] < _HOPELESS_LOOKS * looks[0][0]:
        return None
    (earlier, before), (done, now) = looks[-4], looks[-1]
    for name in short:
        if now[name] > 3 * before[name] > 0 and not known_stable():
            return f"the interval of {name} keeps widening, so the model may be unstable"
        if done > 30 * earlier and now[name] * done < 1.2 * before[name] * earlier:
            return f"{name} stopped changing early in the run, so the model may be absorbed"
    return None


def _shortfall(worst: str, factor: float, length: Length, limit: float) -> str:
    unit = "units of time" if length.unit == "time" else length.unit
    if factor <= 1:
        return f"{limit:,.15g} {unit}, the budget, are too few to trust the intervals"
    needed = factor * length.measured
    amount = f"about {needed:.2g} {unit}" if math.isfinite(needed) else f"endless {unit}"
    return (
        f"{worst} needs {amount}, and the budget is {limit:,.15g}. "
        f"Raise {option(length.unit)}, ask for less, or leave that measure out"
    )
