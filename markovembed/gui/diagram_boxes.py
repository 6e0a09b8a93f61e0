"""The box that stands for a station in the diagram. Words are wrapped to fit it, and never cut."""

import html
import math
import re
import unicodedata
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

from markovembed.files.network import LAWS
from markovembed.networks.laws import Empirical, Erlang, Exponential, Law
from markovembed.networks.network import CustomerClass, Network
from markovembed.networks.schedules import Schedule, Shifts
from markovembed.networks.scipy_law import ScipyLaw

Key = str | tuple[str]  # a station's name, or a dispatcher's in a tuple, since the two may be alike

_PAD, _PORT, _FOOT = 9, 18, 38
_MOST_SERVERS, _MOST_PLACES = 4, 5
_SIZES = {"name": 16, "label": 15, "detail": 13, "share": 14}  # as page.css has them
_LAW_NAMES = {build: name for name, (build, _) in LAWS.items()}


@dataclass(frozen=True)
class Box:
    """A box drawn at the origin, with the top and the height of each class's row."""

    svg: str
    height: float
    rows: dict[str, tuple[float, float]]


def draw_box(network: Network, key: Key, width: float, ports: Mapping[str, int]) -> Box:
    """Draw a station or a dispatcher. `ports` counts the arrows on one side of each class."""
    station = key if isinstance(key, str) else None
    details = _about_station(network, station) if station else []
    svg, bottom = _paragraph(4, width, "name", station or "dispatcher", details)
    rows, top = {}, bottom + 6
    for name, kind in network.classes.items():
        if (kind.station or (name,)) == key:
            words, bottom = _paragraph(top, width, "label", name, _about_class(kind))
            height = max(bottom + 7 - top, _PORT * ports[name])
            svg += (
                f'<rect class="class" x="1" y="{top + 1:g}" width="{width - 2:g}" '
                f'height="{height - 2:g}"/>{words}'
            )
            rows[name] = top, height
            top += height
    height = top + (_FOOT if station else _PAD)
    frame = f'<rect class="station" width="{width:g}" height="{height:g}" rx="9"/>'
    foot = _foot(network, station, width, top) if station else ""
    return Box(frame + svg + foot, height, rows)


def text(x: float, y: float, words: str, kind: str) -> str:
    """Draw one line of text."""
    return f'<text class="{kind}" x="{x:g}" y="{y:g}">{html.escape(words)}</text>'


def text_width(words: str, kind: str) -> float:
    """Return a little more than the width of a line in the page's type."""

    def ems(letter: str) -> float:
        if unicodedata.east_asian_width(letter) in "WF" or letter in "MWmw@%":
            return 1.0 if letter > "z" else 0.9
        if letter in " ,.:;'·ijlrtfI":
            return 0.32
        return 0.7 if letter.isupper() or letter > "ÿ" else 0.57

    return _SIZES[kind] * sum(map(ems, words))


def _wrapped(pieces: Iterable[str], room: float, kind: str) -> list[str]:
    """Fill lines with pieces. One that is too long is parted into words, and then into letters."""
    lines, waiting = [""], list(pieces)[::-1]
    while waiting:
        piece = waiting.pop()
        if text_width(piece.rstrip(), kind) > room:
            words = re.findall(r"[^ ]+ *| +", piece)
            waiting += reversed(words if len(words) > 1 else piece)
        elif text_width((lines[-1] + piece).rstrip(), kind) > room:
            lines.append(piece)
        else:
            lines[-1] += piece
    return lines


def _paragraph(
    y: float, width: float, kind: str, title: str, details: list[str]
) -> tuple[str, float]:
    """Draw a title and phrases below it, and return them with the last baseline."""
    phrases = [f"{phrase}, " for phrase in details[:-1]] + details[-1:]
    svg = ""
    for pieces, style in (([title], kind), (phrases, "detail")):
        spans = ""
        for line in _wrapped(pieces, width - 2 * _PAD, style) if pieces else ():
            y += _SIZES[style] + 3
            spans += f'<tspan x="{_PAD}" y="{y:g}">{html.escape(line)}</tspan>'
        svg += f'<text class="{style}">{spans}</text>'
    return svg, y


def _about_station(network: Network, name: str) -> list[str]:
    station = network.stations[name]
    if isinstance(servers := station.servers, Shifts):
        counts = " to ".join(f"{n:,}" for n in sorted({min(servers.shifts), max(servers.shifts)}))
        details = [f"{counts} server{'s' * (counts != '1')}", f"shifts of {servers.every:.4g}"]
    elif servers == math.inf:
        details = ["unlimited servers"]
    else:
        details = [f"{servers:,} server{'s' * (servers > 1)}"]
    if station.capacity is not None:
        details.append(f"capacity {station.capacity:,}")
    if station.discipline != "priority" or len(network.members[name]) > 1:
        details.append(station.discipline)
    if station.when_full == "block":
        details.append("blocks when full")
    if station.uptime:
        details.append(f"down {100 * (1 - station.availability):.3g}% of the time")
    return details


def _about_class(kind: CustomerClass) -> list[str]:
    if kind.shortest:
        details = [f"shortest of {kind.sample} among {len(kind.shortest)}"]
    else:
        details = [_law_name(kind.service), f"mean {kind.service.mean:.3g}"]
    if isinstance(law := kind.arrival, Schedule):
        details.append(f"scheduled arrivals at {min(law.rates):.3g} to {max(law.rates):.3g}")
    elif law and not isinstance(law, Exponential):
        details.append(f"arrivals: {_law_name(law)}")
    if kind.batch:
        details.append(f"batches of mean {kind.mean_batch:.3g}")
    if kind.patience:
        details.append(f"mean patience {kind.patience.mean:.3g}")
    if kind.population:
        details.append(f"population {kind.population:,}")
    return details


def _law_name(law: Law) -> str:
    if isinstance(law, Erlang):
        return f"Erlang-{law.shape}"
    if isinstance(law, Empirical):
        return f"{len(law.samples):,} sample{'s' * (len(law.samples) > 1)}"
    return law.name if isinstance(law, ScipyLaw) else _LAW_NAMES.get(type(law), "its own law")


def _foot(network: Network, name: str, width: float, top: float) -> str:
    station, load = network.stations[name], network.loads[name]
    symbol = _symbol(station.most_servers, station.capacity, width - 17, top + _FOOT / 2 - 1)
    if station.servers == math.inf:
        return text(_PAD, top + 23, "nobody waits", "load") + symbol
    if network.closed[list(network.members[name])].any() and not load:
        return text(_PAD, top + 23, "closed", "load") + symbol
    bar, strain = width - 86, "over" if load >= 1 else "fine"
    return (
        text(_PAD, top + 17, f"load {load:.{4 if 0.1 <= load < 1e4 else 3}g}", f"load {strain}")
        + f'<path class="track" d="M{_PAD} {top + 27:g}h{bar:g}"/>'
        + f'<path class="bar {strain}" d="M{_PAD} {top + 27:g}h{bar * min(load, 1):g}"/>'
        + symbol
    )


def _symbol(servers: float, capacity: int | None, x: float, y: float) -> str:
    """Draw the usual sign of a queue: places in a row, open at the back if there is no limit."""
    drawn = int(min(servers, _MOST_SERVERS))
    radius = min(8, 14 / drawn)
    circles = "".join(
        f'<circle class="server" cx="{x:g}" cy="{y + (2 * k + 1 - drawn) * (radius + 0.5):g}" '
        f'r="{radius:g}"/>'
        for k in range(drawn)
    )
    places = 0 if servers == math.inf else int(min((capacity or math.inf) - servers, _MOST_PLACES))
    if not places:
        return circles
    front, length = x - radius - 4, 7 * places
    walls = "".join(f"M{front - 7 * k:g} {y - 8:g}v16" for k in range(places + bool(capacity)))
    sides = "".join(f"M{front:g} {y + side:g}h{-length}" for side in (-8, 8))
    return f'{circles}<path class="room" d="{walls}{sides}"/>'
