"""One run of a network: how long it is, and driving the engine in short pieces."""

import copy
import math
from collections.abc import Callable, Mapping
from typing import Any, Self

import numpy as np

from markovembed.errors import ModelError, TooLargeError
from markovembed.networks.features import Feature
from markovembed.networks.network import Network
from markovembed.networks.schedules import Shifts
from markovembed.networks.start import start_counts
from markovembed.simulation.events import building, engine, layout
from markovembed.simulation.events.deadlock import deadlock
from markovembed.simulation.events.gauges import Gauges
from markovembed.simulation.events.stock import Stock
from markovembed.simulation.events.tallying import settle_all
from markovembed.support.notices import Notice

# The engine runs these without `extras`, which is faster and compiles sooner.
_PLAIN = {
    *(Feature.SERVERS, Feature.CAPACITY, Feature.PRIORITY, Feature.FCFS, Feature.SPT),
    *(Feature.NON_POISSON, Feature.ERLANG, Feature.HYPEREXPONENTIAL, Feature.UNIFORM),
    *(Feature.CONSTANT, Feature.LOGNORMAL, Feature.EMPIRICAL, Feature.GAMMA),
    *(Feature.WEIBULL, Feature.TRIANGULAR, Feature.PARETO, Feature.COXIAN, Feature.PHASE_TYPE),
    *(Feature.INFINITE_VARIANCE, Feature.UNLIMITED_SERVERS, Feature.NONPREEMPTIVE, Feature.LCFS),
    Feature.RANDOM,
}
SUPPORTED = _PLAIN | {
    *(Feature.SHIFTS, Feature.PS, Feature.BLOCKING, Feature.BREAKDOWNS, Feature.GENERAL_BREAKDOWNS),
    *(Feature.PATIENCE, Feature.GENERAL_PATIENCE, Feature.CLOSED, Feature.SPLIT_POPULATION),
    *(Feature.BATCHES, Feature.DISPATCH, Feature.SCHEDULE, Feature.SCIPY),
}
MAX_PRESENT = 2**22
NO_LOG = np.zeros(0, layout.LOG)
_EVENTS_PER_PIECE = 2**21
_LOGGED_EVENTS_PER_PIECE = 2**12


class Run:
    """A network in motion. Set `reader` to be handed the rows of its event log as they come.

    A `follower` is handed them too, with rows for the draws that no other row shows.
    `start` holds the customers who are there at first, by class. `gauges` keep histograms. With
    `by_states` the run can be taken by `states`. A deadlock is kept in `deadlock`, and unless the
    run `outlives_deadlock` it is raised too.
    """

    def __init__(
        self,
        network: Network,
        seed: int,
        *,
        by_customer: bool = False,
        scoring: bool = False,
        start: Mapping[str, int] | None = None,
        gauges: Gauges | None = None,
        by_states: bool = False,
        outlives_deadlock: bool = False,
    ) -> None:
        if obstacle := network.obstacle(SUPPORTED, "the event simulator"):
            raise ModelError(obstacle)
        for name, rule in network.disciplines.items():
            if rule is Feature.PRIORITY and isinstance(network.stations[name].servers, Shifts):
                raise ModelError(
                    f"[stations.{name}] discipline: preemption cannot go with shifts, as a server "
                    'that goes off finishes its customer. Use "nonpreemptive" or "fcfs".'
                )
        self.network, self.tick = network, layout.tick_of(network)
        self.plan, self.world = building.lay_out(network, self.tick)
        building.seed_streams(self.world, network, seed)
        self.world.head["by_customer"], self.world.head["scoring"] = by_customer, scoring
        self.reader: Callable[[np.ndarray], None] | None = None
        self.follower: Callable[[np.ndarray], None] | None = None
        self.deadlock: Notice | None = None
        self._log, self._outlives_deadlock = NO_LOG, outlives_deadlock
        self._preempts = bool((self.world.stations["discipline"] == layout.PRIORITY).any())
        self._stock = Stock(network, self.tick, seed)
        self.extras: Any = None
        if network.obstacle(_PLAIN) or start or by_states or (gauges and gauges.size):
            gauges = gauges or Gauges(network, ())
            self.extras = building.make_extras(network, self.world, gauges.arrays(self.tick))
            self.extras = self._stock.refill(self.world, self.extras)
            counts = start_counts(network, start or {})
            while counts.sum() > len(self.world.customers):
                self.grow()
            building.place_customers(self.world, counts)
        engine.begin(self.plan, self.world, self.extras)

    def fork(self, seed: int) -> Self:
        """Return a run that goes on from here with other random numbers, and nobody reading."""
        fork = copy.copy(self)
        fork.world, fork.reader, fork._log = self.world.copy(), None, NO_LOG
        fork.follower = None
        building.seed_streams(fork.world, self.network, seed)
        if self.extras is not None:
            fork._stock, fork.extras = Stock(self.network, self.tick, seed), self.extras.copy()
            fork.extras.in_stock[:] = 0
            fork.extras = fork._stock.refill(fork.world, fork.extras)
        return fork

    @property
    def head(self) -> Any:
        """The record of the run's clock and counters."""
        return self.world.head[0]

    @property
    def piece(self) -> int:
        """How many events the engine can run in a fraction of a second."""
        scanned = len(self.plan.sources) + (int(self.head["serving"]) if self._preempts else 0)
        return _EVENTS_PER_PIECE // (1 + scanned // 16)

    def position(self, unit: str) -> float:
        """Return the time, or the number of customers who have left."""
        if unit == "time":
            return float(self.head["origin"] + self.head["clock"]) * self.tick
        return int(self.head["left"])

    def limits(self, unit: str, end: float) -> tuple[int, float]:
        """Return an end as the engine's `left` and `until`."""
        if unit == "time":
            return layout.NEVER, end if end == math.inf else float(layout.snapped(end / self.tick))
        return int(end), math.inf

    def run_to(self, unit: str, end: float, progress: Callable[[float], None]) -> None:
        """Run until the time, or the number of customers who have left, is `end`."""
        left, until = self.limits(unit, end)
        status = engine.INTERRUPTED
        while status != engine.REACHED:
            before = self.position(unit)
            status = self._run_piece(left, until)
            progress(self.position(unit) - before)

    def states(self, until: float, most: int) -> tuple[np.ndarray, bool]:
        """Run through at most `most` states. Return them, and whether no more come by `until`.

        Each row holds the time from which a state lasts, its jobs by class, and its queues.
        """
        plain, rows = self.extras.states, np.empty((most, 1 + 2 * len(self.world.classes)))
        self.extras, self.head["states"] = self.extras._replace(states=rows), 0
        status = self._run_piece(*self.limits("time", until))
        rows, self.extras = rows[: self.head["states"]], self.extras._replace(states=plain)
        rows[:, 0] *= self.tick
        head = self.head
        is_still = head["arrives"] == math.inf and not head["serving"] and not head["timers"]
        at_lap = head["clock"] == 0 < head["origin"]  # so the last state has been written
        return rows, status == engine.REACHED or bool(is_still and at_lap)

    def _run_piece(self, left: int, until: float) -> int:
        log, events = NO_LOG, self.piece
        if self.reader is not None or self.follower is not None:
            events = _LOGGED_EVENTS_PER_PIECE
            rows = events * engine.MAX_LOG_ROWS_PER_EVENT + 2 * len(self.world.customers)
            log = self._log = self._log if len(self._log) == rows else np.empty(rows, layout.LOG)
            self.head["logged"], self.head["notes_draws"] = 0, self.follower is not None
        arrays = self.plan, self.world, self.extras, log
        status = engine.advance(*arrays, left, until, events, layout.NOBODY, 0)
        if len(log):
            self._hand_over(log[: self.head["logged"]])
        if self.extras is not None:
            self.deadlock = self.deadlock or deadlock(self.network, self.world, self.tick)
            if self.deadlock and not self._outlives_deadlock:
                raise ModelError(self.deadlock)
            if self.head["needs_stock"]:
                self.extras = self._stock.refill(self.world, self.extras)
        if status == engine.FULL:
            self.grow()
        return status

    def _hand_over(self, rows: np.ndarray) -> None:
        if self.follower is not None:
            self.follower(rows)
            if self.reader is not None:
                rows = rows[rows["event"] < layout.DREW_GAP]
        if self.reader is not None:
            self.reader(rows)

    def grow(self) -> None:
        """Make room for twice as many customers."""
        places = 2 * len(self.world.customers)
        if places > MAX_PRESENT:
            fullest = list(self.network.stations)[int(self.world.stations["present"].argmax())]
            raise TooLargeError(
                f"More than {MAX_PRESENT:,} customers are in the network at once, which is the "
                f"limit, and most are at station {fullest!r}. If it is unstable, give it more "
                "servers, faster service or a capacity, or make the run shorter."
            )
        self.world = self.world.copy(places)
        if self.extras is not None:
            self.extras = self.extras.copy(places // 2)

    def take(self) -> np.ndarray:
        """Return the tallies since they were last taken, with times in the network's unit."""
        settle_all(self.world, self.extras)
        tallies = self.untick(self.world.tallies.copy())
        self.world.tallies[:] = 0
        return tallies

    def untick(self, tallies: np.ndarray) -> np.ndarray:
        """Convert, in place, the times among some tallies from ticks to the network's unit."""
        if self.tick != 1:
            tallies[..., layout.DURATIONS] *= self.tick
        return tallies
