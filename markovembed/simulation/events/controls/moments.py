"""The functions of a drawn time that controls use, with their exact means."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from markovembed.networks.laws import Exponential, Law
from markovembed.networks.schedules import Schedule
from markovembed.networks.scipy_law import ScipyLaw
from markovembed.simulation.events.layout import atoms, is_discrete

_STEADY = 1e-6  # a law whose squared coefficient of variation is less counts as a constant
_BEYOND_CAP = 100  # draws in a run
_TOLERANCE, _MOST_PANELS = 1e-10, 20_000
_LEAST_BELOW = 0.02
_WILD_POWER = 3.25


class Moments(NamedTuple):
    """What is known of x, a draw in units of its law's mean, cut off at `cap`.

    `excesses` holds the mean of max(x - knot, 0) at each of `knots`, or NaN where that is unknown
    or nearly constant. A mean of n draws is about as near to normal as one of n / `kurtosis` tosses
    of a coin.
    """

    mean: float
    square: float
    kurtosis: float
    cap: float = math.inf
    knots: tuple[float, ...] = (0.0,) * 3
    excesses: tuple[float, ...] = (math.nan,) * 3


def of_values(values: np.ndarray, chances: np.ndarray) -> Moments | None:
    """Return the moments of a draw among some values, or None if it is always the same.

    >>> of_values(np.array([0, 1]), np.array([0.5, 0.5]))[:3]
    (1.0, 2.0, 1.0)
    """
    deviations = values / (values @ chances) - 1
    variance = float(deviations**2 @ chances)
    if not variance > _STEADY:
        return None
    return Moments(1.0, 1 + variance, float(deviations**4 @ chances) / variance**2)


def has_heavy_tail(law: Law) -> bool:
    """Tell whether the square of a draw has infinite variance."""
    return not isinstance(law, Schedule) and not _kurtosis(law) < math.inf


def has_wild_tail(law: Law) -> bool:
    """Tell whether a law's tail falls as a power of at most about 3.

    A queue's error is then mostly in times that the run never drew. Controls would take away the
    noise that hides this, and leave narrow intervals that miss.

    >>> from markovembed import Pareto
    >>> [has_wild_tail(Pareto(shape=shape, scale=1)) for shape in (3.1, 3.5)]
    [True, False]
    """
    if not has_heavy_tail(law):
        return False
    far, further = _quantiles(law, (1e-6, 1e-8))
    return law.moment(3) == math.inf or (further / far) ** _WILD_POWER > 100


def of_law(law: Law, draws: float, beyond_knots: tuple[float, ...]) -> Moments | None:
    """Return the moments of a law's times, or None if they give no control.

    Each knot leaves about its share of the times beyond it. A law with a heavy tail is cut off
    where a run of so many `draws` still sees enough of it.

    >>> found = of_law(Exponential(rate=5), 1e6, (0.5,))
    >>> round(found.knots[0], 4), round(found.excesses[0], 4)
    (0.6931, 0.5)
    """
    law = Exponential(rate=1) if isinstance(law, Schedule) else law  # in mean arrivals
    if law.scv < _STEADY or (has_heavy_tail(law) and is_discrete(law)):
        return None
    found = Moments(1.0, 1 + law.scv, _kurtosis(law))
    if has_heavy_tail(law):
        [cap] = _quantiles(law, (min(_BEYOND_CAP / draws, 0.1),))
        mean, square = (_capped_moment(law, cap, order) for order in (1, 2))
        if not square - mean**2 > _STEADY:
            return None
        found = Moments(mean, square, cap**2 / (square - mean**2), cap)
    if is_discrete(law):
        return found
    knots = np.array(_quantiles(law, beyond_knots))
    below = law.cdf(knots * law.mean)
    usable = (below > _LEAST_BELOW) & (1 - below > np.divide(beyond_knots, 2)) & (knots < found.cap)
    excesses = [found.mean - _capped_moment(law, knot, 1) for knot in knots.tolist()]
    known = np.where(usable, excesses, np.nan)
    return found._replace(knots=tuple(knots.tolist()), excesses=tuple(known.tolist()))


@lru_cache(maxsize=256)
def _kurtosis(law: Law) -> float:
    if isinstance(law, ScipyLaw):  # whose `moment` may integrate to a finite number all the same
        with np.errstate(all="ignore"):
            excess = float(law.frozen.stats("k"))
        return excess + 3 if excess >= -2 and law.moment(3) < math.inf else math.inf
    if law.scv < _STEADY:
        return 1.0
    unit = law.with_rate(1.0)
    second, third, fourth = (unit.moment(order) for order in (2, 3, 4))
    if fourth == math.inf:
        return math.inf
    return max(1.0, (fourth - 4 * third + 6 * second - 3) / (second - 1) ** 2)


@lru_cache(maxsize=256)
def _quantiles(law: Law, beyond: tuple[float, ...]) -> tuple[float, ...]:
    """Return the sizes, in units of the mean, that leave about these shares beyond them."""
    levels = 1 - np.array(beyond)
    if (samples := atoms(law)).size:
        return tuple((np.quantile(samples, levels, method="lower") / law.mean).tolist())
    low, width = np.full(len(levels), -30.0), 60.0  # logarithms
    for _ in range(4):
        width /= 64
        sizes = np.exp(low[:, None] + width * np.arange(1, 64))
        low += width * (law.cdf(sizes * law.mean) < levels[:, None]).sum(axis=1)
    return tuple(np.exp(low).tolist())


@lru_cache(maxsize=256)
def _capped_moment(law: Law, cap: float, order: int) -> float:
    """Return the mean of min(x, cap) ** order, or NaN if it cannot be had to about 11 digits.

    Simpson's rule looks at the ends of each panel, so it cannot miss a steep fall of the tail, as
    Gauss's rules can.
    """
    if (samples := atoms(law)).size:
        return float(np.mean(np.minimum(samples / law.mean, cap) ** order))
    edges = np.r_[0, np.geomspace(1e-6 * cap, cap, 64)]
    starts, widths, total = edges[:-1], np.diff(edges), 0.0
    while 0 < len(starts) <= _MOST_PANELS:
        sizes = starts[:, None] + widths[:, None] * np.linspace(0, 1, 5)
        heights = order * sizes ** (order - 1) * (1 - law.cdf(sizes * law.mean))
        coarse, fine = heights @ [1, 0, 4, 0, 1] / 6, heights @ [1, 4, 2, 4, 1] / 12
        done = (np.abs(fine - coarse) <= _TOLERANCE) | (widths < 1e-13 * cap)
        total += float(widths[done] @ (fine + (fine - coarse) / 15)[done])
        starts, widths = starts[~done], widths[~done] / 2
        starts, widths = np.r_[starts, starts + widths], np.r_[widths, widths]
    return math.nan if len(starts) else total
