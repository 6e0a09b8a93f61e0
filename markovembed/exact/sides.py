"""One-sided derivatives: of an integer parameter at an integer, and of a real one at a bound."""

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from markovembed.embedding.coefficients import IntegerLaw
from markovembed.errors import GradientError
from markovembed.exact.averages import Averages, Floats, long_run
from markovembed.exact.cells import setting_of
from markovembed.exact.horizon import over_horizon
from markovembed.exact.space import StateSpace, explore
from markovembed.exact.truncation import Budget, settle
from markovembed.modeling.parameters import UNLIMITED, Integer
from markovembed.modeling.point import Point
from markovembed.modeling.workspace import Derivatives
from markovembed.support.notices import Kind, Notice
from markovembed.support.numerals import show_value

LEFT, RIGHT = -1, 1
SIDE_NAMES = {LEFT: "left", RIGHT: "right"}
GRADIENT_KEYS = {0: "gradient", LEFT: "gradient_left", RIGHT: "gradient_right"}


@dataclass(frozen=True)
class Side:
    """The slopes of the means per step on one side, or None and a warning that says why."""

    slopes: Floats | None
    point: Point
    jumps: bool = False
    warnings: tuple[str, ...] = ()
    figures: Floats | None = None  # as in `Averages`


def sides_of(point: Point, name: str) -> tuple[int, ...] | None:
    """Return the sides that have a derivative of their own, or None where there is just one."""
    kind: Any = point.model.parameters[name]
    value = point.values[name]
    if value == UNLIMITED:
        return ()
    if isinstance(kind, Integer):
        if value not in kind.domain:
            return None
        low, high = kind.domain.low, kind.domain.high
    elif value not in (kind.low, kind.high):
        return None
    else:
        low, high = kind.low, kind.high
    return tuple(side for side, bound in ((LEFT, low), (RIGHT, high)) if value != bound)


def beside(point: Point, name: str, side: int) -> tuple[Point, Point]:
    """Return the point leaning to one side, and one that has every transition of that side.

    The first has the point's own probabilities, and slopes towards the side.
    """
    kind: Any = point.model.parameters[name]
    value = point.values[name]
    if not isinstance(kind, Integer):
        low, high = kind.span
        moved = value + side * 1e-6 * (min(high - low, 1.0) or 1.0)
        return point, dataclasses.replace(point, values={**point.values, name: moved})
    law = kind.law(value, side)
    count = len(law.points)
    even = IntegerLaw(law.points, (1 / count,) * count, (0.0,) * count)
    return point.with_laws({name: law}), point.with_laws({name: even})


def one_side(
    point: Point,
    name: str,
    side: int,
    horizon: int | None,
    budget: Budget,
    averaging: Callable[[StateSpace, Derivatives], Averages] | None = None,
    own: StateSpace | None = None,
) -> Side:
    """Return the derivative on the states that the side can reach, by `averaging` if given.

    The point's `own` space is not solved again if the side reaches no further state.
    """
    leaning, opened = beside(point, name, side)
    place = f"{SIDE_NAMES[side]} of {name} = {show_value(point.values[name])}"
    is_integer = name in point.laws
    if is_integer:
        require_slopes(leaning, name)
        if math.inf in map(abs, leaning.laws[name].slopes):
            steep = Notice(f"The slope to the {place} is infinite.", Kind.NO_GRADIENT)
            return Side(None, leaning, warnings=(steep,))
        if horizon is not None and leaning.rate != point.rate:
            reason = "the uniformisation rate, and so the length of the horizon, changes there"
            return _jump(leaning, place, reason)
    if leaning.layout != opened.layout:
        raise GradientError(f"There is no gradient in {name}, since it shapes the state.")
    reals, integers = ((), (name,)) if is_integer else ((name,), ())
    derivatives = Derivatives(reals, integers, through_rate=horizon is not None)

    if own and (own.limits is not None or setting_of(leaning) != setting_of(point)):
        own = None

    def leaning_on(open_space: StateSpace) -> StateSpace:
        states, limits = open_space.states, open_space.limits
        if own is not None and limits is None and np.array_equal(own.states, states):
            return own.leaning(leaning.replaced, states)
        options: Any = {"max_states": budget.max_states, "method": budget.method}
        space = explore(leaning, limits, states=states, **options)
        return dataclasses.replace(space, limits=limits)

    def evaluate(open_space: StateSpace) -> Averages:
        space = leaning_on(open_space)
        if averaging is not None:
            is_smooth = horizon is not None or _keeps_classes(space, open_space)
            return averaging(space, derivatives if is_smooth else Derivatives())
        if horizon is not None:
            return over_horizon(space, horizon, derivatives)
        if _keeps_classes(space, open_space):
            return long_run(space, derivatives)
        averages = long_run(space, Derivatives())
        recurrent = np.concatenate(open_space.chain.closed_classes)
        if averages.values.any() or open_space.rewards[recurrent].any():
            return averages
        # Nothing is ever earned in the long run on this side, whichever class is reached.
        return dataclasses.replace(averages, slopes={name: 0 * averages.values})

    settled = settle(opened, evaluate, budget)
    if len(figures := settled.averages.figures) > 1:
        return Side(None, leaning, warnings=settled.warnings, figures=figures)
    if name in settled.averages.slopes:
        return Side(settled.averages.slopes[name], leaning, warnings=settled.warnings)
    reason = "the closed classes of the chain change there, so no slope is given"
    return _jump(leaning, place, reason)


def _jump(point: Point, place: str, reason: str) -> Side:
    warning = Notice(f"There is a discontinuity to the {place}: {reason}.", Kind.NO_GRADIENT)
    return Side(None, point, True, (warning,))


def require_slopes(point: Point, name: str) -> None:
    """Refuse the gradient where a user's coefficients cannot be differentiated."""
    if any(map(math.isnan, point.laws[name].slopes)):
        raise GradientError(
            f"There is no gradient in {name}: your coefficients have no derivative at "
            f"{show_value(point.values[name])}, or use an operation that loses it."
        )


def _keeps_classes(space: StateSpace, open_space: StateSpace) -> bool:
    """Tell whether each closed class beside the point holds just one of the point's own."""
    if len(space) != len(open_space):
        return False
    if len(space.chain.closed_classes) == 1:  # every class beside the point holds one at least
        return True
    label = np.full(len(space), -1)
    for number, members in enumerate(open_space.chain.closed_classes):
        label[members] = number
    homes = np.sort(label[[members[0] for members in space.chain.closed_classes]])
    return np.array_equal(homes, np.arange(label.max() + 1))
