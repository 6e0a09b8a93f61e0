"""Estimators side by side over many replications."""

import itertools
import time
from collections.abc import Iterable, Iterator, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any

import numpy as np

from markovembed.errors import AccuracyError, TooLargeError, UnstableError
from markovembed.execution.first_digest import point_label
from markovembed.execution.store import StudyStore
from markovembed.modeling.model import ModelLike, asked_for
from markovembed.simulation.batches import MAX_BATCHES
from markovembed.simulation.controls.choose import Controls, choose_schemes
from markovembed.simulation.controls.exact import exact_figures
from markovembed.simulation.controls.scheme import Scheme
from markovembed.simulation.estimates import check_confidence
from markovembed.simulation.length import Length
from markovembed.simulation.runs import MAX_REPLICATIONS, advance_all
from markovembed.studies.estimator_comparison import EstimatorRow, EstimatorStudy, summarise
from markovembed.studies.runner import Experiment, Grid, Stage, run_study
from markovembed.support.atomic import PathLike
from markovembed.support.checks import chosen_names, warn_all, whole_number
from markovembed.support.commands import assignments
from markovembed.support.fingerprint import fingerprint
from markovembed.support.notices import Kind, Notice
from markovembed.support.seeds import derive_seed

_STEPS_PER_JOB = 2_500_000  # what an interruption can lose


def study_estimators(
    model: ModelLike,
    parameters: Mapping[str, Any] | None = None,
    *,
    vary: Mapping[str, Iterable[Any]] | None = None,
    estimators: str | Sequence[str] | None = None,
    measure: str | None = None,
    steps: int = 100_000,
    replications: int = 200,
    seed: int | None = None,
    warmup: int = 0,
    batches: int = 20,
    confidence: float = 0.95,
    max_states: int = 600_000,
    norm: float | str = 2,
    zero_constraints: bool = False,
    controls: Controls = None,
    degree: int | None = None,
    truncation: int | None = None,
    store: PathLike | None = None,
    executor: Executor | None = None,
) -> EstimatorStudy:
    """Run each estimator many times at each combination of the values in `vary`, and compare.

    All estimators see the same sample paths, and each replication fits its own weights.

    Parameters
    ----------
    estimators
        All that fit the model unless given. The standard one, the yardstick, is always run.
    measure
        "jobs" if the model has it, and otherwise its first, unless given.
    max_states
        Exact figures are added where the chain can be solved within this many states; 0 for none.

    The other options are those of `study` and `reduce_variance`.

    Examples
    --------
    >>> import markovembed as me
    >>> line = me.load_model("reentrant-line")
    >>> study = me.study_estimators(line, vary={"load": [0.2]}, replications=20, seed=1)
    >>> row = study.row("combined", load=0.2)
    >>> round(row.exact_value, 5), row.reduction > 400
    (0.47592, True)
    """
    replications = whole_number("replications", replications, 3, MAX_REPLICATIONS)
    length = Length.of(steps=steps, warmup=warmup)
    batches = whole_number("batches", batches, 5, MAX_BATCHES)
    max_states = whole_number("max_states", max_states, 0)
    check_confidence(confidence)
    model, (measure,) = asked_for(model, [measure])
    grid = Grid.of(model, parameters, vary)
    options: dict[str, Any] = {"norm": norm, "zero_constraints": zero_constraints}
    options.update(controls=controls, degree=degree, truncation=truncation)
    steps = length.measured
    chosen = {**options, "measures": [measure] if measure else []}
    schemes = [choose_schemes(grid.model, d, estimators, steps, **chosen) for d in grid.designs]
    if measure is None:
        names = schemes[0]["standard"].names
        measure = "jobs" if "jobs" in names else names[0]
    for scheme in itertools.chain.from_iterable(map(dict.values, schemes)):
        chosen_names("measure", measure, scheme.names)
    sizes = (length, replications, batches, confidence, max_states)
    result = run_study(_Estimators(grid, schemes, options, measure, *sizes), seed, store, executor)
    warn_all(result.warnings)
    return result


@dataclass
class _Estimators(Experiment[EstimatorStudy]):
    """Blocks of replications of each estimator, then each point's exact figures."""

    kind = "estimators"
    schemes: list[dict[str, Scheme]]
    options: dict[str, Any]
    measure: str
    length: Length
    replications: int
    batches: int
    confidence: float
    max_states: int

    def __post_init__(self) -> None:
        self._labels = [point_label(self.grid.model.at(d).values) for d in self.grid.designs]
        size, count = max(1, min(25, _STEPS_PER_JOB // self.length.measured)), self.replications
        self._blocks = [range(r, min(r + size, count)) for r in range(0, count, size)]

    def settings(self) -> dict[str, Any]:
        controls, plain = self.options["controls"], ("measure", "batches", "confidence")
        return {
            **self.options,
            "norm": str(self.options["norm"]),
            "controls": controls and fingerprint(controls),
            **{name: getattr(self, name) for name in plain},
            "steps": self.length.measured,
            "warmup": self.length.warmup,
        }

    def stages(self, done: StudyStore) -> Iterator[Stage]:
        jobs, asked = {}, (self.length, self.batches, self.measure, self.confidence)
        for label, schemes in zip(self._labels, self.schemes):
            for block, (name, scheme) in itertools.product(self._blocks, schemes.items()):
                seeds = [derive_seed(done.seed, label, r) for r in block]
                jobs[f"{label} {name} {block}"] = (scheme, *asked, seeds)
        yield Stage("Replicating", _replicate, jobs)
        relaxations = [schemes["standard"].relaxation for schemes in self.schemes]
        for place in np.argsort(relaxations, kind="stable").tolist():
            key, design = self._exact_key(place), self.grid.designs[place]
            job = (self.grid.model, design, self.schemes[place], self.measure, self.max_states)
            yield Stage("Solving", _exact, {key: job})
            if done[key] is None and relaxations[place]:
                break  # a network under a heavier load would need still more states

    def _exact_key(self, place: int) -> str:
        return f"{self._labels[place]} exact {list(self.schemes[place])} {self.max_states}"

    def result(self, done: StudyStore) -> EstimatorStudy:
        model, rows = self.grid.model, []
        for place, (point, label) in enumerate(zip(self.grid.points, self._labels)):
            samples = {
                name: np.concatenate([done[f"{label} {name} {block}"] for block in self._blocks])
                for name in self.schemes[place]
            }
            exact = done.get(self._exact_key(place))
            rows += summarise(point, samples, exact, self.length.measured, self.confidence)
        unproved = (w for design in self.grid.designs for w in model.at(design).warnings)
        warnings = (*dict.fromkeys(unproved), *_too_short(rows))
        sizes = (self.length.measured, self.replications, self.confidence)
        return EstimatorStudy(model.name, tuple(rows), done.seed, warnings, self.measure, *sizes)


def _too_short(rows: Iterable[EstimatorRow]) -> list[Notice]:
    """Name the points at which most runs were too short."""
    short: dict[str, list[str]] = {}
    for row in rows:
        if row.too_short > 0.5:
            short.setdefault(" ".join(assignments(row.point)), []).append(row.estimator)
    places = [f"{', '.join(names)}{place and ' at '}{place}" for place, names in short.items()]
    text = f"Runs this long are too short for honest intervals: {'; '.join(places[:8])}."
    return [Notice(text, Kind.SHORT_RUN)] if short else []


def _replicate(
    scheme: Scheme, length: Length, count: int, measure: str, confidence: float, seeds: list[int]
) -> list[list[float]]:
    """Return each run's value, interval, whether it was too short, and processor time."""
    first, pieces, rows = scheme.path(), scheme.pieces(length.measured, 1, count), []
    first.fork(0).advance(np.ones(1, dtype=np.int64))  # compiling is not part of the cost
    for seed in seeds:
        start = time.thread_time()
        batches = advance_all([first.fork(seed)], length, pieces, None)
        found = first.assess(batches, length, confidence, count)
        seconds = time.thread_time() - start
        estimate = found.estimates[measure]
        rows.append([estimate.value, *estimate.interval, bool(found.too_short([measure])), seconds])
    return rows


def _exact(
    model: Any, design: Mapping[str, Any], schemes: dict[str, Scheme], measure: str, max_states: int
) -> dict[str, Any] | None:
    """Return the exact value and each estimator's variance constant, if they are within reach."""
    if not max_states:
        return None
    try:
        figures = exact_figures(model, design, schemes, max_states)
    except (AccuracyError, TooLargeError, UnstableError):
        return None
    constants = {name: own[measure] for name, own in figures.constants.items()}
    return {"value": figures.values[measure], "error": figures.error, "constants": constants}
