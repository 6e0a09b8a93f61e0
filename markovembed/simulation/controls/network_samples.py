"""The controls of a priority network whose states are too many to keep, at some steps only."""

from typing import NamedTuple

import numpy as np

from markovembed.jit.compiler import compiled, internal
from markovembed.networks.fluid.compiled import fluid_integrals
from markovembed.networks.fluid.kernel import FluidTables
from markovembed.networks.network import Network
from markovembed.simulation.controls.blocks import Blocks, add_products
from markovembed.simulation.controls.events import Events, occupancy, pick_event, take_event

_DEEPEST = 1023  # jobs at a station, beyond which its boundary function stays as it is


class Stations(NamedTuple):
    """Each class's station, and each station's boundary function U_s = load_s ** jobs.

    Both end with the outside, whose function is 0.
    """

    of_class: np.ndarray
    boundary: np.ndarray

    @classmethod
    def of(cls, network: Network) -> "Stations":
        loads = np.array([*network.loads.values(), 0.0])
        with np.errstate(under="ignore"):
            powers = loads[:, None] ** np.arange(_DEEPEST + 2).clip(max=_DEEPEST)
        powers[-1] = 0
        powers[powers < 1e-30] = 0  # which would be slow to multiply
        return cls(np.append(network.station_of, len(loads) - 1), powers)

    def at(self, states: np.ndarray) -> np.ndarray:
        """Return each station's function (columns) at each state."""
        count = len(self.boundary) - 1
        jobs = (states @ np.eye(count)[self.of_class[:-1]]).astype(np.int64)
        return self.boundary[np.arange(count), np.minimum(jobs, _DEEPEST)]


def product_drifts(
    events: Events, stations: Stations, samples: np.ndarray, blocks: Blocks
) -> np.ndarray:
    """Return, for each batch, a matrix M over the functions z = (Y, 1, U).

    M[j, k] + M[k, j] sums the drift of z_j z_k, unless both are U's. The row of the 1 sums the
    drift of each z, and its column each z itself.
    """
    width = samples.shape[1] + len(stations.boundary)
    values, drifts = np.empty((2, len(samples), width + 1))
    sums = np.zeros((len(blocks.edges) - 1, width + 1, width + 1))
    _fill_drifts(events, stations, samples, *blocks, values, drifts, sums)
    add_products(values, drifts, blocks.edges, sums)
    return sums


@compiled(allocates=True)
def _fill_drifts(
    events: Events,
    stations: Stations,
    samples: np.ndarray,
    sizes: np.ndarray,
    edges: np.ndarray,
    values: np.ndarray,
    drifts: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Fill in z and its drift at each sample, and put the covariation of the z's in `sums`."""
    source, target, probability, guard = events[:4]
    home, boundary = stations
    classes, count = samples.shape[1], len(boundary)
    first = classes + 1  # the place of the first U
    jobs, changes = np.zeros(count, dtype=np.int64), np.zeros((2, count))
    by_event, possible = np.zeros((len(source), 3)), np.zeros(len(source) + 1, dtype=np.uint64)
    for batch in range(len(edges) - 1):
        for row in range(edges[batch], edges[batch + 1]):
            for s in range(count):
                jobs[s] = 0
            for k in range(classes):
                jobs[np.uint64(home[k])] += samples[row, k]
                values[row, k], drifts[row, k] = samples[row, k], 0.0
            for s in range(count):
                level = np.uint64(min(jobs[s], _DEEPEST))
                below = np.uint64(min(max(jobs[s] - 1, 0), _DEEPEST))
                values[row, first + s], drifts[row, first + s] = boundary[s, level], 0.0
                changes[0, s] = boundary[s, below] - boundary[s, level]
                changes[1, s] = boundary[s, level + np.uint64(1)] - boundary[s, level]
            occupied, found = occupancy(samples[row], classes), np.uint64(0)
            for event in range(len(source)):  # with no branch to mispredict
                possible[found] = event
                found += np.uint64(occupied & guard[event] == 1 << source[event])
            for place in range(found):
                move = possible[place]
                old, new = np.uint64(source[move]), np.uint64(target[move])
                here, there = np.uint64(home[old]), np.uint64(home[new])
                chance = probability[move] * sizes[row]
                fall = chance * (here != there) * changes[0, here]
                rise = chance * (here != there) * changes[1, there]
                drifts[row, old] -= chance
                drifts[row, new] += chance
                drifts[row, np.uint64(first) + here] += fall
                drifts[row, np.uint64(first) + there] += rise
                by_event[move, 0] += chance
                by_event[move, 1] += fall
                by_event[move, 2] += rise
            values[row, classes], drifts[row, classes] = 1.0, sizes[row]
        _add_covariation(events, home, by_event, sums[batch])


@internal
def _add_covariation(
    events: Events, home: np.ndarray, by_event: np.ndarray, sums: np.ndarray
) -> None:
    classes = len(home) - 1
    for event in range(len(by_event)):
        old, new = events.source[event], events.target[event]
        for k, sign in ((old, -1), (new, 1)):
            if k < classes:
                for j, other in ((old, -1), (new, 1)):
                    if j < classes:
                        sums[j, k] += sign * other * by_event[event, 0] / 2
                sums[classes + 1 + home[old], k] += sign * by_event[event, 1]
                sums[classes + 1 + home[new], k] += sign * by_event[event, 2]
        for part in range(3):
            by_event[event, part] = 0.0


@internal
def _value(fluid: FluidTables, levels: np.ndarray, values: np.ndarray) -> None:
    if not np.isfinite(fluid_integrals(fluid, levels[:-1], values)):
        values[0] = np.nan


@compiled(allocates=True)
def fluid_drifts(events: Events, fluid: FluidTables, samples: np.ndarray) -> np.ndarray:
    """Return the drift of each class's part of the fluid value function, at each sample."""
    classes = samples.shape[1]
    drifts = np.zeros(samples.shape)
    levels, here, there = np.zeros(classes + 1), np.zeros(classes), np.zeros(classes)
    for row in range(len(samples)):
        for k in range(classes):
            levels[k] = samples[row, k]
        _value(fluid, levels, here)
        occupied = occupancy(samples[row], classes)
        for event in range(len(events.source)):
            old, new = events.source[event], events.target[event]
            if old != new and occupied & events.guard[event] == 1 << old:
                levels[old] -= 1
                levels[new] += 1
                _value(fluid, levels, there)
                levels[old] += 1
                levels[new] -= 1
                for k in range(classes):
                    drifts[row, k] += events.probability[event] * (there[k] - here[k])
    return drifts


@compiled(allocates=True)
def run_with_slopes(
    events: Events, fluid: FluidTables, jobs: np.ndarray, seed: int, step: int, sizes: np.ndarray
) -> np.ndarray:
    """Advance `jobs`, and return for each block its sums of jobs, a martingale, and its last state.

    The martingale is the fluid value's slope at the start of the block, times what the jobs did in
    the block beyond their drift. However stale the slope, its mean is 0.
    """
    classes = len(jobs) - 1
    rows = np.zeros((len(sizes), 3, classes))
    levels, here, there = np.zeros(classes + 1), np.zeros(classes), np.zeros(classes)
    area, surprise = np.zeros(classes + 1, dtype=np.int64), np.zeros(classes + 1)
    served, guards = np.zeros(classes + 1, dtype=np.int64), np.zeros(classes + 1, dtype=np.int64)
    for event in range(len(events.source)):
        guards[events.source[event]] = events.guard[event]
    occupied = occupancy(jobs, classes)
    for block, size in enumerate(sizes):
        for k in range(classes):
            levels[k], area[k], served[k] = jobs[k], jobs[k] * size, 0
        served[classes] = size
        for left in range(size - 1, -1, -1):
            for k in range(classes):
                served[k] += occupied & guards[k] == 1 << k
            event = pick_event(events.threshold, events.alias, seed, step)
            occupied = take_event(events, event, jobs, occupied, area, left)
            step += 1
        for k in range(classes):
            rows[block, 0, k], rows[block, 2, k] = area[k], jobs[k]
            surprise[k] = jobs[k] - levels[k]
        for event in range(len(events.source)):
            expected = events.probability[event] * served[events.source[event]]
            surprise[events.source[event]] += expected
            surprise[events.target[event]] -= expected
        _value(fluid, levels, here)
        for j in range(classes):
            levels[j] += 1
            _value(fluid, levels, there)
            levels[j] -= 1
            for k in range(classes):
                rows[block, 1, k] += (there[k] - here[k]) * surprise[j]
    return rows
