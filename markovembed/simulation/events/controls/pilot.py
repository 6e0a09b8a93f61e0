"""The pilot of an event simulation. Its first stage sees what is usual; its second tries controls.

Lengths here are in customers, whatever the unit of the runs.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from markovembed.networks.network import Network
from markovembed.simulation.batches import INDEPENDENT_RUNS, Batches
from markovembed.simulation.controls.selection import Pilot
from markovembed.simulation.events import layout as at
from markovembed.simulation.events.controls import costs
from markovembed.simulation.events.controls.correct import tail_fraction
from markovembed.simulation.events.controls.families import Offer
from markovembed.simulation.events.controls.path import ControlledEventPath
from markovembed.simulation.events.controls.sources import Geography, sources_of
from markovembed.simulation.events.controls.sums import Control, Controls
from markovembed.simulation.events.cycles import cycle_of
from markovembed.simulation.events.source import is_long_run, pace
from markovembed.simulation.length import Length
from markovembed.simulation.runs import Runs
from markovembed.support.seeds import derive_seed

_SHARE = 0.07  # of a plain run's work, once that is long
_LEAST_WORK, _MOST_WORK = 6e6, 6e8
_STATES, _FEWEST_SOURCES, _MOST_SOURCES = 192, 40, 128
_LOOKS_AHEAD = 5  # a run for a precision is planned as so many times its first look
_LEAST_MEMORY, _FEW_EVENTS = 20, 20


class EventPilot:
    """`total` is the length of all the runs together, and `length` that of the second stage.

    `cycle` is that of any timetables. `cost` is the pilot's work so far.
    """

    def __init__(self, network: Network, names: Sequence[str], runs: Runs) -> None:
        self._runs, self._geography = runs, Geography(network)
        self._pace = pace(network) if runs.length.unit == "time" else 1.0
        self._run = runs.length.measured * self._pace
        if runs.precision:
            self._run = min(_LOOKS_AHEAD * self._run, (runs.budget or math.inf) * self._pace)
        self.total = self._run * runs.replications
        self.cycle = cycle_of(network) * pace(network) * is_long_run(runs)
        # Such runs are for the mean over their horizon, in which the ends do not cancel.
        is_cold = not (runs.length.warmup or runs.precision)
        self._from_start = is_cold and runs.replications >= INDEPENDENT_RUNS
        self._view = self._geography.view(self._geography.groups(1), math.inf)
        unit, none = runs.length.unit, self.laid_out([])
        self._first = ControlledEventPath(network, unit, names, none, is_long_run(runs))
        self._path = self._first.fork(derive_seed(runs.seed, "pilot"))
        self.costs, self.width = costs.Costs(self._path.engine), self._path.width
        work = min(max(_SHARE * self.total * self.costs.plain, _LEAST_WORK), _MOST_WORK)
        self.length = min(work / self.costs.controlled, self.total / 2)
        self.longest = max(
            1.5 * self.length, min(self.total / 2, 4 * _LEAST_WORK / self.costs.plain)
        )
        self.cost = self._customers = 0.0

    @property
    def spent(self) -> float:
        """The pilot's length so far, in the unit of the runs."""
        amount = self._customers / self._pace
        return float(f"{amount:.3g}") if self._runs.length.unit == "time" else math.ceil(amount)

    def laid_out(self, chosen: Sequence[Control]) -> Controls:
        """Return some of the controls that were offered, ready for a path."""
        return Controls(self._geography, self._view, chosen)

    def survey(self) -> tuple[Offer, float]:
        """Return what can be offered, and about how many customers the network remembers."""
        path = self._path
        path.cycle = 0.0  # so that it sees every time of day
        sums = self._advance(path, max(self.length / 3, _STATES, self.cycle), _STATES).total[0]
        path.cycle, tallies = self._first.cycle, path.tallies(sums) / self._customers
        affordable = _SHARE * self.total * self.costs.plain / costs.offering(1, 0)
        most = int(min(max(affordable, _FEWEST_SOURCES), _MOST_SOURCES))
        sources = sources_of(self._geography, path.engine.tick, tallies, self.total, most)
        self.costs = costs.Costs(path.engine, tallies[:, at.TRIED] - tallies[:, at.LOST])
        self.cost += self._customers * (self.costs.plain + self.costs.following)
        self.cost += costs.offering(len(sources), _STATES)
        counts = path.visited.stations["count"]
        low, middle, high = np.quantile(
            counts, [0.1, 0.5, 0.8], axis=0
        )  # one long delay is no guide
        memory = _LEAST_MEMORY + middle.sum() + (high - low).max() ** 2 / 3
        delays = any(name.startswith("delayed") for name in path.names)
        about = dict(thresholds=bool(path.gauges.asked) or delays, ends=not self._from_start)
        offer = Offer(self._geography, sources, path.visited, self.total, **about)
        return offer, max(float(memory), self.cycle)

    def offered(self, offer: Offer, most: int) -> list[Control]:
        """Return the offer's controls, and see the state as they do from now on."""
        found = offer.controls(most)
        self._view = offer.view
        return found

    def trial(
        self, chosen: Sequence[Control], length: float, pieces: int, judged: Sequence[str]
    ) -> Pilot:
        """Run with some controls. The responses are the judged measures' errors in each piece."""
        controls, path = self.laid_out(chosen), self._path
        batches = self._try(controls, length, pieces)
        self.cost += length * (
            self.costs.plain + self.costs.overhead(chosen) + costs.adding(chosen)
        )
        self.cost += costs.pieces(pieces, self.width + len(chosen))
        sums = batches.sums
        fractions = path.fractions(sums, by_little=not self._from_start)
        for name, quantile in path.quantiles.items():
            fractions[name] = tail_fraction(quantile, sums, quantile.telling_edge(sums.sum(axis=0)))
        errors: dict[str, Any] = {name: _errors(*pair) for name, pair in fractions.items()}
        for text, each in path.weighted_sums.items():
            errors[text] = sum(weight * errors[name] for name, weight in each.terms)
        responses, columns = (
            np.column_stack([errors[name] for name in judged]),
            sums[:, self.width :],
        )
        changes = columns * (np.arange(len(controls)) >= controls.first_end)
        lengths = batches.lengths * self._pace
        return Pilot(responses, columns, lengths, self.cost, changes=changes, unit=path.unit)

    def _try(self, controls: Controls, length: float, pieces: int) -> Batches:
        if not self._from_start:
            self._path.use(controls)
            if self.cycle:
                self._advance(self._path, 1, 1)  # to the end of this cycle
            return self._advance(self._path, length, pieces)
        self._first.controls, runs = controls, math.ceil(length / self._run)
        seeds = (derive_seed(self._runs.seed, "pilot", number) for number in range(runs))
        own = min(length, self._run), math.ceil(pieces / runs)
        return Batches.of_runs([self._advance(self._first.fork(seed), *own) for seed in seeds])

    def _advance(self, path: ControlledEventPath, customers: float, pieces: int) -> Batches:
        self._customers += customers
        amount = customers / self._pace if path.unit == "time" else math.ceil(customers)
        return path.advance(Length(path.unit, amount).pieces(pieces))


def _errors(above: np.ndarray, below: np.ndarray) -> np.ndarray:
    """Return each piece's part of a ratio's error, or zeros if a pilot says nothing about it."""
    if not below.sum() > 0 or np.count_nonzero(above) < _FEW_EVENTS:
        return np.zeros(len(above))
    errors = above - above.sum() / below.sum() * below
    return errors / below.sum() * (np.abs(errors).max() > 1e-9 * above.max())
