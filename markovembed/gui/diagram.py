"""A network as an SVG picture: stations in columns, a row for each class, and routes between.

Columns that do not fit in the width go on in a band below. A route that cannot go straight to the
next column runs in a track between the columns and a lane between the bands, so it crosses no box.
"""

import itertools
import math
from collections import Counter, defaultdict
from dataclasses import dataclass

from markovembed.gui.diagram_boxes import Key, draw_box, text, text_width
from markovembed.networks.network import Network

MAX_DRAWN = 40
_NARROWEST, _WIDEST = 148, 230  # of a box
_SMALLEST_SCALE, _LARGEST_SCALE = 0.85, 1.1
_USUAL_HEIGHT = 340  # a taller picture is drawn smaller
_GAP, _TRACK, _LANE, _BEND, _TIP, _EXIT = 16, 7, 11, 18, 11, 28
_ARROW = (
    '<defs><marker id="{0}" viewBox="0 0 10 10" refX="9" refY="5" markerWidth="5" '
    'markerHeight="5" orient="auto"><path class="tip" d="M0 0L10 5L0 10z"/></marker></defs>'
)

Route = tuple[str | None, str | None]  # from one class to another; None is the outside


def network_svg(network: Network, key: str = "network", width: float = math.inf) -> str:
    """Return the picture, for a space so wide. Names are escaped. `key` is unique in the page.

    >>> import markovembed as me
    >>> "&lt;b&gt;" in network_svg(
    ...     me.Network({"<b>": me.Station()}, {"job": me.CustomerClass("<b>", 2, arrival=1)})
    ... )
    True
    """
    columns = _columns(network)
    for bands in range(1, len(columns) + 1):
        plan = _Plan(network, columns, math.ceil(len(columns) / bands))
        if plan.width(_NARROWEST) * _SMALLEST_SCALE <= width:
            break
    box = round(max(_NARROWEST, min((width - plan.width(0)) / plan.across, _WIDEST)))
    shapes, height = plan.draw(box, tip := f"{key}-tip")
    whole = plan.width(box)
    scale = max(_SMALLEST_SCALE, min(_USUAL_HEIGHT / height, _LARGEST_SCALE))
    return (
        f'<svg viewBox="0 0 {whole:g} {height:g}" style="max-width: {math.ceil(scale * whole)}px"'
        f' role="img" aria-label="Diagram of the network">{_ARROW.format(tip)}{shapes}</svg>'
    )


@dataclass
class _Gutter:
    """The space to the left of a column: for routes that leave, for tracks, and for arrivals."""

    leaving: float = 2
    tracks: int = 0
    bend: float = 0
    entering: float = 2

    @property
    def width(self) -> float:
        return self.leaving + max(self.bend, _TRACK * self.tracks) + self.entering


class _Plan:
    """Where everything goes, with so many columns across."""

    def __init__(self, network: Network, columns: list[list[Key]], across: int) -> None:
        self._network, self._columns, self.across = network, columns, across
        # A cell is a band, and a column in it.
        cells = {key: divmod(k, across) for k, column in enumerate(columns) for key in column}
        self._cells = {name: cells[c.station or (name,)] for name, c in network.classes.items()}
        self._routes = _routes(network)
        self._gutters = [_Gutter() for _ in range(across + 1)]
        self._detours: dict[Route, tuple[int, int, int, int]] = {}  # two tracks, a band, a lane
        self._lanes: Counter[int] = Counter()
        self._taken: dict[tuple[int, int], set[int]] = defaultdict(set)  # each track's bands
        for route, label in self._routes.items():
            self._make_room(route, text_width(label, "share"))

    def width(self, box: float) -> float:
        return self.across * box + sum(gutter.width for gutter in self._gutters)

    def _make_room(self, route: Route, label: float) -> None:
        start, end = (None if name is None else self._cells[name] for name in route)
        if start:
            gutter = self._gutters[start[1] + 1]
            gutter.leaving = max(gutter.leaving, label + (8 if end else 16), 0 if end else _EXIT)
        if end:
            gutter = self._gutters[end[1]]
            gutter.entering = max(gutter.entering, _TIP + (0 if start else label + 4))
        if start and end and end == (start[0], start[1] + 1):
            self._gutters[end[1]].bend = _BEND
        elif start and end:
            band = min(start[0], end[0])
            down, up = self._track(start[1] + 1, band, start[0]), self._track(end[1], band, end[0])
            self._detours[route] = down, up, band, self._lanes[band]
            self._lanes[band] += 1

    def _track(self, gutter: int, first: int, last: int) -> int:
        """Take a track in a gutter that is free from one band to another."""
        bands = set(range(first, last + 1))
        track = next(k for k in itertools.count() if not self._taken[gutter, k] & bands)
        self._taken[gutter, track] |= bands
        self._gutters[gutter].tracks = max(self._gutters[gutter].tracks, track + 1)
        return track

    def draw(self, box: float, tip: str) -> tuple[str, float]:
        """Return the shapes, and their height."""
        lefts = [0, *itertools.accumulate(gutter.width + box for gutter in self._gutters)]
        shapes, rows, floors = self._draw_boxes(box, lefts)
        heights = {}  # of each end of each route
        for name, side in itertools.product(rows, (0, 1)):
            own = [route for route in self._routes if route[side] == name]
            for place, route in enumerate(own):
                heights[route, side] = rows[name][0] + rows[name][1] * (place + 0.6) / len(own)
        for route, label in self._routes.items():
            start, end = (heights.get((route, side), 0) for side in (0, 1))
            line, words = self._draw_route(route, label, start, end, lefts, floors)
            shapes += f'<path class="route" d="{line}" marker-end="url(#{tip})"/>{words}'
        return shapes, floors[-1] + _LANE * self._lanes[len(floors) - 1] + 3

    def _draw_boxes(
        self, width: float, lefts: list[float]
    ) -> tuple[str, dict[str, tuple[float, float]], list[float]]:
        """Return the boxes, the top and height of each class, and where each band's boxes end."""
        starts, ends = (Counter(route[side] or "" for route in self._routes) for side in (0, 1))
        boxes = [
            [draw_box(self._network, key, width, starts | ends) for key in column]
            for column in self._columns
        ]
        rows: dict[str, tuple[float, float]] = {}
        shapes, floors, top = "", [], 2.0
        for band, first in enumerate(range(0, len(boxes), self.across)):
            columns = boxes[first : first + self.across]
            heights = [sum(box.height + _GAP for box in column) - _GAP for column in columns]
            for number, column in enumerate(columns):
                x = lefts[number] + self._gutters[number].width
                y = top + (max(heights) - heights[number]) / 2
                for box in column:
                    shapes += f'<g transform="translate({x:g} {y:g})">{box.svg}</g>'
                    rows |= {name: (y + row, size) for name, (row, size) in box.rows.items()}
                    y += box.height + _GAP
            floors.append(top + max(heights))
            top = floors[-1] + _LANE * self._lanes[band] + _GAP
        return shapes, rows, floors

    def _draw_route(
        self,
        route: Route,
        label: str,
        start: float,
        end: float,
        lefts: list[float],
        floors: list[float],
    ) -> tuple[str, str]:
        """Return a route's line from one height to another, and its label."""
        origin, target = route
        if target is not None:
            before = self._gutters[column := self._cells[target][1]]
            edge, into = lefts[column] + before.width, lefts[column] + before.leaving
        if origin is None:
            line = f"M{edge - before.entering + 2:g} {end:g}H{edge:g}"
            return line, text(edge - _TIP, end - 5, label, "share right")
        column = self._cells[origin][1] + 1
        x, out = lefts[column], lefts[column] + self._gutters[column].leaving
        if target is None:
            line = f"H{out - 3:g}"
        elif route in self._detours:
            down, up, band, lane = self._detours[route]
            line = (
                f"H{out + _TRACK * (down + 0.5):g}V{floors[band] + _LANE * (lane + 1):g}"
                f"H{into + _TRACK * (up + 0.5):g}V{end:g}H{edge:g}"
            )
        else:
            level = edge - before.entering
            bend = (out + level) / 2
            line = f"H{out:g}C{bend:g} {start:g} {bend:g} {end:g} {level:g} {end:g}H{edge:g}"
        return f"M{x:g} {start:g}{line}", text(x + 4, start - 4, label, "share")


def _routes(network: Network) -> dict[Route, str]:
    routes: dict[Route, str] = {}
    for name, kind in network.classes.items():
        if kind.arrival:
            routes[None, name] = f"λ = {kind.arrival.rate:.3g}"
    for name, kind in network.classes.items():
        for target, share in [(None, kind.leaving), *kind.onward.items()]:
            if share > 0:
                routes[name, target] = "" if share == 1 or kind.shortest else f"{share:.4g}"
    return routes


def _columns(network: Network) -> list[list[Key]]:
    """Put each station one column after the first that sends it customers."""
    classes = network.classes
    depths: dict[Key, int] = {}
    queue = [(name, 0) for name, kind in classes.items() if kind.arrival or kind.population]
    seen = {name for name, _ in queue}
    for name, depth in queue:
        depth = depths.setdefault(classes[name].station or (name,), depth)
        fresh = [target for target in classes[name].onward if target not in seen]
        seen.update(fresh)
        queue += [(target, depth + 1) for target in fresh]
    columns = defaultdict(list)
    boxes: list[Key] = [*network.stations, *((name,) for name in classes if classes[name].shortest)]
    for box in boxes:
        columns[depths.get(box, len(boxes))].append(box)
    return [columns[depth] for depth in sorted(columns)]
