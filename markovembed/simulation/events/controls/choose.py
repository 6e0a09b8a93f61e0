"""Choosing the controls of an event simulation, by a pilot whose work is counted."""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from markovembed.errors import ModelError, TooLargeError
from markovembed.networks.network import Network
from markovembed.networks.theory.stability import stability
from markovembed.simulation.batches import (
    INDEPENDENT_RUNS,
    Batches,
    batches_per_run,
    pieces_per_run,
)
from markovembed.simulation.choice import Choice
from markovembed.simulation.controls.regression import fitting_pieces
from markovembed.simulation.controls.scheme import MAX_CONTROLS
from markovembed.simulation.controls.selection import Family, Pilot, choose
from markovembed.simulation.events.controls import costs
from markovembed.simulation.events.controls.correct import LEAST_PIECES_PER_CONTROL, tail_fraction
from markovembed.simulation.events.controls.families import Offer
from markovembed.simulation.events.controls.path import ControlledEventPath
from markovembed.simulation.events.controls.sources import Geography, sources_of
from markovembed.simulation.events.controls.sums import Control, Controls
from markovembed.simulation.events.cycles import cycle_of
from markovembed.simulation.events.planned import PlannedPath
from markovembed.simulation.events.source import is_long_run, pace
from markovembed.simulation.length import Length
from markovembed.simulation.runs import Runs
from markovembed.support.progress import task
from markovembed.support.seeds import derive_seed

_FEWEST_CUSTOMERS = 2_000
_PILOT_SHARE = 0.07  # of a plain run's work, once that is long
_LEAST_PILOT_WORK, _MOST_PILOT_WORK = 6e6, 6e8
_STATES, _PILOT_PIECES = 192, 160
_PIECES_PER_CONTROL, _SHORTEST_PIECE = 4, 0.25  # the latter in memories
_LOOKS_AHEAD = 5  # a run for a precision is planned as so many times its first look
_FEW_EVENTS = 20


def with_controls(plan: PlannedPath, runs: Runs, most_sums: int) -> PlannedPath:
    """Give a plain path the controls that pay for their time, if any do."""
    plain, choice = plan.path, Choice((), unit=runs.length.unit)
    scout = _Scout(plain.network, plain.names, runs)
    if scout.total >= _FEWEST_CUSTOMERS and not stability(plain.network).refused:
        # A deadlock or an overflow is for the run itself to report, if it meets one too.
        with suppress(ModelError, TooLargeError), task("Choosing controls"):
            offered = scout.offer(most_sums)
            choice = scout.choose(offered, plan.judged)
    if not choice.kept:
        return plan._replace(choice=choice)
    controls = scout.controls([control for control in offered if control.family in choice.kept])
    path = ControlledEventPath(plain.network, plain.unit, plain.names, controls, plain.long_run)
    return PlannedPath(path, scout.pieces(len(controls)), plan.judged, choice, len(controls))


class _Scout:
    """A pilot in two stages. The first sees what states are usual, and the second tries controls.

    Lengths here are in customers, and `total` is that of all the runs together.
    """

    def __init__(self, network: Network, names: Sequence[str], runs: Runs) -> None:
        self._network, self._runs, self._geography = network, runs, Geography(network)
        self._pace = pace(network) if runs.length.unit == "time" else 1.0
        self._run = runs.length.measured * self._pace
        if runs.precision:
            self._run = min(_LOOKS_AHEAD * self._run, (runs.budget or math.inf) * self._pace)
        self.total = self._run * runs.replications
        # Such runs are for the mean over their horizon, in which the ends do not cancel.
        self._from_start = (
            not (runs.length.warmup or runs.precision) and runs.replications >= INDEPENDENT_RUNS
        )
        self._cycle = cycle_of(network) * pace(network) * is_long_run(runs)
        self._view = self._geography.view(self._geography.groups(1), math.inf)
        self._first = ControlledEventPath(
            network, runs.length.unit, names, self.controls([]), is_long_run(runs)
        )
        self._path = self._first.fork(derive_seed(runs.seed, "pilot"))
        self._plain_cost = costs.plain(network, self._path.engine)
        work = np.clip(
            _PILOT_SHARE * self.total * self._plain_cost, _LEAST_PILOT_WORK, _MOST_PILOT_WORK
        )
        guess = self._plain_cost + costs.guess(network)
        self._length = min(float(work) / guess, self.total / 2)
        self._spent = self._cost = 0.0

    def controls(self, chosen: Sequence[Control]) -> Controls:
        """Lay out some controls."""
        return Controls(self._geography, self._view, chosen)

    def offer(self, most_sums: int) -> list[Control]:
        """Watch the network for a while, and return as many controls as the runs can fit."""
        length, path = max(self._length / 3, _STATES), self._path
        path.cycle = 0.0  # so that it sees every time of day
        sums = self._advance(path, max(length, self._cycle), _STATES).total[0]
        path.cycle = self._first.cycle
        tallies = path.tallies(sums) / self._spent
        sources = sources_of(self._geography, path.engine.tick, tallies, self.total)
        thresholds = bool(path.gauges.asked) or any(
            name.startswith("delayed") for name in path.names
        )
        offer = Offer(
            *(self._geography, sources, path.visited, self.total),
            thresholds=thresholds,
            ends=not self._from_start,
        )
        # About how many customers the network takes to forget its state.
        counts = path.visited.stations["count"]
        self._memory = 20 + counts.sum(axis=1).mean() + counts.var(axis=0).max()
        self._memory, self._shortest = (
            max(self._memory, self._cycle),
            max(_SHORTEST_PIECE * self._memory, self._cycle),
        )
        room = most_sums // (path.width + MAX_CONTROLS)
        least, most = (
            int(min(min(self.total / piece, room) / _PIECES_PER_CONTROL, MAX_CONTROLS))
            for piece in (self._shortest, self._memory)
        )
        found = (
            offer.controls(least, most)
            if room >= 2 * self.pieces(0) * self._runs.replications
            else []
        )
        self._view = offer.view
        self._cost += self._spent * (self._plain_cost + costs.following(self._network))
        self._cost += costs.offering(len(sources), _STATES)
        return found

    def choose(self, offered: list[Control], judged: Sequence[str]) -> Choice:
        """Try the first families, as many as the pilot can judge. The rest share the verdict."""
        names = tuple(dict.fromkeys(control.family for control in offered))
        room = self._length / self._shortest / LEAST_PIECES_PER_CONTROL
        sizes = np.cumsum([sum(control.family == name for control in offered) for name in names])
        tried = names[: max(1, int((sizes <= room).sum()))]
        whole = self.total * self._plain_cost
        plain = Choice((), (), 1.0, 1 + self._cost / whole, self._piloted(), self._runs.length.unit)
        if not offered:
            return plain
        chosen = [control for control in offered if control.family in tried]
        pieces = max(
            LEAST_PIECES_PER_CONTROL * (len(chosen) + 1), min(_PILOT_PIECES, int(3 * room))
        )
        length = max(self._length, pieces * max(self._cycle, 5))
        if length > max(
            1.5 * self._length, min(self.total / 2, 4 * _LEAST_PILOT_WORK / self._plain_cost)
        ):
            return plain
        controls = self.controls(chosen)
        batches = self._try(controls, length, pieces)
        overhead = costs.following(self._network) + costs.looking(self._network, offered)
        self._cost += length * (self._plain_cost + overhead + costs.adding(chosen))
        self._cost += costs.pieces(pieces, self._path.width + len(chosen))
        families = [self._family(name, offered, controls) for name in tried]
        later = [self._family(name, offered, controls) for name in names[len(tried) :]]
        overhead += sum(family.cost + family.setup / self.total for family in later)
        pilot = self._pilot(batches, controls, judged)
        choice = choose(pilot, families, self.total, self._plain_cost, overhead)
        untried = tuple(family.name for family in later) if choice.kept else ()
        return replace(choice, kept=choice.kept + untried, pilot=self._piloted())

    def pieces(self, controls: int) -> int:
        """Return the pieces of each run on which to fit so many controls."""
        runs = self._runs.replications
        rows = min(fitting_pieces(controls), self.total / self._memory)
        rows = max(rows, _PIECES_PER_CONTROL * controls)
        each = batches_per_run(runs)
        return max(pieces_per_run(runs), each * math.ceil(rows / runs / each))

    def _try(self, controls: Controls, length: float, pieces: int) -> Batches:
        if not self._from_start:
            self._path.use(controls)
            if self._cycle:
                self._advance(self._path, 1, 1)  # to the end of this cycle
            return self._advance(self._path, length, pieces)
        self._first.controls, runs = controls, math.ceil(length / self._run)
        seeds = (derive_seed(self._runs.seed, "pilot", number) for number in range(runs))
        own = min(length, self._run), math.ceil(pieces / runs)
        parts = [self._advance(self._first.fork(seed), *own) for seed in seeds]
        return Batches.of_runs(parts)

    def _advance(self, path: ControlledEventPath, customers: float, pieces: int) -> Batches:
        self._spent += customers
        amount = customers / self._pace if path.unit == "time" else math.ceil(customers)
        return path.advance(Length(path.unit, amount).pieces(pieces))

    def _piloted(self) -> float:
        amount = self._spent / self._pace
        return float(f"{amount:.3g}") if self._runs.length.unit == "time" else math.ceil(amount)

    def _family(self, name: str, offered: list[Control], laid_out: Controls) -> Family:
        own = [control for control in offered if control.family == name]
        columns = [place for place, family in enumerate(laid_out.families) if family == name]
        rows = self.pieces(len(offered)) * self._runs.replications
        setup = costs.pieces(rows, self._path.width + len(offered)) * len(own) / len(offered)
        return Family(name, columns, costs.adding(own), setup)

    def _pilot(self, batches: Batches, controls: Controls, judged: Sequence[str]) -> Pilot:
        path, sums = self._path, batches.sums
        fractions = path.fractions(sums, by_little=not self._from_start)
        for name, quantile in path.quantiles.items():
            fractions[name] = tail_fraction(quantile, sums, quantile.telling_edge(sums.sum(axis=0)))
        errors = {name: _errors(*pair) for name, pair in fractions.items()}
        for text, each in path.weighted_sums.items():
            errors[text] = sum(weight * errors[name] for name, weight in each.terms)
        responses = [errors[name] for name in judged]
        martingales = sums[:, path.width :]
        changes = martingales * (np.arange(len(controls)) >= controls.first_end)
        columns = np.reshape(responses, (-1, len(sums))).T
        lengths = batches.lengths * self._pace
        return Pilot(columns, martingales, lengths, self._cost, changes=changes, unit=path.unit)


def _errors(above: np.ndarray, below: np.ndarray) -> np.ndarray:
    """Return each piece's part of a ratio's error, or zeros if a pilot says nothing about it."""
    if not below.sum() > 0 or np.count_nonzero(above) < _FEW_EVENTS:
        return np.zeros(len(above))
    errors = above - above.sum() / below.sum() * below
    return errors / below.sum() * (np.abs(errors).max() > 1e-9 * above.max())
