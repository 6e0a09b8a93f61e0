"""The route that every model has: build its chain, whole or truncated, and solve that."""

import math

import numpy as np

from markovembed.exact.averages import Averages, Floats, long_run
from markovembed.exact.horizon import over_horizon
from markovembed.exact.results import ExactMeasure, Solution
from markovembed.exact.routes.route import Wanted
from markovembed.exact.sides import LEFT, RIGHT, SIDE_NAMES, one_side, require_slopes, sides_of
from markovembed.exact.space import StateSpace
from markovembed.exact.truncation import Budget, Settled, settle
from markovembed.modeling.point import Point
from markovembed.modeling.walk import gradient_refusal
from markovembed.modeling.workspace import Derivatives
from markovembed.support.dual import Dual, NotDifferentiable, partials_of, value_of
from markovembed.support.notices import Kind, Notice, option

_BOTH = 0


class OnStates:
    """Solves the chain on the model's states."""

    def obstacle(self, point: Point, wanted: Wanted) -> Notice | None:
        if beyond := [each.text for each in wanted.asked if each in point.model.beyond_rewards]:
            return Notice(
                f"The chain gives {', '.join(beyond)} only for the long run.", Kind.UNSUPPORTED
            )
        return wanted.obstacle("gradient", "variance", "horizon", "states", "asked")

    def solve(self, point: Point, wanted: Wanted, budget: Budget) -> Solution:
        horizon, variance = wanted.horizon, wanted.variance
        point = point if horizon or variance else point.needing_no_bound()  # those count steps
        sides = {name: sides_of(point, name) for name in wanted.gradient}
        smooth = [name for name in sides if sides[name] is None]
        derivatives = Derivatives.of(point, smooth, through_rate=horizon is not None)
        for name in derivatives.integers:
            require_slopes(point, name)

        def evaluate(space: StateSpace) -> Averages:
            if horizon is None:
                return long_run(space, derivatives, variance)
            return over_horizon(space, horizon, derivatives, variance)

        settled = settle(point, evaluate, budget)
        averages = settled.averages
        values = averages.values * point.scales
        slopes: dict[int, dict[str, dict[str, float]]] = {_BOTH: {}, LEFT: {}, RIGHT: {}}
        jumps: dict[str, tuple[str, ...]] = {}
        warnings = list(settled.warnings)
        for name, own_sides in sides.items():
            if own_sides is None:
                slopes[_BOTH][name] = shown_slopes(
                    point, name, values, averages.slopes[name], horizon
                )
            for direction in own_sides or ():
                side = one_side(point, name, direction, horizon, budget, own=averages.space)
                warnings += side.warnings
                if side.slopes is not None:
                    slopes[direction][name] = shown_slopes(
                        side.point, name, values, side.slopes, horizon
                    )
                elif side.jumps:
                    jumps[name] = (*jumps.get(name, ()), SIDE_NAMES[direction])
        return _solution(settled, slopes, jumps, horizon, warnings)


def shown_slopes(
    point: Point, name: str, values: Floats, per_step: Floats, horizon: int | None
) -> dict[str, float]:
    """Turn the slopes of the means per step into those of the shown measures, derived ones too."""
    model = point.model
    seed = {name: Dual(point.values[name], np.ones(1))}
    slopes = per_step * point.scales
    try:
        if horizon is not None and model.counts and name in model.reals:
            rate_slope = partials_of(point.rate_with(seed), 1)[0] / point.rate
            slopes = slopes + values * rate_slope * np.isin(model.measures, model.counts)
        duals = map(Dual, values.tolist(), slopes[:, None])
        shown = point.derive(dict(zip(model.measures, duals)), seed)
    except NotDifferentiable as error:
        raise gradient_refusal(point, Derivatives((name,)), error) from None
    return {
        measure: math.nan if math.isnan(value_of(dual)) else float(partials_of(dual, 1)[0])
        for measure, dual in shown.items()
    }


def _sensitivities(point: Point, values: Floats) -> dict[str, Floats]:
    """Return how each shown measure moves with the means per step, where that can be known."""
    names = point.model.measures
    units = np.diag(point.scales)
    try:
        shown = point.derive(dict(zip(names, map(Dual, values.tolist(), units))))
    except NotDifferentiable:
        return dict(zip(names, units))
    defined = {name: dual for name, dual in shown.items() if not math.isnan(value_of(dual))}
    return {name: partials_of(dual, len(names)) for name, dual in defined.items()}


def _solution(
    settled: Settled,
    slopes: dict[int, dict[str, dict[str, float]]],
    jumps: dict[str, tuple[str, ...]],
    horizon: int | None,
    warnings: list[str],
) -> Solution:
    averages = settled.averages
    space, point = averages.space, averages.space.point
    values = averages.values * point.scales
    shown = point.derive(dict(zip(point.model.measures, values.tolist())))
    needs_weights = averages.covariance is not None or settled.errors is not None
    sensitivities = _sensitivities(point, values) if needs_weights else {}
    method, residual = "stepping", abs(averages.exposure.sum() / (horizon or 1) - 1)
    if horizon is None:
        accuracy = space.chain.accuracy
        method, residual = accuracy.method, accuracy.residual
        warnings += accuracy.warnings

    measures = {}
    for name, value in shown.items():
        error = constant = None
        if name in sensitivities:
            used = np.flatnonzero(sensitivities[name])
            weights = sensitivities[name][used]
            if settled.errors is not None:
                error = float(np.abs(weights) @ settled.errors[used])
            if averages.covariance is not None:
                constant = max(
                    0.0, float(weights @ averages.covariance[np.ix_(used, used)] @ weights)
                )
        if constant == math.inf:
            text = f"The variance constant of {name} is infinite: runs end in different classes."
            warnings.append(Notice(text, Kind.ABSORBED))
        own = (
            {key: row[name] for key, row in slopes[side].items()} for side in (_BOTH, LEFT, RIGHT)
        )
        measures[name] = ExactMeasure(float(value), float(residual), method, error, constant, *own)

    absorbed_after = averages.absorbed_after
    deadlocks = absorbed_after is not None and _deadlocks(space)
    if absorbed_after is not None:
        absorbed_after /= point.rate or 1
        warnings += _absorption_warnings(space, absorbed_after, deadlocks, horizon)
    evidence = (averages.stationary, horizon, absorbed_after, deadlocks, jumps)
    return Solution(point, measures, tuple(warnings), space, *evidence)


def _deadlocks(space: StateSpace) -> bool:
    """Tell whether some closed class is stuck, or no measure is earned in any."""
    classes = space.chain.closed_classes
    if any(space.point.model.is_stuck(space.rewards, members) for members in classes):
        return True
    return min(map(len, classes)) == 1 or not space.rewards[np.concatenate(classes)].any()


def _absorption_warnings(
    space: StateSpace, after: float, deadlocks: bool, horizon: int | None
) -> list[str]:
    classes = space.chain.closed_classes
    if not deadlocks and len(classes) == 1:
        return []
    unit = "units of time" if space.point.model.continuous else "steps"
    example = space.point.layout.describe(space.states[min(classes, key=len)[0]])
    where = "a deadlock" if deadlocks else f"one of {len(classes):,} closed classes"
    text = f"The model is absorbed in {where} after {after:.7g} {unit} on average ({example})."
    advice = f"The long-run values are means over what follows; see {option('horizon')}."
    return [Notice(text, Kind.DEADLOCK if deadlocks else Kind.ABSORBED, "" if horizon else advice)]
