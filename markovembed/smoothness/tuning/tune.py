"""Choosing an integer parameter's coefficients from exact values."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from scipy.optimize import minimize_scalar

from markovembed.embedding.coefficients import Coefficients
from markovembed.errors import AccuracyError, ParameterError, TooLargeError, UnstableError
from markovembed.exact.kept import Kept
from markovembed.exact.sides import LEFT, RIGHT
from markovembed.exact.truncation import Budget
from markovembed.modeling.model import Model, ModelLike, with_measures
from markovembed.smoothness import spans
from markovembed.smoothness.sides import Line
from markovembed.smoothness.tuning.curve import Curve
from markovembed.smoothness.tuning.results import CurveShape, Tuning
from markovembed.support.checks import require_known, warn_all
from markovembed.support.progress import task

_USUAL_INTEGERS, _FEW_INTEGERS = 10, 3
_SIZES = np.geomspace(0.01, 32, 60)
_SKEWS = np.concatenate([-_SIZES[::-1], _SIZES])
_SKEW_DIGITS = 5
_WORTH_WIDENING = 0.9  # a wider stencil must cut the total to this share of the narrower one's
_MOST_TRIES = 6


def tune(
    model: ModelLike,
    name: str,
    parameters: Mapping[str, Any] | None = None,
    *,
    measure: str,
    span: tuple[float, float] | str | None = None,
    spline: bool = False,
    stencils: Iterable[int] | None = None,
    max_states: int = spans.MAX_STATES,
) -> Tuning:
    """Choose the coefficients of the integer parameter `name`, so that a measure's curve is smooth.

    It minimises the sum of the slope jumps at the integers, among curves that are monotone wherever
    the integer values are and have no flat steps. That leaves a spread of 1: a larger one makes
    every slope at an integer 0, and a smaller one makes it infinite.

    Parameters
    ----------
    span
        The range to tune over. By default the ten integers around the parameter's value, or three
        if the chain is large, without those at which the model is unstable.
    spline
        Fit the weights of the two nearest integers, so that the curve follows a monotone C¹ spline.
    stencils
        The sizes to try: 2 and 4, or only 2 if the chain is large.
    max_states
        The largest chain to solve.

    Examples
    --------
    >>> import markovembed as me
    >>> queue = me.load_model("geo-d")
    >>> tuned = me.tune(queue, "C", {"timing": "late"}, measure="blocking", span=(1, 5))
    >>> round(tuned.skew, 1), round(tuned.before.total, 4), tuned.after.total < 0.001
    (-2.6, 0.2459, True)
    """
    model, (measure,) = with_measures(model, [measure])
    budget = spans.budget_of(max_states)
    require_known("integer parameter", name, model.integers)
    if spline:
        model.require_means("A spline")
    if any(each.of in model.countable for each in model.beyond_rewards):
        raise ParameterError("A quantile of a count moves by jumps. Tune a tail instead.")
    sizes = sorted({Coefficients(stencil=size).stencil for size in stencils or ()})
    if spline and sizes:
        raise ParameterError(
            "Coefficients fitted to a spline have a stencil of 2: choose no other."
        )
    try:
        line, integers = _line(model, name, parameters, span, budget)
        with Kept(in_turn=True).keeping():
            result = _tune(Curve(line, measure, integers), spline, sizes)
    except TooLargeError as error:
        raise spans.with_remedy(error, budget) from None
    warn_all(result.warnings)
    return result


def _line(
    model: Model, name: str, parameters: Mapping[str, Any] | None, span: Any, budget: Budget
) -> tuple[Line, Sequence[int]]:
    point, ranges = spans.split_ranges(model, parameters)
    if span is not None:
        if name in ranges or not (isinstance(span, tuple | list) or ":" in str(span)):
            raise ParameterError(f"Give the range of {name} once, as span=(FROM, TO).")
        point, own = spans.split_ranges(model, {**point.values, name: span})
        ranges |= own
    if others := [other for other in ranges if other != name]:
        raise ParameterError(f"One parameter is tuned at a time: give {others[0]} one value.")
    line = Line(point, name, budget)
    if not ranges:
        count = _FEW_INTEGERS if spans.is_large(point, budget) else _USUAL_INTEGERS
        near = spans.integers_around(point, name, count)
        ranges[name] = [y for y in near if spans.is_stable(line.at(y))]
    if len(ranges[name]) < 3:
        found = ", ".join(map(str, ranges[name])) or "none"
        raise ParameterError(
            f"Tuning needs three integers of {name} at which the model is stable, so that one has "
            f"a slope on each side, and has {found}. Give a wider range, or lower the load."
        )
    return line, ranges[name]


def _tune(curve: Curve, spline: bool, sizes: list[int]) -> Tuning:
    line, measure = curve.line, curve.measure
    inner = curve.smooth_integers()
    remedy = f"`markovembed verify --theorem` with a range of {line.name} shows why."
    if not inner:
        raise ParameterError(
            f"{measure} jumps or has no slope at each inner integer of {line.name}, and no "
            f"coefficients can mend that. {remedy}"
        )
    warnings, deviation = [], None
    if broken := [y for y in curve.integers[1:-1] if y not in inner]:
        warnings.append(
            f"{measure} jumps or has no slope at {_listed(line, broken)}, which is left out: no "
            f"coefficients can mend that. {remedy}"
        )
    before = curve.shape(line.kind.coefficients, inner)
    if spline:
        from markovembed.smoothness.tuning.spline import fit_weights, monotone_spline

        target = monotone_spline(curve)
        after = curve.shape(Coefficients(function=fit_weights(curve, target)), inner)
        deviation = float(np.abs(after.values - target(after.positions)).max())
        if deviation > 0.01 * np.ptp(after.values) + curve.rounding:
            warnings.append(
                f"The curve strays from the spline by up to {deviation:.2g}: no rising weights of "
                "the two nearest integers were found that follow it."
            )
    else:
        after = _best_template(curve, inner, sizes or ([2] if curve.large else [2, 4]), before)
    if after.overshoots:
        warnings.append(
            f"The curve is not monotone just above {_listed(line, after.overshoots)}, although the "
            "integer values are. None of the coefficients that were tried avoids that."
        )
    if after.flat:
        warnings.append(f"The curve still has a flat step at {_listed(line, after.flat)}.")
    return Tuning(
        line.point,
        line.name,
        measure,
        tuple(curve.integers),
        before,
        after,
        deviation,
        (*warnings, *curve.warnings),
    )


def _listed(line: Line, integers: Iterable[int]) -> str:
    return f"{line.name} = {', '.join(map(str, integers))}"


def _best_template(
    curve: Curve, inner: list[int], sizes: list[int], before: CurveShape
) -> CurveShape:
    best: CurveShape | None = None
    for size in sizes:
        try:
            for tries, (flat, total, coefficients) in enumerate(_candidates(curve, inner, size)):
                to_beat = _WORTH_WIDENING * best.total - curve.rounding if best else math.inf
                if best and not best.overshoots and (flat, total) >= (len(best.flat), to_beat):
                    break
                same = coefficients == before.coefficients
                shape = before if same else curve.shape(coefficients, inner)
                if best is None or _faults(shape, shape.total) < _faults(best, to_beat):
                    best = shape
                # With two points a skew only changes the pace along one and the same set of chains.
                paced = size == 2 and curve.measure not in curve.line.point.model.derived
                if not shape.overshoots or paced or tries + 1 == _MOST_TRIES:
                    break
        except (TooLargeError, UnstableError, AccuracyError) as error:
            if best is None:
                raise
            cause = spans.with_remedy(error, curve.line.budget)
            curve.warnings[f"A stencil of {size} could not be tried. {cause}"] = None
    if best is None:
        raise ParameterError(
            f"With a stencil of {sizes[0]}, {curve.measure} jumps at an integer. Try one of 2."
        )
    return best


def _faults(shape: CurveShape, total: float) -> tuple[int, int, float]:
    return len(shape.overshoots), len(shape.flat), total


def _candidates(
    curve: Curve, inner: list[int], size: int
) -> Iterator[tuple[int, float, Coefficients]]:
    """Yield templates, best first and well apart, with their flat steps and total slope jumps."""
    direct = {(y, side): curve.direct_slope(y, side) for y in inner for side in (LEFT, RIGHT)}

    def score(skew: float) -> tuple[int, float]:
        template = Coefficients(skew, 1, size)
        slopes = {key: curve.template_slope(template, *key) + own for key, own in direct.items()}
        pairs = {y: (slopes[y, LEFT], slopes[y, RIGHT]) for y in inner}
        flat = sum(curve.is_flat(y, pair) for y, pair in pairs.items())
        return flat, sum(abs(right - left) for left, right in pairs.values())

    linear = score(1.0)
    if not math.isfinite(linear[1]):
        return
    scores = {1.0: linear}
    with task("Trying skews", len(_SKEWS)) as advance:
        for skew in _SKEWS.tolist():
            scores[skew] = score(skew)
            advance(1)
    least = min(scores, key=scores.__getitem__)
    if linear <= (scores[least][0], scores[least][1] + 1e-3 * curve.rounding):
        scores = {1.0: linear}  # nothing to gain, as for a constant measure
    else:
        place = int(np.searchsorted(_SKEWS, least))
        bounds = _SKEWS[[max(place - 1, 0), min(place + 1, len(_SKEWS) - 1)]]
        penalty = 1 + 10 * scores[least][1]
        found = minimize_scalar(
            lambda skew: np.dot(score(skew or 1e-9), (penalty, 1)),
            bounds=bounds,
            options={"xatol": 1e-7},
        )
        scores[_short(found.x or 1e-9)] = score(_short(found.x or 1e-9))
    taken: list[float] = []
    for skew in sorted(scores, key=scores.__getitem__):
        if all(abs(skew - other) > 0.5 + 0.25 * abs(other) for other in taken):
            taken.append(skew)
            yield *scores[skew], Coefficients(_short(skew), 1, size)


def _short(skew: float) -> float:
    """Round a skew to what is printed, so that the flags give exactly the result."""
    return float(f"{skew:.{_SKEW_DIGITS}g}")
