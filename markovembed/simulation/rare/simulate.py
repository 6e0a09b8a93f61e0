"""The rare estimator: from a question to its pilot, its path and its result."""

import copy
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from markovembed.errors import ModelError, ParameterError, TooLargeError
from markovembed.exact.over_time.results import Curve, OverTime
from markovembed.modeling.asked import QUANTILE
from markovembed.modeling.model import Model, with_measures
from markovembed.modeling.point import Point
from markovembed.modeling.when import REACHED
from markovembed.networks.network import Network
from markovembed.simulation.always_zero import always_zero
from markovembed.simulation.analysis import Assessment
from markovembed.simulation.batches import BATCHES
from markovembed.simulation.length import Length
from markovembed.simulation.rare.blind_spots import blind_spots
from markovembed.simulation.rare.mover import Mover
from markovembed.simulation.rare.path import UNMET, RarePath
from markovembed.simulation.rare.pilot import run_pilot
from markovembed.simulation.rare.search import LEAST_ROUTE
from markovembed.simulation.rare.steps import StepMover, StepsUntil
from markovembed.simulation.runs import Outcome, Runs, carry_out
from markovembed.simulation.splitting import Splitting
from markovembed.simulation.steps.simulate import Simulation
from markovembed.support.notices import Kind, Notice, listed, option
from markovembed.support.progress import task

USUAL_PRECISION, MOST_TIMES = "10%", 200
_OPEN_BUDGET = 1e10  # for a precision alone
_WARMUP, _SPENT = 0.015, 0.98  # shares of a budget; waves may cost a little more than planned
_LONGEST_WARMUP = 3e6
_FEWEST_COPIES, _FIRST_COPIES = 25, 150  # in a wave


class RarePlan(NamedTuple):
    """The path, not yet moved, with the runs that the pilot has left and their pieces."""

    point: Point
    path: RarePath
    runs: Runs
    names: tuple[str, ...]
    pieces: int


def simulate_rare(
    model: Model,
    parameters: Any,
    measures: Any,
    network: Network | None,
    *,
    importance: Any = None,
    **options: Any,
) -> Any:
    """Estimate by splitting: by steps, or by the events of a given network."""
    if all(options.get(name) is None for name in ("steps", "customers", "time", "precision")):
        options["precision"] = USUAL_PRECISION
    runs, warmup = Runs.of(**options), options.get("warmup")
    plan = planned_path(model, parameters, runs, measures, network, importance, warmup)
    paths = plan.runs.forks(plan.path)
    outcome = carry_out(plan.runs, paths, plan.names, pieces=plan.pieces)
    if runs.precision and any(outcome.found.doubts.get(name) == UNMET for name in plan.names):
        outcome = outcome._replace(precision_reached=False)
    mover, pilot, batches = plan.path.mover, plan.path.pilot, outcome.batches
    splitting = Splitting(
        measures=tuple(name for name in pilot.targets.names if pilot.routes),
        importance="given" if mover.is_guided else "learned",
        unit=mover.unit,
        pilot=round(pilot.work),
        work=round(pilot.work + sum(path.work for path in paths)),
        ancestors=round(plan.path.ancestors(batches)),
    )
    warnings = (*outcome.warnings, *blind_spots(network, mover, splitting))
    if mover.has_horizon:
        return _over_time(plan, outcome, splitting, warnings)
    if network is not None:
        return _by_events(plan, outcome, splitting, warnings, sum(path.present for path in paths))
    point = plan.point
    return Simulation.of(
        *(point, plan.runs, outcome, plan.names),
        warnings=(*warnings, *point.warnings),
        rate=None if point.model.lacks_rate else point.rate,
        estimator="rare",
        splitting=splitting,
    )


def planned_path(
    model: Model,
    parameters: Any,
    runs: Runs,
    measures: Any = None,
    network: Network | None = None,
    importance: Any = None,
    warmup: Any = None,
) -> RarePlan:
    """Run the pilot. The length of `runs` is a budget for it, the warm-up and the waves."""
    point, names = _question(model, parameters, measures)
    mover, pace = _mover(point, names, network, importance, runs.length.unit)
    if mover.has_horizon and warmup is not None:
        raise ParameterError(f"{option('warmup')} does not apply to runs from the start.")
    if runs.precision and runs.precision.relative and runs.precision.amount <= LEAST_ROUTE:
        raise ParameterError(
            f"The rare estimator needs a {option('precision')} above {LEAST_ROUTE:.1%}, since it "
            "does not look for ways to the event that add less than that."
        )
    exact = () if mover.has_horizon else always_zero(point.model.network, point.values)
    count, unit = runs.replications, runs.length.unit
    most = runs.budget if runs.precision else runs.length.measured
    budget = _OPEN_BUDGET if most is None else most * count * pace
    with task("Looking for the rare event") as report:
        pilot = run_pilot(mover, [n for n in names if n not in exact], budget, runs.seed, report)
    path = RarePath(mover, pilot, pace, exact)
    if mover.has_horizon and not pilot.routes:
        raise ModelError(
            f"Splitting did not reach {_until(point).strip()} in {pilot.work:,.0f} {mover.unit}. "
            "It may be impossible by then. Otherwise run longer, or give an "
            f"{option('importance')} that rises towards it."
        )
    if warmup is None:
        warmup = (
            0
            if mover.has_horizon
            else _WARMUP * min(budget, _LONGEST_WARMUP / _WARMUP) / count / pace
        )
    pieces = math.ceil(BATCHES / count)
    rows = pieces * (2 if runs.precision else 1)
    left = (_SPENT * budget - pilot.work) / count / pace - warmup
    if left < rows * max(_FEWEST_COPIES * path.cost, 1):
        least = (pilot.work / count / pace + warmup + rows * _FIRST_COPIES * path.cost) * 1.2
        raise TooLargeError(
            f"Splitting needs about {least:.2g} for {option(unit)} here, to leave each wave "
            f"enough copies after the pilot. Run that long, or give only a {option('precision')}."
        )
    first = (
        min(left, rows * max(_FIRST_COPIES * path.cost, 1000 / pace)) if runs.precision else left
    )
    whole: Any = float if unit == "time" else int
    length = Length(unit, whole(first), whole(warmup))
    rest = replace(runs, length=length, budget=runs.budget and whole(left))
    return RarePlan(point, path, rest, names, pieces)


def _until(point: Point) -> Any:
    return point.model.when and point.model.when.until


def _question(model: Model, parameters: Any, measures: Any) -> tuple[Point, tuple[str, ...]]:
    when = model.when
    if when is not None and not when.is_long_run:
        if when.until is None or not when.at:
            raise ParameterError(
                f"The rare estimator gives long-run measures, or with both {option('until')} and "
                f"{option('at')} the chance of reaching a condition by a time."
            )
        if len(when.at) > MOST_TIMES:
            raise TooLargeError(f"The rare estimator takes {MOST_TIMES} times for {option('at')}.")
        model, names = with_measures(model, measures or [REACHED])
        if names != (REACHED,):
            raise ParameterError(
                f"With {option('until')}, the rare estimator gives only {REACHED}."
            )
        return model.at(parameters), names
    model, names = with_measures(model, measures)
    if quantiles := [each.text for each in model.asked if each.kind == QUANTILE]:
        raise ParameterError(
            f"The rare estimator gives tails, but not {listed(quantiles)}. Ask for the tail at a "
            "few thresholds."
        )
    return model.at(parameters), names


def _mover(
    point: Point, names: Sequence[str], network: Network | None, importance: Any, unit: str
) -> tuple[Mover, float]:
    """Return it, and the steps that a unit of length stands for."""
    if network is None:
        if point.model.schedule is not None:
            raise ModelError(
                f"{point.model.name} follows a schedule, which the rare estimator takes only in a "
                "network. Solve it instead."
            )
        if _until(point):
            return StepsUntil(point, importance), 1
        point.model.require_means("The rare estimator")
        point.require_stable()
        return StepMover(point, importance), 1
    from markovembed.networks.theory.stability import require_stable
    from markovembed.simulation.events.source import pace
    from markovembed.simulation.rare.events import EventMover, EventsUntil, events_per_time

    events = events_per_time(network)
    steps = {"steps": 1, "time": events, "customers": events / pace(network)}[unit]
    if _until(point):
        return EventsUntil(point, network, importance), steps
    require_stable(network)
    return EventMover(point, network, names, importance), steps


def _by_events(
    plan: RarePlan, outcome: Outcome, splitting: Splitting, warnings: tuple, present: float
) -> Any:
    from markovembed.networks.theory.stability import stability
    from markovembed.simulation.events import layout as at
    from markovembed.simulation.events.result import EventSimulation

    mover: Any = plan.path.mover
    network, tallies, runs = mover.network, mover.tallies(outcome.batches.total[0]), plan.runs
    counted = [at.EXITED, at.LOST, at.ABANDONED] if network.arrival_rates.any() else [at.SERVED]
    return EventSimulation(
        network=network,
        measures=outcome.found.estimates,
        runs=outcome.runs,
        length=outcome.length,
        customers=round(tallies[:, counted].sum()),
        time=float(tallies[0, at.TIME]),
        unfinished=round(present),
        replications=runs.replications,
        seed=runs.seed,
        confidence=runs.confidence,
        logs=(),
        path=None,
        too_short=outcome.found.too_short(plan.names),
        precision_reached=outcome.precision_reached,
        warnings=(*warnings, *stability(network).warnings),
        assessed=(outcome.found,),
        estimator="rare",
        splitting=splitting,
    )


def _over_time(plan: RarePlan, outcome: Outcome, splitting: Splitting, warnings: tuple) -> OverTime:
    when: Any = plan.point.model.when
    runs, paths = plan.runs, [copy.copy(plan.path) for _ in when.at]
    assessed, high, bounded = [outcome.found], math.inf, list[float]()
    for place in reversed(range(len(paths) - 1)):
        paths[place].shown = place
        high = min(high, assessed[0].estimates[REACHED].interval[1])
        found = paths[place].assess(outcome.batches, outcome.length, runs.confidence)
        if found.doubts:  # the waves aim at the last time, and an earlier chance is no larger
            [value] = found.jackknife.values
            found.reaches[:, 0], bounded = (value, max(high - value, 0)), [when.at[place], *bounded]
        assessed.insert(0, found)
    points = tuple(found.estimates[REACHED] for found in assessed)
    if any(bounded):
        text = (
            f"Few copies reached the condition by time {listed(f'{time:g}' for time in bounded)}. "
            "The interval there runs from 0 to that of a later time."
        )
        warnings = (*warnings, Notice(text, Kind.RARE_EVENT, "Ask for such a time by itself."))
    moment = "each time" if when.is_curve else f"time {when.at[0]:,.12g}"
    start = ", ".join(f"{name}={value}" for name, value in when.start) or "the start"
    notes = [
        f"The chance that {when.until.strip()} by {moment}, from {start}.",
        f"{splitting.note()} {100 * runs.confidence:.6g}% intervals; seed {runs.seed}.",
        *["Time is counted in steps."] * (not plan.point.model.continuous),
    ]
    evidence: dict[str, Any] = {
        "replications": runs.replications,
        "seed": runs.seed,
        "confidence": runs.confidence,
    }
    evidence |= {"estimator": "rare", "splitting": splitting.to_dict()}
    if outcome.precision_reached is not None:
        evidence["precision_reached"] = outcome.precision_reached
    measures = {REACHED: Curve(when.at, points) if when.is_curve else points[0]}
    own = partial(_by_run, paths, outcome, assessed, when.is_curve)
    return OverTime(plan.point, measures, tuple(notes), evidence, warnings, tuple(assessed), own)


def _by_run(
    paths: Sequence[RarePath], outcome: Outcome, assessed: Sequence[Assessment], is_curve: bool
) -> Mapping[str, Any]:
    own = [path.by_run(outcome.batches, found)[REACHED] for path, found in zip(paths, assessed)]
    return {REACHED: np.array(own).T if is_curve else own[0]}
