"""Where the sliders of each catalogue model start: at a curve that is quick and worth seeing."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from markovembed.gui.calls import Subject
from markovembed.modeling.parameters import Integer, Real
from markovembed.support.numerals import show_value

_MOST_POINTS = 41
_WIDEST = 5  # integers on a first curve, so that its bends between them show


@dataclass(frozen=True)
class Preset:
    """`along` is the curve's parameter. `reach` narrows the ends of sliders."""

    along: str
    objective: str
    over: tuple[str, ...]
    values: Mapping[str, Any] = field(default_factory=dict)
    reach: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    horizon: int | None = None
    exact: bool = True


PRESETS = {
    "geo-geo": Preset("C", "blocking + C/50", ("C",), {"C": 2.5}),
    "geo-d": Preset("C", "blocking + C/50", ("C",), {"C": 2.5}),
    "three-node": Preset("T1", "objective", ("T1", "T3"), horizon=1000),
    "admission-one-level": Preset(
        "L", "cost", ("L",), {"B": 10, "L": 5}, {"B": (2, 100), "p": (0, 0.99)}
    ),
    "admission-four-level": Preset(
        "L0",
        "cost",
        ("L0", "L1"),
        {"B": 10, "L0": 3, "L1": 3, "L2": 3, "L3": 3},
        {"B": (2, 100), "p": (0, 0.99)},
        exact=False,
    ),
    "inventory": Preset("S", "cost", ("s", "S"), {"s": 2, "S": 12, "demand": 3, "order": 20}),
    "tandem": Preset(
        "B", "jobs - 20 * throughput", ("B",), {"B": 3, "stations": 2}, {"stations": (1, 6)}
    ),
    "reentrant-line": Preset(
        "load", "jobs - 10 * load", ("load",), {"load": 0.4}, {"load": (0.1, 0.5)}
    ),
}


def preset_for(subject: Subject) -> Preset:
    """Return a catalogue model's preset. For a network, one that trades delay against servers."""
    if (network := subject.network) is None:
        along = subject.movable[0]
        return PRESETS.get(subject.source, Preset(along, subject.model.measure_names[0], (along,)))
    counted = (name for name, station in network.stations.items() if type(station.servers) is int)
    servers = next((f"{name}.servers" for name in counted), subject.movable[0])
    cost = "sojourn" if "sojourn" in subject.model.measure_names else "queue"
    return Preset(servers, f"{cost} + 0.1 * {servers}", (servers,))


def slider_scale(kind: Any, reach: tuple[float, float] | None) -> tuple[float, float, float]:
    """Return a slider's ends and its step."""
    low, high = reach or kind.span
    if isinstance(kind, Real):
        if reach is None and kind.low == 0:
            low = 0
        return low, high, 10.0 ** (math.floor(math.log10(high - low) + 0.5) - 2)
    return low, high, 0.1 if isinstance(kind, Integer) else 1


def first_range(kind: Any, scale: tuple[float, float, float], value: float) -> tuple[float, float]:
    """Return the range of a new curve: a few integers around the value, or all of a real's."""
    low, high, step = scale
    if isinstance(kind, Real):
        return low or step, high
    start = max(low, min(math.floor(min(value, high)) - _WIDEST // 2, high - _WIDEST))
    return start, min(high, start + _WIDEST)


def grid(kind: Any, low: float, high: float) -> str:
    """Return a few dozen points at most, from one end to the other, on integers where they can be.

    >>> grid(Integer(1, 10), 1, 5), grid(Integer(1, 100), 1, 100), grid(Real(0.5), 0.1, 0.8)
    ('1:5:0.1', '1:100:3', '0.1:0.8:0.035')
    >>> grid(Integer(1, 10), 1.85, 2.25)
    '1.85,1.9,2,2.1,2.2,2.25'
    """
    width = high - low
    if isinstance(kind, Real):
        step = float(f"{width / 20:.12g}") or 1
        return ":".join(map(show_value, (low, high, step)))
    fine = [step for step in (0.1, 0.125, 0.2, 0.25, 0.5) if width / step < _MOST_POINTS]
    step = fine[0] if fine else max(1, math.ceil(width / (_MOST_POINTS - 1)))
    unit = min(step, 1)
    first = round(math.ceil(round(low / unit, 9)) * unit, 9)
    count = math.floor(round((high - first) / step, 9)) + 1
    inner = [round(first + k * step, 9) for k in range(count)]
    points = sorted({low, *inner, high})
    if points == inner or low == high:
        return ":".join(map(show_value, (low, high, step)))
    return ",".join(map(show_value, points))
