"""Exact and simulated measures over a grid of one or two parameters."""

import dataclasses
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from concurrent.futures import Executor
from contextlib import nullcontext
from dataclasses import dataclass, field
from typing import Any

from markovembed import errors
from markovembed.errors import ParameterError
from markovembed.exact.kept import Kept
from markovembed.exact.solve import solve_point
from markovembed.exact.space import MAX_STATES
from markovembed.exact.truncation import Budget
from markovembed.execution.store import StudyStore
from markovembed.modeling.model import Model, ModelLike, as_model, with_measures
from markovembed.modeling.parameters import UNLIMITED
from markovembed.simulation.batches import INDEPENDENT_RUNS
from markovembed.simulation.over_time.simulate import simulate_over_time
from markovembed.simulation.runs import MAX_PLAIN_REPLICATIONS, Runs
from markovembed.simulation.steps.simulate import simulate_point
from markovembed.studies.runner import Experiment, Grid, Stage, run_study
from markovembed.studies.sweep_result import Sweep
from markovembed.support.atomic import PathLike
from markovembed.support.checks import chosen_names, warn_all, whole_number
from markovembed.support.grids import MOST_POINTS
from markovembed.support.notices import option
from markovembed.support.numerals import show_value
from markovembed.support.seeds import derive_seed

_REFUSALS = (errors.UnstableError, errors.TooLargeError, errors.AccuracyError)
_WARNINGS_SHOWN = 5


class SweepInterrupted(KeyboardInterrupt):
    """Ctrl-C during a sweep. `result` holds the points that were finished."""

    def __init__(self, result: Sweep) -> None:
        super().__init__()
        self.result = result


@dataclass(frozen=True)
class _Work:
    """What is done at each point."""

    exact: bool
    gradient: tuple[str, ...]
    horizon: int | None
    max_states: int
    run: Runs | None  # each point has its own seed
    points: int
    kept: Kept = field(default_factory=Kept)


def sweep(
    model: ModelLike,
    parameters: Mapping[str, Any] | None = None,
    *,
    vary: Mapping[str, Any],
    measures: str | Iterable[str] | None = None,
    exact: bool = True,
    gradient: bool | str | Iterable[str] = False,
    over: str | Iterable[str] | None = None,
    horizon: int | None = None,
    at: float | None = None,
    during: float | None = None,
    start: Mapping[str, Any] | None = None,
    until: str | None = None,
    steps: int | None = None,
    replications: int = 1,
    warmup: int | None = None,
    seed: int | None = None,
    max_states: int = MAX_STATES,
    store: PathLike | None = None,
    executor: Executor | None = None,
    property: str | Iterable[str] | None = None,
    properties: Any = None,
) -> Sweep:
    """Solve a model, and simulate it if `steps` is given, at every point of a grid.

    Each exact value is what `solve` gives, by a formula or a chain. A point that is unstable, too
    large or without either is left empty, with a warning.

    Parameters
    ----------
    vary
        One or two parameters, each with a list of values or a range such as "1:5:0.25".
    exact
        False only simulates.
    gradient, over
        Also give exact derivatives: with True in the varied parameters, or in those named.
    horizon
        Average over this many steps from the start. `steps` is then spent on runs of that length,
        at least ten.
    at, during, start, until
        As for `solve`, with one time. Give `replications`, and no `steps`, to simulate as well.
    store
        A file that keeps each finished point, so that the same call resumes.

    The other options are those of `solve` and `simulate`.
    property, properties
        For a PRISM model: the texts and the files of its measures, as in `Model.with_properties`.

    Examples
    --------
    >>> import markovembed as me
    >>> curve = me.sweep(me.load_model("geo-geo"), vary={"C": "1:3:1"})
    >>> curve.exact("blocking").round(4).tolist()
    [0.3245, 0.1905, 0.1333]
    """
    if property or properties:
        model = as_model(model).with_properties(property, properties)
    model, shown = with_measures(as_model(model).asked_about(at, during, start, until), measures)
    if model.when is not None and not model.when.is_long_run:
        model.when.require_one_time("A sweep")
        if (steps, warmup, horizon) != (None, None, None):
            raise ParameterError(f"Runs from the start take only {option('replications')}.")
        steps = None if replications == 1 else 1  # a run is the unit of length
    grid = Grid.of(model, parameters, vary, MOST_POINTS)
    if not 1 <= (count := len(grid.points[0])) <= 2:
        raise ParameterError(
            f"A sweep varies one or two parameters, as C=1:5:0.25 does, not {count}."
        )
    if not exact and (steps is None or gradient or over):
        raise ParameterError("Without exact values a sweep needs steps, and has no gradient.")
    horizon = None if horizon is None else whole_number("horizon", horizon)
    run = None if steps is None else _run_settings(steps, replications, warmup, horizon)
    names, most = _differentiated(grid, gradient, over), whole_number("max_states", max_states)
    work = _Work(exact, names, horizon, most, run, len(grid.points))
    result = run_study(_Sweeping(grid, work, shown), seed, store, executor)
    if not any("exact" in point or "simulated" in point for point in result.points):
        first = result.points[0]
        raise getattr(errors, first["refusal"])(first["refused"])
    warn_all(result.warnings)
    return result


def _differentiated(grid: Grid, gradient: Any, over: Any) -> tuple[str, ...]:
    if over is None and isinstance(gradient, Iterable):
        gradient, over = False, gradient
    model, varied = grid.model, grid.points[0]
    possible = [name for name in model.parameters if name not in model.fixed]
    usual = [name for name in varied if gradient and name in possible]
    names = chosen_names("real or integer parameter", over, possible, usual)
    values = model.at(grid.designs[0]).values
    if unlimited := [name for name in names if name not in varied and values[name] == UNLIMITED]:
        raise ParameterError(f"{unlimited[0]} is unlimited, so there is no derivative in it.")
    return names


@dataclass
class _Sweeping(Experiment[Sweep]):
    """One job at each point. Those of one cell come together, and then those on its faces."""

    kind = "sweep"
    work: _Work
    measures: tuple[str, ...]

    def __post_init__(self) -> None:
        points = self.grid.points
        self._keys = [", ".join(f"{k}={show_value(v)}" for k, v in p.items()) for p in points]
        values = self.grid.model.at(self.grid.designs[0]).values
        self._fixed = {name: value for name, value in values.items() if name not in points[0]}

    def settings(self) -> dict[str, Any]:
        work = self.work
        return {
            **{name: show_value(value) for name, value in self._fixed.items()},
            **{key: getattr(work, key) for key in ("exact", "gradient", "horizon", "max_states")},
            "steps": work.run and work.run.length.measured,
            "replications": work.run and work.run.replications,
            "warmup": work.run and work.run.length.warmup,
        }

    def stages(self, done: StudyStore) -> Iterator[Stage]:
        model, work = self.grid.model, self.work
        points = self.grid.points
        faces = [_cell_of(model, point, closed=False) for point in points]
        cells = [_cell_of(model, point, closed=True) for point in points]
        counts, turns = Counter(faces), {cell: k for k, cell in enumerate(dict.fromkeys(cells))}
        jobs = {}
        for k in sorted(range(len(points)), key=lambda k: (turns[cells[k]], faces[k] != cells[k])):
            key, design = self._keys[k], self.grid.designs[k]
            jobs[key] = (model, design, work, derive_seed(done.seed, key), counts[faces[k]] > 1)
        yield Stage("Sweeping", _evaluate, jobs, short_in_turn=work.run is None)

    def result(self, done: StudyStore) -> Sweep:
        points, run = self.grid.points, self.work.run
        rows = {key: done.get(key, {}) for key in self._keys}
        return Sweep(
            self.grid.model,
            self._fixed,
            {name: tuple(dict.fromkeys(point[name] for point in points)) for name in points[0]},
            self.measures,
            tuple({"parameters": point, **rows[key]} for point, key in zip(points, self._keys)),
            self.work.horizon,
            run.length.measured * run.replications if run else None,
            done.seed if run else None,
            _warnings(rows),
            self.work.gradient,
        )

    def interrupted(self, done: StudyStore) -> None:
        raise SweepInterrupted(self.result(done)) from None


def _cell_of(model: Model, point: Mapping[str, Any], closed: bool) -> tuple[Any, ...]:
    """Return the integers around a point, and its other values. A `closed` cell has its faces."""

    def reach(name: str, value: Any) -> Any:
        kind: Any = model.parameters[name]
        if name not in model.integers or value == UNLIMITED:
            return value
        side = 1 if value < kind.domain.high else -(value > kind.domain.low)
        return kind.domain.stencil(value, 2, side * closed)

    return tuple(reach(name, value) for name, value in point.items())


def _run_settings(steps: int, replications: int, warmup: int | None, horizon: int | None) -> Runs:
    if horizon is not None:
        if warmup:
            raise ParameterError("A horizon counts from the start, so it cannot have a warm-up.")
        total = whole_number("steps", steps) * whole_number("replications", replications)
        steps, replications, warmup = horizon, max(INDEPENDENT_RUNS, total // horizon), 0
    most = MAX_PLAIN_REPLICATIONS
    return Runs.of(steps=steps, replications=replications, warmup=warmup, seed=0, most=most)


def _evaluate(
    model: Model, values: Mapping[str, Any], work: _Work, seed: int, shares_cell: bool
) -> dict[str, Any]:
    point = model.at(values)
    row: dict[str, Any] = {"warnings": []}
    # A network has no user's step to be at fault, so its ModelError says that it has no chain.
    refusals = (*_REFUSALS, errors.ModelError) if model.is_design else _REFUSALS

    def solve() -> Any:
        options: Any = {"horizon": work.horizon, "budget": Budget(work.max_states)}
        options["states"] = work.max_states != MAX_STATES  # as in `solve`
        with work.kept.keeping() if shares_cell or work.gradient else nullcontext():
            try:
                return solve_point(point, gradient=work.gradient, **options)
            except errors.GradientError as error:
                row["warnings"].append(str(error))
                return solve_point(point, **options)

    def simulate() -> Any:
        run: Any = work.run
        if model.when is not None and not model.when.is_long_run:
            return simulate_over_time(model, values, None, replications=run.replications, seed=seed)
        run = dataclasses.replace(run, seed=seed)
        return simulate_point(point, run, job_steps=run.work * work.points)

    ways = {"exact": work.exact and solve, "simulated": work.run and simulate}
    for kind, way in ways.items():
        try:
            if way:
                result = way()
                row[kind] = result.contents()["measures"]
                row["warnings"] += result.warnings
        except refusals as error:
            row.update(refused=str(error), refusal=type(error).__name__)
    return row


def _warnings(rows: Mapping[str, Mapping[str, Any]]) -> tuple[str, ...]:
    """Say each thing once, with the first place where it holds, and refusals before the rest."""
    places: dict[str, list[str]] = {}
    for key, row in rows.items():
        if "refused" in row:
            places.setdefault(row["refusal"], [row["refused"]]).append(key)
    for key, row in rows.items():
        for message in row.get("warnings", ()):
            gist = "".join(c for c in message.partition(" (")[0] if c.isalpha())
            places.setdefault(gist, [message]).append(key)
    messages = [
        f"At {first}{f' and {len(others):,} more' if others else ''}: {message}"
        for message, first, *others in places.values()
    ]
    if len(messages) > _WARNINGS_SHOWN:
        messages[_WARNINGS_SHOWN:] = ["There are more warnings; the JSON lists them by point."]
    return tuple(messages)
