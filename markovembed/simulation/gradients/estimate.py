"""Derivatives of long-run averages, from simulation."""

import math
from collections import Counter
from collections.abc import Iterable, Mapping
from concurrent.futures import Executor
from dataclasses import replace
from typing import Any

from markovembed.errors import GradientError, ParameterError
from markovembed.modeling.model import ModelLike, as_model
from markovembed.simulation.batches import BATCHES, Batches
from markovembed.simulation.events.source import network_of, require_within_limit
from markovembed.simulation.gradients.problem import Problem, Tuning
from markovembed.simulation.gradients.result import METHODS, GradientEstimate, direction_label
from markovembed.simulation.gradients.summary import Summary, by_run, summarise
from markovembed.simulation.length import Length, positive_time
from markovembed.simulation.runs import Runs, advance_all
from markovembed.support.atomic import PathLike
from markovembed.support.checks import require_known, warn_all, whole_number
from markovembed.support.notices import Kind, Notice, listed, of_kind, option
from markovembed.support.seeds import derive_seed

_LEAST_LENGTH = 10
_MOST_RETRIES = 2
# Derivatives are skewed, so their intervals need far longer runs than those of plain averages.
_LEAST_MEMORIES = 2000
_LEAST_WINDOWS_PER_BATCH = 2
_LEAST_PAIRS = 500
_LEAST_CYCLES = 200


def estimate_gradient(
    model: ModelLike,
    parameters: Mapping[str, Any] | None = None,
    *,
    method: str | None = None,
    over: str | Iterable[str] | None = None,
    measures: str | Iterable[str] | None = None,
    customers: int | None = None,
    time: float | None = None,
    steps: int | None = None,
    seed: int | None = None,
    replications: int = 1,
    warmup: float | None = None,
    window: float | None = None,
    step: float | None = None,
    log: PathLike | None = None,
    confidence: float = 0.95,
    executor: Executor | None = None,
) -> GradientEstimate:
    """Estimate derivatives. It is a form of `simulate`, whose `gradient` is `method` here.

    By default the method is the first that is valid.

    Examples
    --------
    The mean sojourn of M/M/1 is 1 / (μ − λ), so its derivative in μ is −1 / (2 − 1)².

    >>> import markovembed as me
    >>> queue = me.Network({"A": me.Station()}, {"job": me.CustomerClass("A", 2.0, arrival=1.0)})
    >>> sojourn = me.estimate_gradient(queue, method="ipa", customers=10**6, seed=1)["sojourn"]
    >>> round(sojourn.gradient["job.service"], 1)
    -1.0
    """
    asked = (over, measures, (customers, time, steps), warmup)
    problem = pose(model, parameters, method, *asked)
    runs = Runs.of(
        **{problem.length.unit: problem.length.measured},
        warmup=problem.length.warmup,
        seed=seed,
        replications=replications,
        confidence=confidence,
        executor=executor,
    )
    logged = _logged_paths(problem, runs, log)
    try:
        result = run_estimator(problem, runs, window, step)
    except GradientError:
        # Only a run shows that events tie, which rules out perturbation analysis.
        if method is not None or problem.method != "ipa" or logged:
            raise
        result = run_estimator(pose(model, parameters, "fd", *asked), runs, window, step)
    if logged:
        advance_all(logged, problem.length, 1, executor)
    warn_all(result.warnings)
    return result


def _logged_paths(problem: Problem, runs: Runs, log: PathLike | None) -> list[Any]:
    """Return plain paths with the estimator's seeds, which write its events when they run."""
    if log is None:
        return []
    if problem.length.unit == "steps" or problem.method == "fd":
        raise ParameterError(
            "Only ipa, wd and lr on a network, by customers or time, have one run of events to log."
        )
    from markovembed.simulation.events.log import first_path, logged_paths

    first = first_path(problem.plain.network, runs, problem.measures)  # type: ignore[attr-defined]
    return logged_paths(first, runs, log)


def pose(
    model: ModelLike,
    parameters: Any,
    method: Any,
    over: Any,
    measures: Any,
    stop: tuple,
    warmup: Any,
) -> Problem:
    """Check what is asked, and refuse a method that would get it wrong."""
    if method is not None:
        method = str(method).strip().lower()
        require_known("method", method, METHODS)
    customers, time, steps = stop
    length = Length.of(customers=customers, time=time, steps=steps, warmup=warmup)
    if length.unit != "time":
        whole_number(length.unit, length.measured, _LEAST_LENGTH)
    # Each kind imports its own compiler only when it is used.
    if length.unit == "steps":
        from markovembed.simulation.gradients.on_models import ModelProblem

        return ModelProblem(as_model(model).at(parameters), method, over, measures, length)
    from markovembed.simulation.gradients.on_networks import NetworkProblem

    network = network_of(model, parameters)
    require_within_limit(network, length)
    return NetworkProblem(network, method, over, measures, length)


def run_estimator(
    problem: Problem, runs: Runs, window: float | None = None, step: float | None = None
) -> GradientEstimate:
    """Tune the estimator and run it; run it again if its own window or step proves too coarse."""
    length, replications = problem.length, runs.replications
    tuning = _tune(problem, runs.seed, replications, window, step)
    for retries in range(_MOST_RETRIES, -1, -1):
        paths = runs.forks(problem.path(tuning))
        batches = advance_all(paths, length, math.ceil(BATCHES / replications), runs.executor)
        plain = Batches.of_runs([path.plain for path in paths])
        found = problem.plain.assess(plain, length, runs.confidence)
        reaches = found.reaches[:, [found.names.index(name) for name in problem.measures]]
        sums = batches.pooled(4 * BATCHES).sums
        summary = summarise(problem, tuning, sums, runs.confidence, reaches)
        if not (summary.biased and retries and window is None and step is None):
            break
        if tuning.step is not None:
            tuning = replace(tuning, step=tuning.step / 3)
        elif tuning.window is not None and 3 * tuning.window <= problem.duration:
            tuning = replace(tuning, memory=3 * tuning.memory, window=3 * tuning.window)
        else:
            break
    counts: Counter[Any] = Counter()
    for path in paths:
        counts.update(path.counts)
    warnings = [*problem.warnings, *problem.reservations(plain, counts)]
    warnings += _too_short(problem, tuning, counts, replications) + _faults(tuning, summary)
    # The rules above for a short run are stricter than those of a plain one.
    warnings += of_kind(found.notices(problem.measures), Kind.RARE_EVENT, Kind.NEVER_VARIED)
    note = length.describe(replications, runs.seed, runs.confidence)
    return GradientEstimate(
        name=problem.name,
        method=problem.method,
        measures=summary.measures,
        unit=length.unit,
        length=length.measured,
        warmup=length.warmup,
        replications=replications,
        seed=runs.seed,
        confidence=runs.confidence,
        window=tuning.window,
        step=tuning.step,
        notes=(note, *_method_notes(problem, tuning, counts)),
        warnings=tuple(warnings),
        runs=by_run(problem, tuning, batches),
    )


def _tune(problem: Problem, seed: int, replications: int, window: Any, step: Any) -> Tuning:
    if window is not None:
        if problem.method not in ("wd", "lr"):
            raise ParameterError(
                f"{option('window')} is an option of wd and lr, not of {problem.method}."
            )
        window = positive_time("window", window)
        if window > problem.duration:
            raise ParameterError(
                f"window must not exceed the run, which lasts {problem.duration:g}."
            )
    if step is not None:
        if problem.method != "fd":
            raise ParameterError(f"{option('step')} is an option of fd, not of {problem.method}.")
        if not 1e-8 <= positive_time("step", step) <= 0.25:
            raise ParameterError(f"step is relative, and must lie from 1e-8 to 0.25, not {step}.")
    tuning = problem.tune(derive_seed(seed, "pilot"), replications, window)
    if problem.method == "fd":
        tuning = replace(tuning, step=step or problem.usual_step(tuning.memory, replications))
    return tuning


def _too_short(
    problem: Problem, tuning: Tuning, counts: Counter[Any], replications: int
) -> list[str]:
    total, memory = problem.duration * replications, tuning.memory
    shortfalls = [_LEAST_MEMORIES * memory / total]
    if tuning.window is not None:
        shortfalls.append(_LEAST_WINDOWS_PER_BATCH * BATCHES * tuning.window / total)
    if tuning.renewal is not None:
        shortfalls.append(_LEAST_CYCLES / max(1, counts["cycles"]))
    found = []
    if max(shortfalls) > 1:
        found.append(
            f"The run is too short for the intervals to be trusted: the model takes about "
            f"{memory:.3g} {_clock(problem)} to forget its state. Make it at least "
            f"{math.ceil(max(shortfalls)) + 1:,} times as long."
        )
    elif few := [
        d for d in problem.directions if counts.get(("pairs", d), math.inf) < _LEAST_PAIRS
    ]:
        found.append(
            f"Too few phantoms were run in {listed(map(direction_label, few))} for the intervals "
            "to be trusted. Run for longer, or take the gradient over fewer parameters."
        )
    # The bias that the empty start leaves, over the standard error.
    start = math.sqrt(replications * memory / problem.duration)
    if replications > 1 and start * math.exp(-problem.warmup_duration / memory / 2) > 0.25:
        found.append(
            "The replications are too short to forget their start, which biases their mean. "
            "Lengthen the warm-up, or make fewer and longer runs."
        )
    return [Notice(text, Kind.SHORT_RUN) for text in found]


def _faults(tuning: Tuning, summary: Summary) -> list[str]:
    remedy = f"Give a smaller {option('step')}, or the measure may jump here."
    cause = "finite differences change with the step"
    if tuning.window is not None:
        remedy = f"Give a longer {option('window')}, or the long-run value may jump here."
        cause = f"a draw still has an effect at the end of the window, {tuning.window:.4g}"
    biased = f"The derivatives in {{}} are biased: {cause}."
    kinked = "The slopes in {} from the left and the right differ, and this is only their mean."
    patchy = (
        "The derivatives of {} rest on a few rare events, so their intervals cannot be trusted."
    )
    undefined = "The run gives no estimate of {}: too little happened."
    faults = [
        (summary.biased, biased, Kind.INACCURATE, remedy),
        (summary.kinked, kinked, Kind.NO_GRADIENT, ""),
        (summary.patchy, patchy, Kind.RARE_EVENT, "Run longer."),
        (summary.undefined, undefined, Kind.UNDEFINED, "Run longer."),
    ]
    return [
        Notice(text.format(listed(names)), kind, remedy)
        for names, text, kind, remedy in faults
        if names
    ]


def _clock(problem: Problem) -> str:
    return "steps" if problem.length.unit == "steps" else "units of time"


def _method_notes(problem: Problem, tuning: Tuning, counts: Counter[Any]) -> list[str]:
    if tuning.step is not None:
        return [f"Relative step {tuning.step:.3g}, with common random numbers."]
    if tuning.renewal is not None:
        return [f"Regenerative, with {counts['cycles']:,} cycles."]
    if tuning.window is None:
        return []
    window = f"window of {tuning.window:.4g} {_clock(problem)}"
    if problem.method == "lr":
        return [f"Scores count within a {window}."]
    return [f"{counts['pairs']:,} pairs of phantoms; {counts['unmet']:,} outlived the {window}."]
