"""Exact measures of a model, with gradients and variance constants."""

import dataclasses
import math
from collections.abc import Iterable, Iterator, Mapping
from functools import partial
from typing import Any

from markovembed.errors import ModelError, ParameterError
from markovembed.exact.approximation import approximated
from markovembed.exact.distribution_table import exact_table
from markovembed.exact.over_time.quantiles import QuantilesOverTime
from markovembed.exact.over_time.route import OverTimeRoute
from markovembed.exact.results import Solution
from markovembed.exact.routes.by_distribution import ByDistribution
from markovembed.exact.routes.matrix_geometric import MatrixGeometric
from markovembed.exact.routes.on_states import OnStates
from markovembed.exact.routes.route import Route, Wanted
from markovembed.exact.space import MAX_STATES
from markovembed.exact.truncation import TOLERANCE, Budget
from markovembed.modeling.model import ModelLike, as_model, with_measures
from markovembed.modeling.point import Point
from markovembed.modeling.sums import SUM
from markovembed.modeling.when import When
from markovembed.support.checks import chosen_names, warn_all, whole_number
from markovembed.support.notices import Kind, Notice, option

# In order, after a model's own.
ROUTES: tuple[Route, ...] = (ByDistribution(), MatrixGeometric(), OnStates())


def solve(
    model: ModelLike,
    parameters: Mapping[str, Any] | None = None,
    *,
    measures: Iterable[str] | None = None,
    distribution: str | None = None,
    gradient: bool | Iterable[str] = False,
    over: str | Iterable[str] | None = None,
    variance: bool = False,
    horizon: int | None = None,
    at: float | str | Iterable[float] | None = None,
    during: float | None = None,
    start: Mapping[str, Any] | None = None,
    until: str | None = None,
    method: str = "auto",
    max_states: int = MAX_STATES,
    tolerance: float = TOLERANCE,
    approximate: bool = False,
    property: str | Iterable[str] | None = None,
    properties: Any = None,
) -> Solution:
    """Return the exact long-run average of each measure.

    Parameters
    ----------
    measures
        Give only these. They may include tails, quantiles and service levels, such as
        "tail(jobs,20)", "quantile(sojourn,0.99)" and "service_level(0.25)".
    distribution
        Give this measure's whole distribution, as a `DistributionTable`.
    gradient
        True for the derivatives in every real and integer parameter, or the names of some.
    over
        The parameters to differentiate in, as in `estimate_gradient`. It implies `gradient`.
    variance
        Also give the variance constant: n times the variance of the mean of n steps.
    horizon
        Average over this many steps from the start, and not over the long run.
    at
        Give the expected values at this time, in the model's own unit, or in steps if its time is
        discrete. A list of times, or a range such as "0:10:0.5", gives an `OverTime` of curves.
    during
        Give the expected averages from the start up to this time.
    start
        Parts of the state by name, or a network's customers by class, in place of the model's own.
    until
        A condition on the state, such as "jobs >= 20". The measures are then `time_until`, the
        mean time until it first holds, and with `at` the chance that it is `reached` by then.
    method
        The solver, as for `Chain`.
    max_states
        Refuse a chain larger than this.
    tolerance
        The relative error at which the truncation of an unbounded model stops growing.
    approximate
        Fit phase-type laws to those of a network that are not. If any is fitted, the result is an
        `Approximation`, with an estimate of each measure's error.
    property, properties
        For a PRISM model: the texts and the files of its measures, as in `Model.with_properties`.

    Examples
    --------
    With one place, the queue fills with probability p(1 - q) and empties with probability q, so
    blocking is 0.245 / (0.245 + 0.51).

    >>> import markovembed as me
    >>> blocking = me.solve(me.load_model("geo-geo"), {"C": 1}, gradient=True)["blocking"]
    >>> print(f"{blocking.value:.4f} {blocking.gradient['p']:.4f}")
    0.3245 0.4384
    """
    if property or properties:
        model = as_model(model).with_properties(property, properties)
    if not 0 < tolerance < 1:
        raise ParameterError(f"tolerance must lie between 0 and 1, not {tolerance}.")
    measures = list(measures) if isinstance(measures, Iterator) else measures

    def answer(model: ModelLike, measures: Any = measures) -> Solution:
        model = as_model(model).asked_about(at, during, start, until)
        model, names = with_measures(model, measures)
        return solve_point(
            model.at(parameters),
            measures=names,
            gradient=gradient if over is None else over,
            variance=variance,
            horizon=None if horizon is None else whole_number("horizon", horizon),
            states=(method, max_states) != ("auto", MAX_STATES),
            quickest=approximate,
            budget=Budget(whole_number("max_states", max_states, most=10**9), method, tolerance),
        )

    is_curve = (When.of(at) or When()).is_curve
    if is_curve and approximate:
        raise ParameterError(f"{option('approximate')} takes one time, not a range or a list.")
    solution: Any
    if distribution is None:
        solution = approximated(as_model(model), answer) if approximate else answer(model)
    else:
        if gradient or over or variance or approximate or is_curve or until:
            raise ParameterError(
                f"{option('distribution')} gives exact values, in the long run or at one time. "
                "For more, ask for some tails by name."
            )
        timed = as_model(model).asked_about(at, during, start)
        timed, keys = with_measures(timed, measures, default=())
        solution = exact_table(timed, distribution, partial(answer, model), keys)
    warn_all(solution.warnings)
    return solution.as_curves() if is_curve else solution


def solve_point(
    point: Point,
    *,
    measures: Iterable[str] | None = None,
    gradient: bool | Iterable[str] = False,
    variance: bool = False,
    horizon: int | None = None,
    states: bool = False,
    quickest: bool = False,
    budget: Budget = Budget(MAX_STATES),  # noqa: B008  (it is immutable)
) -> Solution:
    """Do the work of `solve`, and leave its warnings in the result.

    With `states` no formula is used, so the result has a `space`. With `quickest` one is used
    wherever it holds. A route may leave out measures, and then says so in a warning.
    """
    names = tuple(chosen_names("measure", measures, point.model.measure_names))
    over = tuple(differentiated(point, gradient))
    asked = tuple(a for a in point.model.asked if a.text in names and a.kind != SUM)
    when = point.model.when
    if when is not None and when.is_long_run:  # only a chain can tell whether the start matters
        when, states = None, True
    wanted = Wanted(names, over, variance, horizon, states, quickest, asked=asked, when=when)
    if is_long_run := horizon is None and when is None:
        point.require_stable()
    parts = [_first_route(point, part) for part in _by_law(point, wanted)]
    solution = _joined([route.solve(point, part, budget) for route, part in parts])
    found = {name: solution[name] for name in names if name in solution.measures}
    undefined = [
        Notice(f"{name} is undefined here: it divides by zero.", Kind.UNDEFINED)
        for name, measure in found.items()
        if when is None and math.isnan(measure.value)
    ]
    warnings = (*(point.warnings if is_long_run else ()), *solution.warnings, *undefined)
    return dataclasses.replace(solution, measures=found, warnings=tuple(dict.fromkeys(warnings)))


def _by_law(point: Point, wanted: Wanted) -> list[Wanted]:
    """Split a question: the means first, and then what each distribution gives."""
    laws = {each.text: each.law for each in point.model.beyond_rewards}
    groups: dict[str, list[str]] = {}
    for name in sorted(wanted.measures, key=lambda name: bool(laws.get(name))):
        groups.setdefault(laws.get(name, ""), []).append(name)
    return [
        dataclasses.replace(
            wanted, measures=tuple(names), asked=tuple(a for a in wanted.asked if a.text in names)
        )
        for names in groups.values()
    ]


def _joined(parts: list[Solution]) -> Solution:
    """Return the first of some solutions, with the measures and the warnings of all."""
    return dataclasses.replace(
        parts[0],
        measures={name: found for part in parts for name, found in part.measures.items()},
        warnings=tuple(warning for part in parts for warning in part.warnings),
        laws={name: law for part in parts for name, law in part.laws.items()},
    )


def _first_route(point: Point, wanted: Wanted) -> tuple[Route, Wanted]:
    timed: tuple[Route, ...] = (QuantilesOverTime(), OverTimeRoute())
    for route in (*timed, *point.model.routes, *ROUTES):
        if (obstacle := route.obstacle(point, wanted)) is None:
            return route, wanted
    raise ModelError(f"There is no exact answer for {point}. {obstacle}")


def differentiated(point: Point, gradient: bool | Iterable[str]) -> list[str]:
    """Return the parameters that `gradient` asks for, in the model's order."""
    model = point.model
    possible = [name for name in model.parameters if name not in model.fixed]
    if not isinstance(gradient, Iterable):
        return possible if gradient else []
    names = chosen_names("real or integer parameter", gradient, possible, ())
    return [name for name in possible if name in names]
