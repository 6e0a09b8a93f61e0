"""Controls, laid out for compiled code, and the follower that adds them up along a run."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple, Self

import numpy as np
from scipy import sparse

from markovembed.networks.schedules import Schedule
from markovembed.simulation.events import layout as at
from markovembed.simulation.events.controls import follow
from markovembed.simulation.events.controls import slots as s
from markovembed.simulation.events.controls.moments import Moments
from markovembed.simulation.events.controls.sources import Geography, Source
from markovembed.simulation.events.run import Run

_NO_MOMENTS = Moments(0.0, 0.0, 1.0)


class Term(NamedTuple):
    """A multiple of the product of two slots, as a source sees them."""

    source: Source
    first: int
    second: int
    factor: float = 1.0


class Control(NamedTuple):
    """Terms that are summed over their sources' draws: a martingale, whose mean is 0.

    If its terms use no draw it is an end: their value after a batch, less that before it.
    """

    family: str
    terms: tuple[Term, ...]

    @property
    def is_end(self) -> bool:
        """Whether it is the change in a function of the state."""
        return self.terms[0].first >= s.ONE


def is_curved(term: Term) -> bool:
    """Tell whether a term needs the functions of the state that take roots and ratios."""
    return any(s.LITTLE_OWN <= slot < s.GROUPS for slot in (term.first, term.second))


class Products:
    """The distinct products of some controls. `mixing` turns their sums into the controls."""

    def __init__(self, geography: Geography, controls: Sequence[Control]) -> None:
        by_source: dict[Source, dict[tuple[int, int], Term]] = {}
        for term in (term for control in controls for term in control.terms):
            by_source.setdefault(term.source, {})[term.first, term.second] = term
        order = sorted(by_source, key=lambda source: (source.what, source.owner))
        keys = [(source, *pair) for source in order for pair in by_source[source]]
        row_of = {key: row for row, key in enumerate(keys)}
        cells = [
            (row_of[term[:3]], column, term.factor)
            for column, control in enumerate(controls)
            for term in control.terms
        ]
        rows, columns, factors = np.array(cells).reshape(-1, 3).T
        places = rows.astype(int), columns.astype(int)
        self.mixing = sparse.csr_array((factors, places), shape=(len(keys), len(controls)))
        self.terms = _lay_out(geography, {source: by_source[source].values() for source in order})

    def at_states(self, states: s.State, view: s.View) -> np.ndarray:
        """Return the value of each control, all of which are ends, at each of some states."""
        sums = np.zeros((len(states.clock), self.mixing.shape[0]))
        follow.evaluate(states, view, self.terms, *_room(states.classes.shape[1]), sums)
        return sums @ self.mixing


def _room(classes: int) -> tuple[np.ndarray, np.ndarray]:
    return np.zeros((2, classes)), np.zeros(s.SLOTS)


def _lay_out(geography: Geography, by_source: dict[Source, Iterable[Term]]) -> s.Terms:
    classes, stations = geography.is_at.shape
    records, pairs = np.zeros(len(by_source), s.SOURCE), list[tuple[int, int]]()
    weights = np.zeros((len(by_source), classes, s.SUMS))
    places = np.full((s.ROUTE + 1, max(classes, stations)), at.NOBODY)
    for place, (source, terms) in enumerate(by_source.items()):
        first, known = len(pairs), source.moments or _NO_MOMENTS
        pairs += [(term.first, term.second) for term in terms]
        records[place] = (
            *(source.rate, known.cap, known.mean, known.square, *known.knots, *known.excesses),
            *(*source.levels, source.what, source.owner, source.target),
            *(geography.station_of(source.kind), first, len(pairs), any(map(is_curved, terms))),
        )
        weights[place] = geography.weights(source.kind)
        if places[source.what, source.owner] == at.NOBODY:
            places[source.what, source.owner] = place
    return s.Terms(records, weights, np.array(pairs, np.uint8).reshape(-1, 2), places)


class Controls:
    """A choice of controls for a network: its martingales, and then its ends."""

    def __init__(self, geography: Geography, view: s.View, chosen: Sequence[Control] = ()) -> None:
        self.geography, self.view = geography, view
        martingales = [control for control in chosen if not control.is_end]
        ends = [control for control in chosen if control.is_end]
        self.martingales, self.ends = Products(geography, martingales), Products(geography, ends)
        self.families = tuple(control.family for control in martingales + ends)
        self.first_end = len(martingales)

    def __len__(self) -> int:
        return len(self.families)


class Follower:
    """Keeps what the controls know of a run, which has had no event yet, and their `sums`."""

    def __init__(self, controls: Controls, run: Run) -> None:
        self.state = _first_state(controls.geography, run)
        self.use(controls)

    def use(self, controls: Controls) -> None:
        """Add up these controls from now on."""
        self.controls, self._room = controls, _room(len(self.state.classes))
        self.sums = np.zeros(controls.martingales.mixing.shape[0])

    def __call__(self, rows: np.ndarray) -> None:
        view, terms = self.controls.view, self.controls.martingales.terms
        follow.follow(rows, self.state, view, terms, *self._room, self.sums)

    def copy(self) -> Self:
        """Return a follower that can go its own way."""
        other = object.__new__(type(self))
        other.state = s.State(*(part.copy() for part in self.state))
        other.use(self.controls)
        return other

    def states(self, count: int) -> s.State:
        """Return room for so many copies of the state."""
        _, classes, stations = self.state
        room = (np.zeros((count, len(part)), part.dtype) for part in (classes, stations))
        return s.State(np.zeros(count), *room)

    def copy_into(self, states: s.State, row: int) -> None:
        """Keep the present state in a row of `states`."""
        states.clock[row] = self.state.clock[0]
        for kept, part in zip(states[1:], self.state[1:]):
            kept.view(np.uint8)[row] = part.view(np.uint8)  # far sooner than field by field


def _first_state(geography: Geography, run: Run) -> s.State:
    network, world = geography.network, run.world
    classes = np.zeros(len(world.classes), s.CLASS)
    classes["station"], classes["due"] = world.classes["station"], world.classes["arrives"]
    classes["rate"] = np.where(network.station_of < 0, 0, network.service_rates * run.tick)
    is_steady = [not isinstance(kind.arrival, Schedule) for kind in network.classes.values()]
    classes["flow"] = network.arrival_rates * run.tick * is_steady
    classes["pending"] = np.maximum(world.classes["batch_left"], network.arrival_rates > 0)
    np.add.at(classes["count"], world.customers["kind"][: run.head["used"]], 1)
    stations = np.zeros(len(world.stations), s.STATION)
    stations["count"], stations["speed"] = classes["count"] @ geography.is_at, 1
    stations["servers"], stations["shares"] = world.stations["servers"], world.stations["shares"]
    stations["looks"] = world.stations["discipline"] == at.SHORTEST
    stations["rate"] = run.tick / np.where(geography.mean_service, geography.mean_service, np.inf)
    return s.State(np.zeros(1), classes, stations)
