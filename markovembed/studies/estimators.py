"""Estimators side by side over many replications."""

import itertools
from collections.abc import Iterable, Iterator, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from markovembed.errors import (
    AccuracyError,
    ModelError,
    ParameterError,
    TooLargeError,
    UnstableError,
)
from markovembed.execution.first_digest import point_label
from markovembed.execution.store import StudyStore
from markovembed.modeling.model import Model, ModelLike, as_model, asked_for
from markovembed.modeling.when import REACHED, TIME_UNTIL, When
from markovembed.simulation.batches import MAX_BATCHES
from markovembed.simulation.controls.choose import Controls, choose_scheme, choose_schemes
from markovembed.simulation.controls.scheme import ESTIMATORS, Scheme
from markovembed.simulation.estimates import check_confidence
from markovembed.simulation.length import Length
from markovembed.simulation.runs import MAX_REPLICATIONS
from markovembed.simulation.versus import Design, designs_of
from markovembed.studies.estimator_comparison import EstimatorRow, EstimatorStudy, summarise
from markovembed.studies.runner import Experiment, Grid, Stage, run_study
from markovembed.studies.trials import INDEPENDENT, RARE, ByCalls, OnScheme, Question
from markovembed.support.atomic import PathLike
from markovembed.support.checks import chosen_names, require_known, warn_all, whole_number
from markovembed.support.commands import assignments
from markovembed.support.fingerprint import fingerprint
from markovembed.support.notices import Kind, Notice, option
from markovembed.support.seeds import derive_seed

_STEPS_PER_JOB = 2_500_000  # what an interruption can lose
_USUAL_STEPS = 100_000
_SAVED_EARLIER = "The {} runs are those that an earlier version saved, with its own controls."


def study_estimators(
    model: ModelLike,
    parameters: Mapping[str, Any] | None = None,
    *,
    vary: Mapping[str, Iterable[Any]] | None = None,
    estimators: str | Sequence[str] | None = None,
    measure: str | None = None,
    steps: int = _USUAL_STEPS,
    customers: int | None = None,
    time: float | None = None,
    at: float | None = None,
    until: str | None = None,
    versus: Any = None,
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
    importance: Any = None,
    store: PathLike | None = None,
    executor: Executor | None = None,
) -> EstimatorStudy:
    """Run each estimator many times at each combination of the values in `vary`, and compare.

    All estimators see the same sample paths, and each replication fits its own weights. It is
    charged for any pilot.

    Parameters
    ----------
    estimators
        All that fit the model unless given. The standard one, the yardstick, is always run.
        "rare" is run if it is named, or with both `until` and `at`.
    customers, time
        The length of each run, to compare event simulations in place of steps.
    at, until
        As for `simulate`, with one time. A standard run is then 1,000 runs from the start, and a
        rare one takes `steps`.
    versus
        One other design. The estimators are then of the difference, on common random numbers, and
        the yardstick is "independent" runs.
    measure
        "jobs" if the model has it, and otherwise its first, unless given.
    max_states
        Exact figures are added where the chain can be solved within this many states; 0 for none.

    The other options are those of `study` and `simulate`.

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
    by_events = customers is not None or time is not None
    length = Length.of(
        steps=None if by_events and steps == _USUAL_STEPS else steps,
        **dict[str, Any](customers=customers, time=time, warmup=warmup),
    )
    batches = whole_number("batches", batches, 5, MAX_BATCHES)
    max_states = whole_number("max_states", max_states, 0)
    check_confidence(confidence)
    when = When.of(at, until=until)
    if when is not None and when.is_curve:
        raise ParameterError(f"A study is of one time. Give {option('at')} one number.")
    if until is None:
        model, (measure,) = asked_for(model, [measure])
    grid = Grid.of(model, parameters, vary)
    measure = measure or _usual_measure(as_model(grid.model), at, until)
    options: dict[str, Any] = {"norm": norm, "zero_constraints": zero_constraints}
    options.update(controls=controls, degree=degree, truncation=truncation)
    names = [estimators] if isinstance(estimators, str) else estimators
    questions = [
        Question(_designs(grid.model, design, versus), measure, length, confidence, at, until)
        for design in grid.designs
    ]
    trials = [_trials(question, names, batches, options, importance) for question in questions]
    further = dict[str, Any](at=at, until=until, importance=importance, versus=versus)
    options |= {name: fingerprint(value) for name, value in further.items() if value is not None}
    experiment = _Estimators(grid, questions, trials, options, replications, batches, max_states)
    result = run_study(experiment, seed, store, executor)
    warn_all(result.warnings)
    return result


def _usual_measure(model: Model, at: Any, until: str | None) -> str:
    if until is not None:
        return TIME_UNTIL if at is None else REACHED
    return "jobs" if "jobs" in model.measure_names else model.measure_names[0]


def _designs(model: Any, parameters: Mapping[str, Any], versus: Any) -> list[Design]:
    if versus is None:
        return [Design("", model, parameters)]
    if len(designs := designs_of(model, parameters, versus)) > 2:
        raise ParameterError(f"A study is of one difference. Give {option('versus')} one design.")
    return designs


def _trials(
    question: Question, names: Sequence[str] | None, batches: int, options: dict, importance: Any
) -> dict[str, OnScheme | ByCalls]:
    """Return the way to run each estimator. The first is the yardstick."""
    (_, model, parameters), *others = question.designs
    is_timed, is_mission = question.is_timed, None not in (question.at, question.until)
    is_rare = importance is not None or (is_mission if names is None else RARE in names)
    rare = ByCalls(question, RARE, {"importance": importance} if importance else {})
    rest = names and [name for name in names if name not in (RARE, INDEPENDENT)]
    steps = question.length.measured
    trials: dict[str, OnScheme | ByCalls]
    if others or is_timed or question.length.unit != "steps" or as_model(model).beyond_rewards:
        given = {name: value for name, value in options.items() if value and name != "norm"}
        given |= {} if str(options["norm"]) == "2" else {"norm": options["norm"]}
        rest = ["combined"] * (not is_timed) if rest is None else rest
        trials = {name: ByCalls(question, name, {}) for name in [INDEPENDENT] * len(others)}
        for name in ["standard", *rest]:
            require_known("estimator", name, ESTIMATORS)
            trials[name] = ByCalls(question, name, {} if name == "standard" else given)
    else:
        chosen = {**options, "measures": [question.measure]}
        trials = {}
        for name, scheme in choose_schemes(model, parameters, rest, steps, **chosen).items():
            chosen_names("measure", question.measure, scheme.names)
            choose = partial(choose_scheme, model, parameters, name, steps, **chosen)
            trials[name] = OnScheme(question, scheme, batches, choose)
    return trials | ({RARE: rare} if is_rare else {})


@dataclass
class _Estimators(Experiment[EstimatorStudy]):
    """Blocks of replications of each estimator, then each point's exact figures."""

    kind = "estimators"
    questions: list[Question]
    trials: list[dict[str, OnScheme | ByCalls]]
    options: dict[str, Any]
    replications: int
    batches: int
    max_states: int

    def __post_init__(self) -> None:
        self._asked, model = self.questions[0], as_model(self.grid.model)
        self._labels = [point_label(model.at(design).values) for design in self.grid.designs]
        size = max(1, min(25, int(_STEPS_PER_JOB // self._asked.length.measured)))
        count = self.replications
        self._blocks = [range(r, min(r + size, count)) for r in range(0, count, size)]

    def settings(self) -> dict[str, Any]:
        controls, asked = self.options["controls"], self._asked
        return {
            **self.options,
            "norm": str(self.options["norm"]),
            "controls": controls and fingerprint(controls),
            **dict(measure=asked.measure, batches=self.batches, confidence=asked.confidence),
            asked.length.unit: asked.length.measured,
            "warmup": asked.length.warmup,
        }

    def _keys(self, place: int, name: str) -> list[str]:
        return [f"{self._labels[place]} {name} {block}" for block in self._blocks]

    def _own_keys(self, place: int, name: str) -> list[str]:
        """Release 0.1.0 had no pilot and no fluid by slopes. Its runs must not mix with those."""
        scheme = self._schemes(place).get(name)
        is_revised = scheme is not None and (scheme.choice or not scheme.is_by_drifts)
        return self._keys(place, f"{name} revised" if is_revised else name)

    def _saved_earlier(self, done: StudyStore, place: int, name: str) -> list[Any]:
        """Return the runs that 0.1.0 saved in place of these, if it saved them all."""
        keys = self._keys(place, name)
        saved = [done.superseded(key) for key in keys if keys != self._own_keys(place, name)]
        return saved if all(saved) else []

    def _schemes(self, place: int) -> dict[str, Scheme]:
        trials = self.trials[place].items()
        return {name: trial.scheme for name, trial in trials if isinstance(trial, OnScheme)}

    def stages(self, done: StudyStore) -> Iterator[Stage]:
        jobs = {}
        for place, (label, trials) in enumerate(zip(self._labels, self.trials)):
            wanted = [name for name in trials if not self._saved_earlier(done, place, name)]
            keys = {name: self._own_keys(place, name) for name in wanted}
            for (number, block), name in itertools.product(enumerate(self._blocks), wanted):
                seeds = [derive_seed(done.seed, label, r) for r in block]
                jobs[keys[name][number]] = (trials[name], seeds)
        yield Stage("Replicating", _replicate, jobs)
        standards = (self._schemes(place).get("standard") for place in range(len(self.trials)))
        relaxations = [scheme.relaxation if scheme else 0 for scheme in standards]
        for place in np.argsort(relaxations, kind="stable").tolist():
            key = self._exact_key(place)
            job = (self.questions[place], self._schemes(place), self.max_states)
            yield Stage("Solving", _exact, {key: job})
            if done[key] is None and relaxations[place]:
                break  # a network under a heavier load would need still more states

    def _exact_key(self, place: int) -> str:
        return f"{self._labels[place]} exact {list(self.trials[place])} {self.max_states}"

    def result(self, done: StudyStore) -> EstimatorStudy:
        model, asked, rows, notices = as_model(self.grid.model), self._asked, [], []
        for place, point in enumerate(self.grid.points):
            samples = {}
            for name in self.trials[place]:
                earlier = self._saved_earlier(done, place, name)
                notices += [_SAVED_EARLIER.format(name)] * bool(earlier)
                own = earlier or [done[key] for key in self._own_keys(place, name)]
                samples[name] = np.concatenate(own).astype(float)
            exact = done.get(self._exact_key(place))
            rows += summarise(point, samples, exact, asked.length.measured, asked.confidence)
        unproved = (w for design in self.grid.designs for w in model.at(design).warnings)
        warnings = (*dict.fromkeys(unproved), *_too_short(rows))
        sizes = (asked.length.measured, self.replications, asked.confidence, asked.length.unit)
        about = (asked.describe(), tuple(dict.fromkeys(notices)))
        return EstimatorStudy(
            model.name, tuple(rows), done.seed, warnings, asked.measure, *sizes, *about
        )


def _too_short(rows: Iterable[EstimatorRow]) -> list[Notice]:
    """Name the points at which most runs were too short."""
    short: dict[str, list[str]] = {}
    for row in rows:
        if row.too_short > 0.5:
            short.setdefault(" ".join(assignments(row.point)), []).append(row.estimator)
    places = [f"{', '.join(names)}{place and ' at '}{place}" for place, names in short.items()]
    text = f"Runs this long are too short for honest intervals: {'; '.join(places[:8])}."
    return [Notice(text, Kind.SHORT_RUN)] if short else []


def _replicate(trial: OnScheme | ByCalls, seeds: list[int]) -> list[list[float]]:
    """Return each run's value, interval, whether it was too short, and processor time."""
    return [[found.value, *found.interval, *rest] for found, *rest in trial.runs(seeds)]


def _exact(question: Question, schemes: dict[str, Scheme], max_states: int) -> Any:
    """Return the exact value and each estimator's variance constant, if they are within reach."""
    try:
        return question.exact(schemes, max_states) if max_states else None
    except (AccuracyError, ModelError, TooLargeError, UnstableError):
        return None
