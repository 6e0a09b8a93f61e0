"""A path of a network, event by event."""

import copy
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any, Self

import numpy as np

from markovembed.modeling.model import with_measures
from markovembed.modeling.sums import WeightedSum
from markovembed.networks.features import Feature
from markovembed.networks.network import Network
from markovembed.networks.theory.stability import stability
from markovembed.simulation.always_zero import always_zero
from markovembed.simulation.analysis import MOST_RUNS_INSPECTED, Assessment, unseen_events
from markovembed.simulation.batches import BATCHES, INDEPENDENT_RUNS, Batches
from markovembed.simulation.doubts import UNSEEN, too_short
from markovembed.simulation.events import layout as at
from markovembed.simulation.events.cycles import cycle_of, whole_cycles
from markovembed.simulation.events.drawn import allow_for_draws, doubt_rare_work
from markovembed.simulation.events.gauges import Gauges, is_count
from markovembed.simulation.events.measures import Ratios
from markovembed.simulation.events.run import Run
from markovembed.simulation.events.source import pace
from markovembed.simulation.length import Length
from markovembed.simulation.path import Path, Report, unreported
from markovembed.support.notices import Notice

_LEAST_CUSTOMERS = 500
_SHARES_OF_CUSTOMERS = ("blocking", "abandonment", "delayed")
_FEWEST_STATES, _MOST_STATE_CELLS = 256, 2**17


class EventPath(Path):
    """A path in "customers" or "time", from an empty network but for closed groups and `start`.

    A row of its batches holds `tallies`, the surplus of its draws, and the bins of its gauges. A
    `long_run` path ends each stretch with a whole cycle of any timetables, and raises a deadlock.

    >>> import markovembed as me
    >>> job = me.CustomerClass("A", me.Constant(1), arrival=me.Constant(4))
    >>> path = EventPath(me.Network({"A": me.Station()}, {"job": job}), "customers")
    >>> path.measures(*path.advance(np.array([5, 5])).total)["sojourn"]
    1.0
    """

    vectorised = True

    def __init__(
        self,
        network: Network,
        unit: str,
        seed: int = 0,
        names: Sequence[str] | None = None,
        *,
        start: Mapping[str, int] | None = None,
        long_run: bool = True,
    ) -> None:
        self.network, self.unit, self.seed = network, unit, seed
        self.start, self.long_run = start, long_run
        self.names = tuple(names or network.measure_names)
        means = {*network.measure_names, *network.further_measure_names}
        others = [name for name in self.names if name not in means]
        asked = with_measures(network, others)[0].asked if others else ()
        self.weighted_sums = {each.text: each for each in asked if isinstance(each, WeightedSum)}
        others = [name for name in others if name not in self.weighted_sums]
        terms = [term for each in self.weighted_sums.values() for term, _ in each.terms]
        needed = dict.fromkeys([*self.names, *terms])
        self._surplus = len(network.classes) * at.TALLIES
        self._bins = self._surplus + len(at.SURPLUS) * (
            len(network.classes) + len(network.stations)
        )
        self.gauges = Gauges(network, (each for each in asked if each.text in others), self._bins)
        self.quantiles = self.gauges.quantiles
        self._ratios = Ratios(network, [name for name in needed if name in means])
        self.cycle = cycle_of(network) if long_run else 0.0
        self.position, self.present = 0, 0
        self.deadlock: Notice | None = None

    @property
    def width(self) -> int:
        """The number of sums in a row."""
        return self._bins + self.gauges.size + 1

    @cached_property
    def engine(self) -> Run:
        """The network in motion. Its first arrivals are drawn when it is first needed."""
        return self._new_engine(by_states=False)

    def _new_engine(self, by_states: bool) -> Run:
        return Run(
            self.network,
            self.seed,
            start=self.start,
            gauges=self.gauges,
            by_states=by_states,
            outlives_deadlock=not self.long_run,
        )

    def fork(self, seed: int) -> Self:
        """Times that are already drawn, as of the services under way, stay as they are."""
        fork = copy.copy(self)
        fork.seed = seed
        if "engine" in vars(self):
            fork.engine = self.engine.fork(seed)
        return fork

    def cut(self, length: Length, pieces: int) -> np.ndarray:
        """Cut a length into at most so many pieces, none of which is less than a cycle."""
        if self.cycle:
            time = length.measured / (1 if self.unit == "time" else pace(self.network))
            pieces = min(pieces, max(1, int(time / self.cycle + 1e-9)))
        return length.pieces(pieces)

    def run(self, length: Length, pieces: int = 1, report: Report = unreported) -> Batches:
        self.warm_up(length.warmup, report)
        return self.advance(self.cut(length, pieces), report)

    def advance(self, lengths: np.ndarray, report: Report = unreported) -> Batches:
        return Batches(np.array([*self.stretches(lengths, report)]), np.asarray(lengths))

    def stretches(self, lengths: np.ndarray, report: Report) -> Iterator[np.ndarray]:
        """Go on for each length in turn, and yield its row of sums."""
        for length in np.asarray(lengths).tolist():
            self.position += length
            self.engine.run_to(self.unit, self.position, report)
            if self.cycle:
                end = whole_cycles(self.engine.position("time"), self.cycle)
                self.engine.run_to("time", end, report if self.unit == "time" else unreported)
            yield self.take()

    def state(self) -> tuple[np.ndarray, np.ndarray]:
        """Return each class's jobs and its queue, as they are once the path has advanced."""
        classes = self.engine.world.classes
        return classes["present"].copy(), classes["waiting"].copy()

    def states(self, until: float) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """Run a new path up to a time. Yield times, and the jobs and queues by class from each on.

        States that last no time are left out. It ends early if nothing more can happen.
        """
        self.engine, size, done = self._new_engine(by_states=True), _FEWEST_STATES, False
        while not done:
            rows, done = self.engine.states(until, size)
            self.deadlock = self.engine.deadlock
            size = min(2 * size, max(_FEWEST_STATES, _MOST_STATE_CELLS // rows.shape[1]))
            if len(rows):
                jobs, queue = np.hsplit(rows[:, 1:], 2)
                yield rows[:, 0], jobs, queue

    def take(self) -> np.ndarray:
        """Return the row of sums since they were last taken."""
        run, row = self.engine, np.zeros(self.width)
        row[: self._surplus] = run.take().ravel()
        surplus = [at.surplus(records) for records in (run.world.classes, run.world.stations)]
        row[self._surplus : self._bins] = np.concatenate(surplus).ravel()
        surplus[0][:] = surplus[1][:] = 0
        if self.gauges.size:
            row[self._bins : -1] = run.extras.bins["weight"]
            run.extras.bins["weight"] = 0
        self.present, self.deadlock = int(run.head["present"]), run.deadlock
        return row

    def tallies(self, sums: np.ndarray) -> np.ndarray:
        """Return a view of the tallies by class, in one row of sums or in many."""
        return sums[..., : self._surplus].reshape(*sums.shape[:-1], -1, at.TALLIES)

    def surplus(self, sums: np.ndarray) -> np.ndarray:
        """Return, by law, how far its draws and their squares exceeded their means."""
        return sums[..., self._surplus : self._bins].reshape(*sums.shape[:-1], -1, 2)

    def finish(self) -> None:
        del self.engine

    def fractions(self, sums: np.ndarray, by_little: bool = False) -> dict[str, tuple[Any, Any]]:
        """Return the numerator and the denominator of each measure but the quantiles."""
        ratios = self._ratios
        if by_little:
            ratios = Ratios(self.network, ratios.names, by_little=True)
        above, below = (np.moveaxis(side, -1, 0) for side in ratios(self.tallies(sums)))
        return dict(zip(ratios.names, zip(above, below))) | self.gauges.shares(sums)

    def measures(self, sums: np.ndarray, length: Any) -> dict[str, float]:
        with np.errstate(all="ignore"):
            values = {name: above / below for name, (above, below) in self.fractions(sums).items()}
        values |= {name: quantile.value(sums) for name, quantile in self.quantiles.items()}
        values |= {text: each(values) for text, each in self.weighted_sums.items()}
        return {name: np.asarray(values[name]).tolist() for name in self.names}

    def assess(
        self, batches: Batches, length: Length, confidence: float = 0.95, count: int = BATCHES
    ) -> Assessment:
        network, total = self.network, batches.total[0]
        zero = always_zero(network, network.parameters)
        self.exact = zero | {text for text, each in self.gauges.asked.items() if each.of in zero}
        found = super().assess(batches, length, confidence, count)
        for name in self.quantiles:
            reaches = found.reaches[:, found.names.index(name)]
            reaches[:] = np.maximum(reaches, self.gauges.resolution(name, total))
        tallies, every = self.tallies(total), np.ones(len(found.names))
        came = tallies[:, at.OUTSIDE if network.arrival_rates.any() else at.TRIED].sum()
        if came < _LEAST_CUSTOMERS and batches.runs < INDEPENDENT_RUNS:
            found.doubt(too_short(f"fewer than {_LEAST_CUSTOMERS} customers came"), every)
        if not _has_chance(network):
            return found
        pieces = batches.pooled(MOST_RUNS_INSPECTED).by_run()[0]
        allow_for_draws(found, network, self.surplus(pieces), self.quantiles)
        doubt_rare_work(found, network, tallies)
        found.allow_for(self._unseen(total, confidence)[None], UNSEEN)
        return found

    def _unseen(self, total: np.ndarray, confidence: float) -> np.ndarray:
        """Return how far a few events would move each measure that stayed at 0, or a share at 1.

        An event is one customer, or for a measure of time one mean service.
        """
        shifts = dict.fromkeys(self.names, 0.0)
        for name, (above, below) in self.fractions(total).items():
            asked = self.gauges.asked.get(name)
            kind, dot, group = (asked.of if asked else name).partition(".")
            size = 1 / self.network.service_rates[list(self.network.groups[dot + group])].min()
            if asked:
                size = size / at.tick_of(self.network) if is_count(kind) else 1
            elif kind == "throughput" or kind in _SHARES_OF_CUSTOMERS:
                size = 1
            is_share = asked or kind == "utilisation" or kind in _SHARES_OF_CUSTOMERS
            if below > 0 and (above == 0 or (is_share and above >= below * (1 - 1e-11))):
                shifts[name] = (-1 if above else 1) * unseen_events(confidence) * size / below
        for text, each in self.weighted_sums.items():
            shifts[text] = sum(weight * shifts.get(term, 0.0) for term, weight in each.terms)
        return np.array([shifts[name] for name in self.names])

    def known_stable(self) -> bool:
        return stability(self.network).verdict == "stable"


def _has_chance(network: Network) -> bool:
    return (
        any(law.scv > 1e-12 for law in at.all_laws(network) if law)
        or not np.isin(network.routing, (0, 1)).all()
        or any(0 < chance < 1 for kind in network.classes.values() for chance in kind.batch)
        or Feature.RANDOM in network.disciplines.values()
    )
