"""A network and the state of its run, as the flat arrays that compiled code reads."""

from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from markovembed.networks import laws
from markovembed.networks.network import Network
from markovembed.networks.schedules import Shifts
from markovembed.networks.scipy_law import ScipyLaw

# Numba compiles a function afresh for each plain constant that is passed to it.
NOBODY: Any = np.int64(-1)
NEVER: Any = np.int64(2**62)
LESS, ZERO, MORE = np.arange(-1, 2)
YES: Any = np.True_
FIRST_COME, PRIORITY, SHORTEST, BY_CLASS, LAST_COME, RANDOM = range(6)
# What timers are for. Those before SHARE ring before the services that end at the same instant.
SHIFT, REPAIR, SHARE, FAILURE, PATIENCE = np.arange(5)

# What a run adds up for each class. TIME is the same for all. STAY and STAY_WAITING cover a
# customer's whole time in the network, and go to the class at which it ends. SLOWED is the time in
# service that was lost to sharing.
(TIME, JOBS, QUEUE, OUTSIDE, OUTSIDE_LOST, TRIED, LOST, SERVED, EXITED) = range(9)
(SOJOURN, WAITING, STAY, STAY_WAITING, ARRIVAL_SCORE, SERVICE_SCORE) = range(9, 15)
(ABANDONED, DELAYED, OUTSIDE_DELAYED, SLOWED, TALLIES) = range(15, 20)
DURATIONS = [TIME, JOBS, QUEUE, SOJOURN, WAITING, STAY, STAY_WAITING, SLOWED]

# What a gauge can keep a histogram of: for the WHOLE network, or for a VISIT by class and station.
QUANTITIES = ("jobs", "queue", "waiting", "sojourn", "start")
OF_JOBS, OF_QUEUE, OF_WAITING, OF_SOJOURN, OF_START = np.arange(5)
WHOLE, VISIT = np.arange(2)

EVENTS = (
    *("arrive", "move", "lost", "start", "preempt", "resume", "finish", "leave"),
    *("abandon", "block", "down", "up", "shift"),
)
ARRIVE, MOVE, LOSE, START, PREEMPT, RESUME, FINISH, LEAVE = np.arange(8)
ABANDON, BLOCK, DOWN, UP, NEW_SHIFT = np.arange(8, 13)
# Rows that only a run with `head.notes_draws` writes: see `note_draw`.
DREW_GAP, DREW_ROUTE, DREW_PATIENCE = np.arange(13, 16)
PLACED = -1  # as a customer's `came_by`: it is there from the start

_MAX_TICKS_PER_ARRIVAL = 2**28


def record(**fields: str) -> np.dtype:
    """Return a record type, given the names of the fields of each type."""
    return np.dtype([(name, kind) for kind, names in fields.items() for name in names.split()])


# By how much the times drawn, in units of their mean, and their squares exceeded their means. A
# class draws gaps first and services second; a station draws times up, and times down.
SURPLUS = ("firsts", "first_squares", "seconds", "second_squares")
STATION = record(
    f8=" ".join(SURPLUS) + " last_rank virtual updated speed halted every",
    u8="stream",
    i8="servers capacity discipline present busy first last coming blocks first_blocked "
    "last_blocked shares sharing uptime down shift shifts first_shift",
)
CLASS = record(
    f8=" ".join(SURPLUS) + " arrives changed virtual",
    u8="arrival_stream service_stream route_stream",
    i8="station first_route last_route present waiting halted patience batch batch_left "
    "first_choice last_choice sample",
)
CUSTOMER = record(
    f8="work rank born entered queued waited waited_before halted",
    u8="key",
    i8="number kind ticket after other before",
    i4="target",
    i2="came_by started",
)
COMPLETION = record(f8="time", i8="who")
ROUTE = record(f8="threshold", i8="target")
GAUGE = record(f8="changed", i8="first size over_time count")
BIN = record(f8="edge weight")
LOG: np.dtype = record(f8="time work", i8="event number slot kind at_station in_network")
HEAD = record(
    f8="clock origin tallied lap arrives forced_time",
    i8="source serving present moving released free used born left tickets events logged passes "
    "by_customer scoring forced drew_arrival drew_service timers states needs_stock "
    "counts_services notes_draws",
)


class Plan(NamedTuple):
    """What stays fixed in a run. Class k arrives by laws[2k] and is served by laws[2k + 1]."""

    laws: np.ndarray
    table: np.ndarray
    routes: np.ndarray
    sources: np.ndarray


def _lengthened(array: np.ndarray, extra: int, fill: int = 0) -> np.ndarray:
    return np.concatenate([array, np.full(extra, fill, array.dtype)])


class World(NamedTuple):
    """What changes in a run. A copy of these arrays is a run that can go its own way."""

    head: np.ndarray
    stations: np.ndarray
    classes: np.ndarray
    tallies: np.ndarray
    customers: np.ndarray
    completions: np.ndarray

    def copy(self, places: int | None = None) -> "World":
        """Return a copy, with room for `places` customers."""
        extra = (places or len(self.customers)) - len(self.customers)
        customers, completions = (_lengthened(array, extra) for array in self[4:])
        head, stations, classes, tallies = (array.copy() for array in self[:4])
        return World(head, stations, classes, tallies, customers, completions)


class Extras(NamedTuple):
    """What else changes in a run that is not plain."""

    timers: np.ndarray
    timer_places: np.ndarray  # where each timer is in that heap
    choices: np.ndarray  # the classes that dispatchers list
    stock: np.ndarray  # a row of times for each law that only Python can sample
    in_stock: np.ndarray
    gauges: np.ndarray
    gauge_of: np.ndarray  # by class, quantity and level: the network, the class, its station
    bins: np.ndarray
    states: np.ndarray  # room for `note_state`, if it is wanted

    def copy(self, more_places: int = 0) -> "Extras":
        """Return a copy, with room for more customers."""
        timers = _lengthened(self.timers, more_places)
        places = _lengthened(self.timer_places, more_places, NOBODY)
        return Extras(timers, places, *(array.copy() for array in self[2:]))


def surplus(records: np.ndarray) -> np.ndarray:
    """Return a view of the SURPLUS with which the record of each class or station begins."""
    return records.view(np.float64).reshape(len(records), -1)[:, : len(SURPLUS)]


def atoms(law: laws.Law | None) -> np.ndarray:
    """Return the times that a law gives with positive probability."""
    if isinstance(law, laws.Empirical):
        return np.array(law.samples)
    if isinstance(law, laws.Constant) or (isinstance(law, laws.Uniform) and law.low == law.high):
        return np.array([law.mean])
    return np.empty(0)


def is_discrete(law: laws.Law | None) -> bool:
    """Tell whether a law is one of the discrete ones of `scipy.stats`."""
    return isinstance(law, ScipyLaw) and hasattr(law.frozen.dist, "pmf")


def is_whole(ticks: Any) -> Any:
    """Tell which times are whole numbers of ticks, but for rounding."""
    return np.abs(ticks - np.rint(ticks)) <= 1e-14 * ticks


def snapped(ticks: Any) -> Any:
    """Remove the rounding error from times that are whole numbers of ticks."""
    return np.where(is_whole(ticks), np.rint(ticks), ticks)


def is_poisson(law: laws.Law | None) -> bool:
    """Tell whether a law is the exponential one, under any of its names."""
    if isinstance(law, laws.Hyperexponential):
        return len(set(law.phases.rates)) == 1
    return isinstance(law, laws.Exponential) or (isinstance(law, laws.Erlang) and law.shape == 1)


def class_laws(network: Network) -> list[laws.Law | None]:
    """Return each class's laws of arrival and service, with which `Plan.laws` begins."""
    return [law for kind in network.classes.values() for law in (kind.arrival, kind.service)]


def station_laws(network: Network) -> list[laws.Law | None]:
    """Return each station's laws of its times up and down."""
    return [law for each in network.stations.values() for law in (each.uptime, each.downtime)]


def all_laws(network: Network) -> list[laws.Law | None]:
    """Return the laws in the order of `Plan.laws`. Each class's patience comes last."""
    patience = [kind.patience for kind in network.classes.values()]
    return class_laws(network) + station_laws(network) + patience


def visit_rate(network: Network) -> float:
    """Return the rate of arrivals from outside, plus a bound on that of closed groups' visits."""
    return float(network.arrival_rates.sum() + network.flows[network.closed].sum())


def tick_of(network: Network) -> float:
    """Return a unit of time in which constants and samples are whole numbers, as far as possible.

    Whole numbers add exactly, so that three times 0.1 and 0.3 end at the same instant.
    """
    finest = 1 / visit_rate(network) / _MAX_TICKS_PER_ARRIVAL
    base, parts = 0.0, 1
    servers = (station.servers for station in network.stations.values())
    shifts = np.array([each.every for each in servers if isinstance(each, Shifts)])
    for times in (*map(atoms, all_laws(network)), shifts):
        times = times[times >= finest]
        if not times.size:
            continue
        start, trial = base or float(times.min()), parts
        while start / trial >= finest:
            ticks = times / start * trial
            odd = ticks[~is_whole(ticks)]
            if not odd.size:
                base, parts = start, trial
                break
            trial *= max(2, Fraction(float(odd[0])).limit_denominator(10**6).denominator)
    return base / parts if base else 1.0
