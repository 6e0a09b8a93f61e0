"""The runs of a priority network. With one seed, all take the same path."""

import copy
from typing import Any, Self

import numpy as np

from markovembed.networks.fluid.paths import fluid_tables
from markovembed.simulation.analysis import Assessment, allow_for_unseen
from markovembed.simulation.batches import BATCHES, Batches
from markovembed.simulation.controls import network_walk
from markovembed.simulation.controls.assess import lengths_needed
from markovembed.simulation.controls.blocks import Blocks
from markovembed.simulation.controls.events import (
    empty_state,
    run_plain,
    run_sampled,
)
from markovembed.simulation.controls.network_samples import (
    fluid_drifts,
    product_drifts,
    run_with_slopes,
)
from markovembed.simulation.controls.path import ControlledPath
from markovembed.simulation.length import Length
from markovembed.simulation.path import Path, Report

PLAIN_CHUNK = 2**24
_CACHE_BYTES = 2**26
_FIRST_CAPACITY = 2**15 - 1


class NetworkPath(ControlledPath):
    """The drifts at every step, kept for each state that the run meets."""

    scheme: Any  # a NetworkScheme

    def __init__(self, scheme: Any, seed: int) -> None:
        self.scheme, self.seed, self.step = scheme, seed, 0
        self.jobs = empty_state(scheme.classes)
        self.finish()

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_cache": None, "_fluid": None}

    def fork(self, seed: int) -> Self:
        fork = copy.copy(self)
        fork.seed, fork.jobs = seed, self.jobs.copy()
        return fork

    def finish(self) -> None:
        self._cache: network_walk.Cache | None = None
        self._fluid: Any = None

    def skip(self, steps: int, report: Report) -> None:
        for done in range(0, steps, PLAIN_CHUNK):
            lengths = np.array([min(PLAIN_CHUNK, steps - done)])
            run_plain(self.scheme.events, self.jobs, self.seed, self._take(lengths), lengths)
            report(lengths[0])

    def _take(self, lengths: np.ndarray) -> int:
        """Count some steps as taken, and return the number of the first."""
        first, self.step = self.step, self.step + int(lengths.sum())
        return first

    def sums(self, lengths: np.ndarray) -> np.ndarray:
        scheme, classes = self.scheme, self.scheme.classes
        self._take(lengths)
        self._fluid = self._fluid or fluid_tables(scheme.network)
        self._cache = self._cache or self._new_cache(_FIRST_CAPACITY)
        sums = np.zeros((len(lengths), classes + len(scheme.mixing)))
        ends = np.tile(self.jobs[:-1], (len(lengths) + 1, 1))
        left = lengths.copy()
        while True:
            network_walk.run_controlled(
                *(self._cache, scheme.events, self._fluid, scheme.with_fluid, self.jobs),
                *(self.seed, self.step - int(left.sum()), left, sums, ends[1:]),
            )
            if not left.any():
                break
            self._cache = self._new_cache(4 * len(self._cache.stage))
        jobs = sums[:, :classes] @ scheme.costs
        controls = scheme.mixed(sums[:, classes:])
        changes = np.diff(scheme.functions(ends, self._fluid), axis=0)
        return np.hstack([jobs, jobs, controls, changes])

    def _new_cache(self, wanted: int) -> network_walk.Cache:
        classes, events = self.scheme.classes, len(self.scheme.events.source)
        columns = classes + len(self.scheme.mixing)
        affordable = _CACHE_BYTES // (8 * (columns + 2 * classes + 4) + 4 * events)
        capacity = max(min(wanted, affordable), 2 * events + 8)
        return network_walk.new_cache(capacity, classes, events, columns)


class SampledPath(NetworkPath):
    """The fast loop, with the drifts at the first step of each block. The chain has no period."""

    def sums(self, lengths: np.ndarray) -> np.ndarray:
        scheme, one = self.scheme, self.scheme.classes
        blocks = Blocks.of(lengths, scheme.every)
        place = (scheme.events, self.jobs, self.seed, self._take(lengths))
        jobs, samples = run_sampled(*place, lengths, scheme.every, len(blocks.sizes))
        moments = product_drifts(scheme.events, scheme.stations, samples, blocks)
        first, second = np.triu_indices(one)
        parts = [moments[:, one, :one], moments[:, first, second] + moments[:, second, first]]
        for u in range(one + 1, moments.shape[1] - 1):
            parts += [moments[:, one, u, None], moments[:, u, :one] + moments[:, :one, u]]
        if scheme.with_fluid:
            self._fluid = self._fluid or fluid_tables(scheme.network)
            drifts = fluid_drifts(scheme.events, self._fluid, samples)
            parts.append(blocks.by_batch(drifts * blocks.sizes[:, None]))
        ends = scheme.functions(
            np.vstack([samples[blocks.edges[:-1]], self.jobs[:-1]]), self._fluid
        )
        thinned, controls = moments[:, :one, one] @ scheme.costs, scheme.mixed(np.hstack(parts))
        return np.hstack([jobs @ scheme.costs, thinned, controls, np.diff(ends, axis=0)])


class SlopePath(NetworkPath):
    """The fluid value's change, less its martingale, stands for the sum of its drifts."""

    def sums(self, lengths: np.ndarray) -> np.ndarray:
        scheme, start = self.scheme, self.jobs[:-1].copy()
        self._fluid = self._fluid or fluid_tables(scheme.network)
        blocks, first = Blocks.of(lengths, scheme.block), self._take(lengths)
        rows = run_with_slopes(
            scheme.events, self._fluid, self.jobs, self.seed, first, blocks.sizes
        )
        ends = scheme.functions(np.vstack([start, rows[blocks.edges[1:] - 1, 2]]), self._fluid)
        jobs, martingales = blocks.by_batch(rows[:, 0]) @ scheme.costs, blocks.by_batch(rows[:, 1])
        padded = np.pad(martingales, ((0, 0), (len(scheme.mixing) - scheme.classes, 0)))
        changes = np.diff(ends, axis=0)
        return np.hstack([jobs, jobs, changes - scheme.mixed(padded), changes])


class PlainNetworkPath(NetworkPath):
    """The fast loop with no controls. Its batches hold the jobs alone."""

    def sums(self, lengths: np.ndarray) -> np.ndarray:
        jobs = run_plain(self.scheme.events, self.jobs, self.seed, self._take(lengths), lengths)
        return jobs @ self.scheme.costs

    def assess(
        self, batches: Batches, length: Length, confidence: float = 0.95, count: int = BATCHES
    ) -> Assessment:
        self.exact = self.scheme.exact
        found = Path.assess(self, batches, length, confidence, count)
        involved = self.scheme.shown(batches.total[0])[1] != 0
        for doubt, flags in lengths_needed(self.scheme, batches.runs, length):
            found.doubt(doubt, involved @ flags)
        allow_for_unseen(found, batches, self.measures, confidence)
        return found
