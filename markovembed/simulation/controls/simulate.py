"""Simulation with control variates, for a number of steps or to a precision."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

from markovembed.modeling.model import ModelLike, asked_for
from markovembed.modeling.point import Point
from markovembed.simulation.batches import checked_batches
from markovembed.simulation.choice import Choice
from markovembed.simulation.controls.choose import choose_scheme
from markovembed.simulation.controls.network_scheme import NetworkScheme
from markovembed.simulation.controls.point_scheme import PointScheme
from markovembed.simulation.controls.scheme import Scheme
from markovembed.simulation.path import Path
from markovembed.simulation.runs import Runs, carry_out
from markovembed.simulation.steps.simulate import Simulation, simulate_point
from markovembed.support.checks import chosen_names

_USUAL_WORK = 10**6  # steps: the runs for a precision that the controls are chosen for


class Prepared(NamedTuple):
    """A `path` that has not moved, and what `carry_out` needs to run it."""

    point: Point
    scheme: Scheme
    path: Path
    names: tuple[str, ...]
    batches: int
    pieces: int

    @property
    def choice(self) -> Choice | None:
        """What the combined estimator chose, if it was left to choose."""
        return self.scheme.choice


def prepare(
    model: ModelLike,
    parameters: Mapping[str, Any] | None,
    runs: Runs,
    measures: Any,
    estimator: str,
    batches: int | None = None,
    **options: Any,
) -> Prepared:
    """Choose the controls for some runs, with a pilot if need be. `options` are a user's choice."""
    model, measures = asked_for(model, measures)
    point, steps = model.at(parameters), runs.length.measured
    work = steps * runs.replications
    if runs.precision:  # the first look is only the start
        work = max(work, min(_USUAL_WORK, (runs.budget or math.inf) * runs.replications))
    wanted = [n for n in measures if isinstance(n, str)] if isinstance(measures, list) else []
    scheme = choose_scheme(
        *(model, parameters, estimator, steps * runs.replications),
        measures=wanted,
        work=work,
        **options,
    )
    offered = dict.fromkeys([*scheme.names, *point.model.measure_names])
    names = chosen_names("measure", measures, offered, scheme.names)
    if missing := [name for name in names if name not in scheme.names]:
        if estimator != "standard" and isinstance(scheme, NetworkScheme):
            scheme.add_known(missing)
        else:
            scheme = PointScheme(point, estimator, work, point.model.lacks_rate)
    count = checked_batches(batches, scheme.usual_batches)
    pieces = scheme.pieces(steps, runs.replications, count)
    return Prepared(point, scheme, scheme.path(), tuple(names), count, pieces)


def simulate_controlled(
    model: ModelLike,
    parameters: Mapping[str, Any] | None,
    runs: Runs,
    measures: Any,
    estimator: str,
    batches: int | None = None,
    **options: Any,
) -> Simulation:
    """Make the runs, and leave their warnings in the result. `options` choose the controls."""
    model, measures = asked_for(model, measures)
    if estimator == "standard" and (model.asked or model.lacks_rate) and not any(options.values()):
        return simulate_point(model.at(parameters), runs, measures, batches=batches)
    point, scheme, path, names, count, pieces = prepare(
        model, parameters, runs, measures, estimator, batches, **options
    )
    outcome = carry_out(runs, runs.forks(path), names, count, pieces)
    warnings = (*point.warnings, *scheme.warnings, *outcome.warnings)
    about = dict[str, Any](estimator=estimator, controls=scheme.controls, rate=scheme.rate)
    return Simulation.of(
        point, runs, outcome, names, warnings=warnings, choice=scheme.choice, **about
    )
