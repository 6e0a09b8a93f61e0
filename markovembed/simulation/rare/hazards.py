"""Each law's cumulative hazard, from which the rest of a time is drawn anew, given its age.

Copies would otherwise share every time that is under way, and no splitting could lengthen one.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import special

from markovembed.jit.compiler import internal
from markovembed.networks import laws
from markovembed.networks.schedules import Schedule
from markovembed.networks.scipy_law import ScipyLaw
from markovembed.simulation.events import layout as at
from markovembed.simulation.events.sampling import exponential

_LARGEST, _LARGEST_GAP, _HALVINGS = 300.0, 0.003, 40


class Hazards(NamedTuple):
    """Law k's curve runs through the points from `first[k]` up to `first[k + 1]`, if it has any."""

    first: np.ndarray
    times: np.ndarray
    hazards: np.ndarray
    means: np.ndarray


def cumulative_hazard(law: laws.Law, times: np.ndarray) -> np.ndarray:
    """Return minus the logarithm of the chance of lasting beyond each time, far into the tail.

    >>> cumulative_hazard(laws.Exponential(2.0), np.array([50.0])).round(9).tolist()
    [100.0]
    """
    with np.errstate(all="ignore"):
        return np.nan_to_num(-np.log(_survival(law, times)), nan=_LARGEST).clip(0, _LARGEST)


def _survival(law: Any, times: np.ndarray) -> Any:
    match law:
        case laws.Erlang() | laws.Gamma():
            return special.gammaincc(law.shape, times * law.shape / law.mean)
        case laws.HyperErlang():
            return sum(chance * _survival(branch, times) for chance, branch in law.branches)
        case laws.Lognormal():
            return special.ndtr((law.log_mean - np.log(times)) / law.log_sd)
        case laws.Weibull():
            return np.exp(-((times / law.scale) ** law.shape))
        case laws.Pareto():
            return (law.scale / np.maximum(times, law.scale)) ** law.shape
        case ScipyLaw():
            return law.frozen.sf(times / law.factor)
    return 1 - law.cdf(times) if law.phases is None else law.phases.survival(times)


def _curve(law: laws.Law | None, tick: float) -> tuple[np.ndarray, np.ndarray]:
    if law is None or isinstance(law, Schedule) or at.is_discrete(law) or law.scv < 1e-12:
        return np.empty(0), np.empty(0)
    if at.is_poisson(law):
        return np.array([0, _LARGEST * law.mean / tick]), np.array([0, _LARGEST])
    if isinstance(law, laws.Empirical):
        times, counts = np.unique(at.snapped(at.atoms(law) / tick), return_counts=True)
        after = -np.log(np.maximum(1 - counts.cumsum() / counts.sum(), np.exp(-_LARGEST)))
        return np.append(0, times.repeat(2)), np.append(0, np.append(0, after).repeat(2)[1:-1])
    longest = law.mean
    while cumulative_hazard(law, np.array([longest]))[0] < _LARGEST and longest < 1e40 * law.mean:
        longest *= 4
    times = np.append(0, np.geomspace(1e-9 * law.mean, longest, 1024))
    hazards = cumulative_hazard(law, times)
    for _ in range(_HALVINGS):
        wide = np.flatnonzero(np.diff(hazards) > _LARGEST_GAP * np.maximum(hazards[:-1], 0.05))
        middles = (times[wide] + times[wide + 1]) / 2
        wide, middles = (part[middles > times[wide]] for part in (wide, middles))
        if not len(wide) or len(times) > 2**16:
            break
        times = np.insert(times, wide + 1, middles)
        hazards = np.insert(hazards, wide + 1, cumulative_hazard(law, middles))
    return times / tick, np.maximum.accumulate(hazards)


def hazards_of(own: list[laws.Law | None], tick: float) -> Hazards:
    """Tabulate some laws, with times in ticks."""
    curves = {law: _curve(law, tick) for law in dict.fromkeys(own)}
    times, hazards = zip(*(curves[law] for law in own))
    first, means = (
        np.cumsum([0, *map(len, times)]),
        [law.mean / tick if law else 0.0 for law in own],
    )
    return Hazards(first, np.concatenate(times), np.concatenate(hazards), np.array(means))


@internal
def _interpolate(value: float, known: Any, wanted: Any, first: int, last: int) -> float:
    """Follow a law's curve from one axis to the other. It is level beyond its last point."""
    if value >= known[last - 1]:
        return wanted[last - 1]
    low, high = first, last - 1
    while high - low > 1:
        middle = (low + high) >> 1
        if known[middle] <= value:
            low = middle
        else:
            high = middle
    share = (value - known[low]) / (known[high] - known[low])
    return wanted[low] + share * (wanted[high] - wanted[low])


@internal
def hazard_at(table: Hazards, law: int, age: float) -> float:
    """Return a law's cumulative hazard, or 0 if it has no curve."""
    first, last = table.first[law], table.first[law + 1]
    return (
        _interpolate(max(age, 0.0), table.times, table.hazards, first, last)
        if last > first
        else 0.0
    )


@internal
def redrawn(table: Hazards, law: int, age: float, whole: float, key: Any) -> float:
    """Return a time of a law that is longer than `age`, or else the `whole` time drawn before."""
    first, last = table.first[law], table.first[law + 1]
    if last == first or age >= table.times[last - 1]:
        return whole
    hazard = hazard_at(table, law, age) + exponential(key)
    return max(_interpolate(hazard, table.hazards, table.times, first, last), age)
