"""Copies of a network with any laws, moved by its events: in the long run, or up to a time."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from markovembed.modeling.point import Point
from markovembed.modeling.readings import Stop
from markovembed.networks.features import Feature
from markovembed.networks.network import Network
from markovembed.networks.schedules import Schedule
from markovembed.simulation.events import layout as at
from markovembed.simulation.events.cycles import cycle_of
from markovembed.simulation.events.gauges import is_count
from markovembed.simulation.events.path import EventPath
from markovembed.simulation.events.run import Run
from markovembed.simulation.rare import ages
from markovembed.simulation.rare.copier import Copied, Copier, usual_present
from markovembed.simulation.rare.event_kernel import DELAY
from markovembed.simulation.rare.guide import Guide
from markovembed.simulation.rare.hazards import hazards_of
from markovembed.simulation.rare.horizon import Horizon
from markovembed.simulation.rare.mover import MOST_NUMBERS, Crowd, Moved, Mover
from markovembed.simulation.steps.jumps import PerThread

_FEW_SERVERS = 4  # among more, no single long service matters much
_OUT_OF_STEP = math.e / 2.7  # so that no stage is a multiple of a constant time


def events_per_time(network: Network) -> float:
    """Return about how many events come in a unit of time: two for each visit or breakdown."""
    cycles = (
        s.uptime.mean + s.downtime.mean
        for s in network.stations.values()
        if s.uptime and s.downtime
    )
    visits = network.flows[network.station_of >= 0].sum()
    return 2 * float(visits + sum(1 / cycle for cycle in cycles)) * _OUT_OF_STEP


def _busiest_pace(network: Network) -> float:
    """Return about how many events come in a unit of time while very many servers are busy."""
    served = network.station_of >= 0
    rates, stations = network.service_rates[served], network.station_of[served]
    busy = np.minimum(network.servers[stations], 4 * network.flows[served] / rates + 10)
    return events_per_time(network) + float((busy * rates).max())


class _ByEvents(Mover):
    """A step is the mean time between events, and the unit of times among sums and features.

    The features are the hints, the total of jobs, each class's jobs, the ages that matter, and
    the phase of any timetables.
    """

    unit, totals = "events", 1

    def __init__(
        self, point: Point, network: Network, names: Sequence[str] | None, importance: Any
    ) -> None:
        self.point, self.network, self.pace = point, network, events_per_time(network)
        self.plain, self._tick = EventPath(network, "time", 0, names), at.tick_of(network)
        self._span, self._copiers = 1 / self.pace / self._tick, PerThread()
        self.fineness = min(max(2 * self.pace / _busiest_pace(network), 1 / 16), 1)
        self._table = hazards_of(at.all_laws(network), self._tick)
        self._guide = (
            None if importance is None else Guide(importance, point, point.model.countable)
        )
        self.is_guided = self._guide is not None
        laws = dict.fromkeys(each.of for each in self.plain.gauges.asked.values())
        self._counted = [law for law in laws if is_count(law)]
        self._timed = [law for law in laws if not is_count(law)]
        self._cycle = cycle_of(network) / self._tick
        self._ages, self._units = _telling_ages(network, 1 / self._span)
        self.most_copies = int(
            np.clip(4 * MOST_NUMBERS / (20 * usual_present(network)), 256, 2**14)
        )

    @property
    def copier(self) -> Copier:
        return self._copiers.made(0, self._new_copier)

    def _new_copier(self) -> Copier:
        network, when = self.network, self.point.model.when
        start = dict(when.start) if when else None
        run = Run(network, 0, start=start, gauges=self.plain.gauges, by_states=True)
        delays = np.zeros(len(self._timed), DELAY)
        members = np.zeros((len(delays), len(network.classes)), bool)
        for place, law in enumerate(self._timed):
            kind, dot, group = law.partition(".")
            members[place, list(network.groups[dot + group])] = True
            own = members[place] & (network.station_of >= 0)
            rates = network.service_rates[own] * network.servers[network.station_of[own]]
            delays[place] = 1 / rates.min() / self._tick, not dot, kind != "sojourn"
        return Copier(run, self._table, delays, members)

    def start(self, rng: np.random.Generator) -> Crowd:
        start, none = self.copier.start, np.zeros(0, np.int64)
        found = self.copier.run(start.words, start.offsets, np.zeros(1), none, rng)
        return Crowd(start, self._describe(found), np.ones(1))

    def _counts(self, names: Sequence[str], counts: np.ndarray) -> dict[str, np.ndarray]:
        """Return numbers of jobs or in queues, given each class's jobs and then its queue."""
        values = {}
        for name in names:
            kind, dot, group = name.partition(".")
            first = 0 if kind == "jobs" else len(self.network.classes)
            values[name] = counts[:, first + np.array(self.network.groups[dot + group])].sum(axis=1)
        return values

    def _describe(self, found: Copied) -> np.ndarray:
        each, classes = len(ages.PACES) + 1, len(self.network.classes)
        delays, rest = np.hsplit(found.features[:, 1:], [each * len(self._timed)])
        delays, jobs = delays.T / self._span, rest[:, :classes].T
        if self._guide is None:
            hints = [*self._hints(rest), *delays[::each]]
        else:
            values = list(self._counts(self._guide.names, rest).values())
            hints = [self._guide.of_counts(np.reshape(values, (len(values), len(rest))).T)]
        self.hints = len(hints)
        others = delays[np.arange(len(delays)) % each > 0]
        own = [*(rest[:, self._ages] * self._units).T]
        if self._cycle:
            angle = 2 * math.pi * found.features[:, 0] / self._cycle
            own += [np.cos(angle), np.sin(angle)]
        return np.vstack(
            [*hints, jobs.sum(axis=0), jobs[self.network.station_of >= 0], *own, others]
        ).T

    def _hints(self, counts: np.ndarray) -> Any:
        return self._counts(self._counted, counts).values()


def _telling_ages(network: Network, per_tick: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the places of the ages on which the future depends, and what puts them in steps."""
    classes, stations = len(network.classes), len(network.stations)

    def remembers(law: Any) -> bool:
        return not (law is None or at.is_poisson(law) or isinstance(law, Schedule))

    kinds = list(network.classes.values())
    chosen = [
        (ages.GAP_AGE * classes + k, per_tick)
        for k in range(classes)
        if remembers(kinds[k].arrival)
    ]
    for here, (name, station) in enumerate(network.stations.items()):
        is_known = network.disciplines[name] is Feature.SPT
        has_ages = not is_known and any(remembers(kinds[k].service) for k in network.members[name])
        wanted = [
            (ages.SERVICE_HAZARD, 1, has_ages and station.most_servers <= _FEW_SERVERS),
            (ages.SERVICE_AGE, per_tick, has_ages and station.most_servers <= _FEW_SERVERS),
            (ages.STAYING, 1, has_ages and station.most_servers > 1),
            (ages.STAYING_LONG, 1, has_ages and station.most_servers > 1),
            (ages.KNOWN_WORK, per_tick, is_known),
            (ages.DOWN, 1, station.uptime),
            (ages.DOWN_AGE, per_tick, remembers(station.downtime)),
            (ages.UP_AGE, per_tick, remembers(station.uptime)),
        ]
        first = ages.CLASS_FEATURES * classes + here
        chosen += [(first + kind * stations, unit) for kind, unit, flag in wanted if flag]
    return np.array([place for place, _ in chosen], int), np.array([unit for _, unit in chosen])


class EventMover(_ByEvents):
    """For the long run. The sums are each class's tallies, and then the bins of the gauges."""

    def __init__(
        self, point: Point, network: Network, names: Sequence[str], importance: Any = None
    ) -> None:
        super().__init__(point, network, names, importance)
        per_step = np.ones((len(network.classes), at.TALLIES))
        per_step[:, at.DURATIONS] = 1 / self._span
        gauges = self.plain.gauges.arrays(self._tick)[0]
        bins = np.repeat(np.where(gauges["over_time"], 1 / self._span, 1), gauges["size"])
        self._scales = np.append(per_step, bins)
        self.columns = len(self._scales)

    def tallies(self, sums: np.ndarray) -> np.ndarray:
        """Return the tallies by class, with times in the network's unit."""
        tallies = sums[: len(self.network.classes) * at.TALLIES].reshape(-1, at.TALLIES).copy()
        tallies[:, at.DURATIONS] /= self.pace
        return tallies

    def measures(self, sums: np.ndarray, steps: Any) -> Mapping[str, float]:
        row, bins = np.zeros(self.plain.width), self.plain.gauges.size
        self.plain.tallies(row)[:] = self.tallies(sums)
        row[len(row) - 1 - bins : -1] = sums[len(sums) - bins :]
        return self.plain.measures(row, steps)

    def move(self, states: Any, steps: int, columns: np.ndarray, rng: np.random.Generator) -> Moved:
        return self._moved(
            states.words, states.offsets, np.full(len(states), steps * self.fineness), columns, rng
        )

    def stroll(self, state: Any, lengths: np.ndarray, rng: np.random.Generator) -> Moved:
        sources = np.append(state.offsets, np.full(len(lengths) - 1, -1))
        return self._moved(state.words, sources, lengths, np.arange(self.columns), rng)

    def _moved(self, words: Any, sources: Any, lengths: Any, columns: Any, rng: Any) -> Moved:
        found = self.copier.run(words, sources, lengths * self._span, columns, rng)
        sums = found.sums * self._scales[columns]
        return Moved.singly(found.copies, self._describe(found), sums, found.events)


class EventsUntil(_ByEvents):
    """For a condition on the numbers of jobs and the queues."""

    has_horizon, clocks = True, Horizon.FEATURES

    def __init__(self, point: Point, network: Network, importance: Any = None) -> None:
        super().__init__(point, network, None, importance)
        when: Any = point.model.when
        self._stop, self.columns = Stop(point, when.until), len(when.at)
        self._horizon = Horizon(at.snapped(np.array(when.at) / self._tick).tolist())
        self._names = sorted(self._stop.condition.measures & point.model.countable.keys())

    def move(self, states: Any, steps: int, columns: np.ndarray, rng: np.random.Generator) -> Moved:
        count, end = len(states), self._horizon.end
        spans = np.full(count, steps * self.fineness * self._span)
        found = self.copier.run(states.words, states.offsets, spans, columns[:0], rng, end)
        holds = self._stop.holds_for(
            self._counts(self._names, found.states[:, 1:]), len(found.states)
        )
        rows = np.flatnonzero(holds)[::-1]  # so that each copy's earliest is written last
        copies = np.searchsorted(found.noted, rows, side="right")
        reached, when = np.zeros(count), np.zeros(count)
        reached[copies], when[copies] = 1, found.states[rows, 0]
        sums = self._horizon.sums(reached, when, columns)
        moved = Moved.singly(found.copies, self._describe(found), sums, found.events)
        return moved._replace(goes_on=(1 - reached) * (found.features[:, 0] < end))

    def _describe(self, found: Copied) -> np.ndarray:
        return np.hstack([super()._describe(found), self._horizon.features(found.features[:, 0])])

    def _hints(self, counts: np.ndarray) -> Any:
        values = self._counts(self._names, counts)
        self._stop.holds_for(values, len(counts))  # which refuses a name that is no count
        return self._horizon.margins(self._stop, values, self.point, len(counts))
