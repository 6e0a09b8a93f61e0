"""Estimates at a time, during one or until a condition holds, from many short runs."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from markovembed.errors import ParameterError, TooLargeError
from markovembed.exact.over_time.results import Curve, OverTime
from markovembed.modeling.model import Model, with_measures
from markovembed.modeling.when import REACHED, TIME_UNTIL
from markovembed.networks.network import Network
from markovembed.simulation.analysis import Assessment, by_run
from markovembed.simulation.batches import INDEPENDENT_RUNS, Batches
from markovembed.simulation.estimates import Estimate
from markovembed.simulation.over_time.path import Replications
from markovembed.simulation.over_time.steps import StepReplications
from markovembed.simulation.runs import MAX_PLAIN_REPLICATIONS, Runs, advance_all
from markovembed.support.checks import whole_number
from markovembed.support.notices import Kind, Notice, option

USUAL_REPLICATIONS, MOST_STEPS = 1000, 10**7
_MOST_SUMS, _FEW_HITS = 10**8, 10


def simulate_over_time(
    model: Model,
    parameters: Any,
    measures: Any,
    network: Network | None = None,
    *,
    replications: int = 1,
    steps: int | None = None,
    **options: Any,
) -> OverTime:
    """Answer the question in `model.when`, by steps, or by the events of a given network."""
    model, names = with_measures(model, measures)
    point, when = model.at(parameters), model.when
    assert when is not None
    count = USUAL_REPLICATIONS if replications == 1 else replications
    count = whole_number("replications", count, INDEPENDENT_RUNS, MAX_PLAIN_REPLICATIONS)
    if count * len(when.times) * len(model.measures) > _MOST_SUMS:
        raise TooLargeError(f"Ask for fewer times or runs: they may hold {_MOST_SUMS:,} numbers.")
    if steps is not None and when.until is None:
        raise ParameterError(
            f"Each run ends at the time asked about, so give {option('replications')}, and not "
            f"{option('steps')}."
        )
    most = MOST_STEPS if steps is None else whole_number("steps", steps, most=10**15)
    runs = Runs.of(steps=1, warmup=0, replications=count, most=count, **options)
    start: Replications
    if network is None:
        model.require_means("A simulation over time")
        start = StepReplications(point, most, count)
    else:
        from markovembed.simulation.over_time.events import EventReplications, counts_in

        if measures is None and when.at and when.until is None:
            names = tuple(name for name in names if name in counts_in(model))
        start = EventReplications(point, network, names, most)
    batches = advance_all(runs.forks(start), runs.length, 1, runs.executor)
    found, warnings, assessed = _estimates(start, batches, names, runs.confidence)
    notes = [
        f"{when.describe()}.",
        f"{count:,} runs; {100 * runs.confidence:.6g}% intervals; seed {runs.seed}.",
        *["Time is counted in steps."] * (not model.continuous),
    ]
    evidence = {"replications": count, "seed": runs.seed, "confidence": runs.confidence}
    own = partial(_by_run, start, batches, names)
    return OverTime(point, found, tuple(notes), evidence, tuple(warnings), tuple(assessed), own)


def _by_run(path: Replications, batches: Batches, names: Sequence[str]) -> dict[str, Any]:
    parts = np.split(batches.sums, len(path.when.times) or 1, axis=1)
    own = [by_run(replace(batches, sums=part), path.measures) for part in parts]
    return {
        name: np.array([each[name] for each in own]).T
        if path.when.is_curve and name != TIME_UNTIL
        else own[-1][name]
        for name in names
    }


def _estimates(
    path: Replications, batches: Batches, names: Sequence[str], confidence: float
) -> tuple[dict[str, Any], list[Notice], list[Assessment]]:
    when, times = path.when, path.when.times or (math.inf,)
    parts = np.split(batches.sums, len(times), axis=1)
    is_endless = when.until is not None and np.isinf(parts[0][:, 0]).any()
    if is_endless:
        parts = [np.column_stack([np.zeros(len(part)), part[:, 1:]]) for part in parts]
    points = [
        path.assess_at(time, Batches(part, batches.lengths, batches.runs), confidence)
        for part, time in zip(parts, times)
    ]
    estimates = [point.estimates for point in points]
    found: dict[str, Any] = {
        name: Curve(when.at, tuple(own[name] for own in estimates))
        if when.is_curve and name != TIME_UNTIL
        else estimates[-1][name]
        for name in names
    }
    warnings = []
    if is_endless and TIME_UNTIL in names:
        text = (
            f"In some runs {when.until} had not held after {path.most_steps:,} steps, or never "
            f"can, so {TIME_UNTIL} is unknown."
        )
        remedy = (
            f"Solve it instead, raise {option('steps')}, or ask for a chance by {option('at')}."
        )
        found[TIME_UNTIL] = Estimate(math.nan, math.nan, (math.nan, math.nan))
        warnings.append(Notice(text, Kind.UNDEFINED, remedy))
        names = [name for name in names if name != TIME_UNTIL]
    # A curve starts with events that are rare or impossible, so only its end is doubted aloud.
    warnings += points[-1].notices(names, f"Raise {option('replications')}.")
    if (
        REACHED in names
        and times[-1]
        and (hits := parts[-1][:, 1].sum()) < min(_FEW_HITS, batches.runs / 10)
    ):
        text = f"{when.until} held in time in only {hits:.0f} of the {batches.runs:,} runs."
        remedy = f"For so small a chance, use {option('estimator', 'rare')}."
        warnings.append(Notice(text, Kind.RARE_EVENT, remedy))
    return found, warnings, points
