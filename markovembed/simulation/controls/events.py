"""A priority network as flat arrays, and the plain compiled run on them."""

from typing import NamedTuple

import numpy as np

from markovembed.jit.compiler import compiled, internal
from markovembed.jit.splitmix import GOLDEN, mix
from markovembed.networks.network import Network

MAX_CLASSES = 62  # one bit each in an int64, and one more for the outside
_PLENTY = 2**60  # the jobs outside, which never run out


class Events(NamedTuple):
    """The events of the uniformised chain. Each moves one job; class K stands for the outside.

    Event e happens only if `occupied & guard[e]`, over the bits of the classes that have jobs,
    is the bit of its source: the source has a job, and no class that preempts it has one.
    """

    source: np.ndarray
    target: np.ndarray
    probability: np.ndarray
    guard: np.ndarray
    threshold: np.ndarray  # Walker's alias table: cell c gives event c below its threshold,
    alias: np.ndarray  # and otherwise this one


def total_rate(network: Network) -> float:
    """Return the uniformisation rate: the sum of all rates."""
    return float(network.arrival_rates.sum() + network.service_rates.sum())


def network_events(network: Network) -> Events:
    """List the events of a network of single exponential servers under priorities."""
    outside = len(network.classes)
    rates = np.zeros((outside + 1, outside + 1))
    rates[outside, :outside] = network.arrival_rates
    rates[:outside, :outside] = network.routing
    rates[:outside, outside] = [kind.leaving for kind in network.classes.values()]
    rates[:outside] *= network.service_rates[:, None]
    source, target = (np.ascontiguousarray(ends) for ends in np.nonzero(rates))
    probability = rates[source, target] / total_rate(network)
    guards = np.full(outside + 1, 1 << outside, dtype=np.int64)
    for members in network.members.values():
        guards[list(members)] = np.cumsum([1 << k for k in members], dtype=np.int64)
    return Events(source, target, probability, guards[source], *_alias_table(probability))


def _alias_table(probability: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    cells = 1 << (len(probability) - 1).bit_length()
    mass = np.zeros(cells)
    mass[: len(probability)] = probability * cells
    alias = np.full(cells, np.argmax(mass))
    light, heavy = list(np.flatnonzero(mass < 1)), list(np.flatnonzero(mass >= 1))
    while light and heavy:
        cell, donor = light.pop(), heavy.pop()
        alias[cell] = donor
        mass[donor] -= 1 - mass[cell]
        (light if mass[donor] < 1 else heavy).append(donor)
    return np.round(np.minimum(mass, 1) * 2.0**52).astype(np.int64), alias


def empty_state(classes: int) -> np.ndarray:
    """Return the jobs in each class of an empty network, and then those outside."""
    return np.array([0] * classes + [_PLENTY], dtype=np.int64)


@internal(inline="always")
def pick_event(threshold: np.ndarray, alias: np.ndarray, seed: int, step: int) -> np.uint64:
    """Return the event of a step, which depends on the seed and the step's number alone."""
    bits = mix(np.uint64(seed) + np.uint64(step) * GOLDEN)
    cell = bits & np.uint64(len(alias) - 1)
    other = np.uint64(alias[cell])
    return cell if np.int64(bits >> np.uint64(12)) < threshold[cell] else other


@internal(inline="always")
def occupancy(jobs: np.ndarray, classes: int) -> int:
    """Return one bit for each class that has jobs, and one for the outside."""
    occupied = 1 << classes
    for k in range(classes):
        occupied |= int(jobs[k] > 0) << k
    return occupied


@internal(inline="always")
def take_event(
    events: Events, event: np.uint64, jobs: np.ndarray, occupied: int, area: np.ndarray, left: int
) -> int:
    """Move a job if the event can happen, and return the classes that are then occupied.

    Events are too random for the processor to predict, so there is no branch. A move is added to
    `area` once, for all the steps `left`, so a step costs the same with any number of classes.
    """
    source, target = events.source[event], events.target[event]
    old, new = np.uint64(source), np.uint64(target)
    moved = np.int64(occupied & events.guard[event] == 1 << source)
    jobs[old] -= moved
    occupied &= ~(np.int64(jobs[old] == 0) << source)
    jobs[new] += moved
    area[old] -= moved * left
    area[new] += moved * left
    return occupied | moved << target


def run_plain(
    events: Events, jobs: np.ndarray, seed: int, step: int, lengths: np.ndarray
) -> np.ndarray:
    """Advance `jobs` from step number `step`, and return each batch's sum of jobs by class."""
    return run_sampled(events, jobs, seed, step, lengths, _PLENTY, len(lengths))[0]


@compiled(allocates=True)
def run_sampled(
    events: Events,
    jobs: np.ndarray,
    seed: int,
    step: int,
    lengths: np.ndarray,
    every: int,
    blocks: int,
) -> tuple[np.ndarray, np.ndarray]:
    """Do as `run_plain` does. Also return the state at the start of each of the `Blocks`."""
    classes, block = len(jobs) - 1, 0
    sums, samples = np.empty((len(lengths), classes)), np.empty((blocks, classes), dtype=np.int64)
    area = np.zeros(classes + 1, dtype=np.int64)
    occupied = occupancy(jobs, classes)
    for batch, length in enumerate(lengths):
        for k in range(classes):
            area[k] = jobs[k] * length
        for start in range(length - 1, -1, -every):
            for k in range(classes):
                samples[block, k] = jobs[k]
            block += 1
            for left in range(start, max(start - every, -1), -1):
                event = pick_event(events.threshold, events.alias, seed, step)
                occupied = take_event(events, event, jobs, occupied, area, left)
                step += 1
        for k in range(classes):
            sums[batch, k] = area[k]
    return sums, samples
