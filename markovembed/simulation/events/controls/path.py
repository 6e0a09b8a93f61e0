"""A path of a network that adds up controls beside its tallies."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, Self

import numpy as np

from markovembed.networks.network import Network
from markovembed.simulation.analysis import Assessment, by_run
from markovembed.simulation.batches import BATCHES, Batches, pieces_per_run
from markovembed.simulation.events.controls.correct import MOST_RUNS, correct
from markovembed.simulation.events.controls.sums import Controls, Follower
from markovembed.simulation.events.diagnosis import growth_warnings
from markovembed.simulation.events.log import LoggedPath
from markovembed.simulation.events.run import Run
from markovembed.simulation.length import Length
from markovembed.simulation.path import Report, unreported


class ControlledEventPath(LoggedPath):
    """It draws what a plain path of the same seed does. Its rows go on with the controls' sums.

    `visited` holds the state at the start of its last `advance`, and after each length.
    """

    def __init__(
        self, network: Network, unit: str, names: Sequence[str], controls: Controls, long_run: bool
    ) -> None:
        super().__init__(network, unit, names=names, long_run=long_run)
        self.controls = controls

    @cached_property
    def engine(self) -> Run:
        engine = self._new_engine(by_states=False)
        engine.follower = Follower(self.controls, engine)
        return engine

    @property
    def follower(self) -> Any:
        """What the controls know of the run."""
        return self.engine.follower

    def use(self, controls: Controls) -> None:
        """Go on with other controls."""
        self.controls = controls
        self.follower.use(controls)

    def fork(self, seed: int) -> Self:
        fork = super().fork(seed)
        if "engine" in vars(self):
            fork.engine.follower = self.follower.copy()
        return fork

    def advance(self, lengths: np.ndarray, report: Report = unreported) -> Batches:
        follower, controls = self.follower, self.controls
        self.visited = follower.states(len(lengths) + 1)
        follower.copy_into(self.visited, 0)
        rows = np.empty((len(lengths), self.width + len(controls)))
        products = np.empty((len(lengths), len(follower.sums)))
        for piece, row in enumerate(self.stretches(lengths, report)):
            rows[piece, : self.width], products[piece] = row, follower.sums
            follower.sums[:] = 0
            follower.copy_into(self.visited, piece + 1)
        ends = np.diff(controls.ends.at_states(self.visited, controls.view), axis=0)
        rows[:, self.width :] = np.hstack([products @ controls.martingales.mixing, ends])
        return Batches(rows, np.asarray(lengths))

    def finish(self) -> None:
        super().finish()
        del self.visited

    def by_run(self, batches: Batches, found: Assessment) -> dict[str, tuple[float, ...]]:
        """Of many replications, the errors of only their groups are known; each is then plain."""
        if batches.runs > MOST_RUNS:
            return by_run(batches, self.measures, self.vectorised)
        return super().by_run(batches, found)

    def assess(
        self, batches: Batches, length: Length, confidence: float = 0.95, count: int = BATCHES
    ) -> Assessment:
        tallied = Batches(batches.sums[:, : self.width], batches.lengths, batches.runs)
        plain = tallied.merged(pieces_per_run(batches.runs, count))
        # The ends would cancel the growth of an unstable network.
        if growth_warnings(self.network, self.tallies(plain.by_run()[0])):
            return super().assess(plain, length, confidence, count)
        plain = plain.pooled(MOST_RUNS)
        found = super().assess(plain, length, confidence, count)
        correct(found, self, batches, length, confidence)
        return found
