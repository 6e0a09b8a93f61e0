"""A path whose batches are waves of copies, each sent out from a stretch of one plain run."""

import copy
import math
from collections.abc import Collection, Mapping
from functools import partial
from typing import Any, Self

import numpy as np

from markovembed.modeling.when import REACHED
from markovembed.simulation.analysis import Assessment, unseen_events
from markovembed.simulation.batches import BATCHES, Batches
from markovembed.simulation.doubts import RARE, UNSEEN, Doubt
from markovembed.simulation.length import Length
from markovembed.simulation.path import Path, Report, unreported
from markovembed.simulation.rare.mover import Crowd, Mover, varied
from markovembed.simulation.rare.pilot import Pilot
from markovembed.simulation.rare.search import LEAST_ROUTE
from markovembed.simulation.rare.waves import Caution, run_wave, starting_from
from markovembed.support.notices import Kind, option
from markovembed.support.seeds import derive_seed

PLAIN_SHARE = 0.15  # of the steps go to the plain run
_LONGEST_STROLL = 2**22
_LEAST_SHARE = 0.25  # of the work of the main route, for any other
_CAUTION = Caution(evenness=0.15, along_lead=0.05)
_FEWEST_ANCESTORS, _LARGEST_ERROR, _LARGEST_SURPRISE = 40, 0.2, 10
_REMEDY = f"Run longer, or give an {option('importance')} that rises towards the event."


def _degenerate(why: str) -> Doubt:
    text = f"Splitting has not settled for {{}}: {why}. The value may be far too low."
    return Doubt(text, Kind.RARE_EVENT, _REMEDY)


FEW_ANCESTORS = _degenerate("the copies that met the event descend from only a few")
FEW_WAVES = _degenerate("a few of its waves carry the result")
BELOW_PILOT = _degenerate("the pilot found the event much more likely")
UNMET = Doubt(
    "Splitting never met the event behind {}. It may be impossible, or lie where the search did "
    "not look.",
    Kind.NEVER_VARIED,
    _REMEDY,
)


class RarePath(Path):
    """A length is the work of all copies together, in units of `pace` steps.

    A row holds the mover's sums and the steps that they stand for. Then come, for each route, the
    worth that it collected, and the squares of that by ancestor, both in units of the pilot's.
    """

    def __init__(
        self, mover: Mover, pilot: Pilot, pace: float = 1, exact: Collection[str] = ()
    ) -> None:
        self.mover, self.pilot, self.pace, self.exact = mover, pilot, pace, exact
        self.seed, self.shown, self._calls, self._state = 0, mover.columns - 1, 0, None
        self.work = self._planned = self.present = 0.0
        self._costs = [route.cost for route in pilot.routes]
        shares = np.sqrt(np.array(pilot.guesses) / max([*pilot.guesses, 1e-300])).clip(_LEAST_SHARE)
        self._shares = shares / shares.sum()

    @property
    def cost(self) -> float:
        """The length that one more copy in each wave takes."""
        share = 1 if self.mover.has_horizon else 1 - PLAIN_SHARE
        return max(self._costs / self._shares, default=1) / share / self.pace

    def fork(self, seed: int) -> Self:
        fork = copy.copy(self)
        fork.seed, fork._costs = seed, list(self._costs)
        return fork

    def warm_up(self, length: Any, report: Report) -> None:
        if length and not self.mover.has_horizon:
            rng, steps = self._generator(), length * self.pace
            self._planned += steps
            for _ in range(parts := math.ceil(steps / _LONGEST_STROLL)):
                self._stroll(steps / parts, 256, rng, report)

    def advance(self, lengths: np.ndarray, report: Report = unreported) -> Batches:
        rng, rows = self._generator(), []
        for length in lengths:
            parts = (
                length / self.cost / self.mover.most_copies
                if self._costs
                else length * self.pace / _LONGEST_STROLL
            )
            parts = math.ceil(parts)
            rows.append(
                sum(self._row(length * self.pace / parts, rng, report) for _ in range(parts))
            )
        return Batches(np.array(rows), np.asarray(lengths))

    def finish(self) -> None:
        self._state = None

    def _generator(self) -> np.random.Generator:
        self._calls += 1
        return np.random.default_rng(derive_seed(self.seed, "waves", self._calls))

    def _spend(self, work: float, report: Report) -> None:
        self.work += work
        report(work / self.pace)

    def _stroll(self, steps: float, rows: float, rng: Any, report: Report) -> tuple[Crowd, Any]:
        """Take the plain run on. Return states from along it, and its sums with its steps."""
        rows = max(int(min(rows, steps / 2)), 1)
        lengths = varied(max(steps / rows, 1), rows, rng)
        state = self.mover.start(rng).states if self._state is None else self._state
        moved = self.mover.stroll(state, lengths, rng)
        self._state = moved.states[np.array([-1])]
        self._spend(moved.work, report)
        self.present = moved.features[-1, self.mover.hints]
        crowd = Crowd(moved.states, moved.features, np.full(rows, lengths.sum() / rows))
        return crowd, np.append(moved.sums.sum(axis=0), lengths.sum())

    def _row(self, steps: float, rng: Any, report: Report) -> np.ndarray:
        mover, pilot = self.mover, self.pilot
        self._planned += steps
        if mover.has_horizon:
            crowd = mover.start(rng)._replace(weights=np.array([steps]))
            sums = np.append(np.zeros(mover.columns), steps)
        else:
            rows = min(max(4 * steps / self.pace / self.cost, 256), mover.most_copies)
            crowd, sums = self._stroll(
                steps * (PLAIN_SHARE if pilot.routes else 1), rows, rng, report
            )
        if pilot.routes:
            sums[pilot.targets.columns] = 0
        # Waves are sized by what earlier ones cost, which leaves each of them unbiased.
        left, checks = min(max(self._planned - self.work, steps / 2), 1.5 * steps), []
        spend = partial(self._spend, report=report)
        for place, route in enumerate(pilot.routes):
            size = left * self._shares[place] / self._costs[place]
            wave = run_wave(
                mover, route, starting_from(mover, route, crowd), size, _CAUTION, rng, spend
            )
            self._costs[place] += (max(wave.work / size, 1) - self._costs[place]) / 3
            sums[route.columns] += wave.sums
            worth = wave.by_ancestor / (pilot.guesses[place] or 1)
            checks += [worth.sum(), np.square(worth).sum()]
        return np.append(sums, checks)

    def measures(self, sums: np.ndarray, length: Any) -> Mapping[str, float]:
        own, steps = sums[: self.mover.columns], sums[self.mover.columns]
        if self.mover.has_horizon:
            return {REACHED: own[self.shown] / steps}
        return self.mover.measures(own, steps)

    def ancestors(self, batches: Batches) -> float:
        """Return the effective number of first copies from which the result descends."""
        worth, squares = self._checks(batches)
        scale = np.array(self.pilot.guesses) / max([*self.pilot.guesses, 1e-300])
        return float((worth * scale).sum() ** 2 / max((squares * scale**2).sum(), 1e-300))

    def _checks(self, batches: Batches) -> np.ndarray:
        return batches.total[0][self.mover.columns + 1 :].reshape(-1, 2).T

    def assess(
        self, batches: Batches, length: Length, confidence: float = 0.95, count: int = BATCHES
    ) -> Assessment:
        found, total = super().assess(batches, length, confidence, count), batches.total[0]
        own, rare = dict(found.doubts), self.pilot.targets.rare
        is_rare = np.array([name in rare and name not in self.exact for name in found.names])
        found.doubts.clear()
        self._allow_for_unmet(found, total, confidence)
        worth, values = self._checks(batches)[0], np.abs(found.jackknife.values)
        guesses = np.array(self.pilot.guesses)
        missed = (worth * guesses).sum() * _LARGEST_SURPRISE < total[
            self.mover.columns
        ] * guesses.sum()
        is_patchy = [own.get(name) == RARE for name in found.names]
        found.doubt(BELOW_PILOT, is_rare & missed)
        found.doubt(FEW_ANCESTORS, is_rare & (self.ancestors(batches) < _FEWEST_ANCESTORS))
        found.doubt(
            FEW_WAVES, is_rare & (is_patchy | (found.jackknife.stderr > _LARGEST_ERROR * values))
        )
        found.doubts = own | found.doubts
        # A route that carries less than LEAST_ROUTE gets no waves of its own.
        unsought = LEAST_ROUTE * np.nan_to_num(values) * (is_rare & (values < 0.5))
        found.reaches[1] = np.maximum(found.reaches[1], unsought)
        found.reaches[0] = np.where(
            is_rare & (found.jackknife.values > 0),
            np.minimum(found.reaches[0], values),
            found.reaches[0],
        )
        return found

    def _allow_for_unmet(self, found: Assessment, total: np.ndarray, confidence: float) -> None:
        """Give what no copy met the bound of the plain run, which has not met it either."""
        for name, columns in self.pilot.targets.rare.items():
            if (
                name not in self.exact
                and not total[[self.shown] if self.mover.has_horizon else columns].any()
            ):
                others, place = total.copy(), found.names.index(name)
                others[columns] = unseen_events(confidence) / len(columns)
                shift = self.measures(others, 1)[name] - found.jackknife.values[place]
                shifts = np.where(
                    np.arange(len(found.names)) == place, 1 if self.mover.has_horizon else shift, 0
                )
                found.allow_for(shifts[None], UNMET)
                found.doubts[name] = UNMET
        # A sum that never changes might, rarely, be less.
        found.doubt(UNSEEN, found.jackknife.stderr == 0)
