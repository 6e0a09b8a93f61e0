"""Running many copies through the event engine, one after another in the same memory.

A copy is kept as the words of that memory which are in use. Each of the `segments` gives where a
part begins, its fixed words, and its words for each place of a customer.
"""

from typing import Any, NamedTuple

import numpy as np

from markovembed.jit.compiler import compiled, internal
from markovembed.simulation.events import engine
from markovembed.simulation.events import layout as at
from markovembed.simulation.events.layout import NEVER, NOBODY, ZERO, Plan, World
from markovembed.simulation.events.sampling import subkey
from markovembed.simulation.events.tallying import settle_all
from markovembed.simulation.rare import ages
from markovembed.simulation.rare.hazards import Hazards

DONE, NEEDS_PYTHON, NEEDS_WORDS, FULL = range(4)
_EVENTS_AT_ONCE: Any = np.int64(2**20)
PROGRESS = at.record(f8="until", i8="row running events states")
DELAY = at.record(f8="service", i8="whole waits")


class Bench(NamedTuple):
    """The memory of the run that is moving, which `World`, `Extras` and `since` are views of."""

    memory: np.ndarray
    segments: np.ndarray
    since: np.ndarray
    serving: np.ndarray
    scratch: np.ndarray
    delays: np.ndarray
    members: np.ndarray


class Task(NamedTuple):
    """Row i runs the copy at `words[sources[i]]`, or goes on from the last row if that is negative.

    It runs for `spans[i]`, but not past `end`, and is then kept in `kept` from `offsets[i]` on.
    Its states are noted up to the row `noted[i]`.
    """

    progress: np.ndarray
    words: np.ndarray
    sources: np.ndarray
    spans: np.ndarray
    keys: np.ndarray
    end: float
    columns: np.ndarray
    kept: np.ndarray
    offsets: np.ndarray
    noted: np.ndarray
    sums: np.ndarray
    features: np.ndarray


@internal
def _load(world: World, extras: Any, bench: Bench, words: Any, place: int) -> None:
    head, first = world.head[0], at.PATIENCE * len(world.stations)
    for who in range(head.used):
        extras.timer_places[first + who] = NOBODY
    for part in range(len(bench.segments)):  # the head is first, and says how many places are used
        start, size = (
            bench.segments[part, 0],
            bench.segments[part, 1] + bench.segments[part, 2] * head.used,
        )
        target, source = bench.memory[start : start + size], words[place : place + size]
        for word in range(size):
            target[word] = source[word]
        place += size


@internal
def _keep(world: World, bench: Bench, words: Any, place: int) -> int:
    """Return where the copy ends, or NOBODY if there is no room for it."""
    for part in range(len(bench.segments)):
        start = bench.segments[part, 0]
        size = bench.segments[part, 1] + bench.segments[part, 2] * world.head[0].used
        if place + size > len(words):
            return NOBODY
        target, source = words[place : place + size], bench.memory[start : start + size]
        for word in range(size):
            target[word] = source[word]
        place += size
    return place


@internal
def _set_out(
    plan: Plan, world: World, extras: Any, table: Hazards, bench: Bench, task: Task
) -> None:
    progress, head = task.progress[0], world.head[0]
    row = progress.row
    if task.sources[row] >= 0:
        _load(world, extras, bench, task.words, task.sources[row])
        key = task.keys[row]
        for kind in range(len(world.classes)):
            group, own = world.classes[kind], subkey(key, 2 * kind + 2)
            group.arrival_stream, group.service_stream = subkey(own, 0), subkey(own, 1)
            group.route_stream = subkey(own, 2)
        for here in range(len(world.stations)):
            world.stations[here].stream = subkey(key, 2 * here + 1)
        if head.origin + head.clock == 0:
            for group in world.classes:
                group.batch_left = 0
            engine.begin(plan, world, extras)
        elif row and task.sources[row] == task.sources[row - 1]:
            ages.redraw(plan, world, extras, table, bench.since, bench.serving, subkey(key, 0))
    for kind in range(len(world.classes)):
        for tally in range(at.TALLIES):
            world.tallies[kind, tally] = 0.0
    for each in extras.bins:
        each.weight = 0.0
    head.events, head.states, head.needs_stock = 0, progress.states, 0
    progress.until, progress.running = min(head.origin + head.clock + task.spans[row], task.end), 1


@internal
def _report(world: World, extras: Any, table: Hazards, bench: Bench, task: Task, row: int) -> None:
    tallies = len(world.classes) * at.TALLIES
    for place in range(len(task.columns)):
        column = task.columns[place]
        if column < tallies:
            task.sums[row, place] = world.tallies[column // at.TALLIES, column % at.TALLIES]
        else:
            task.sums[row, place] = extras.bins[column - tallies].weight
    features = task.features[row]
    features[0] = task.progress[0].until
    for place in range(len(bench.delays)):
        own = features[1 + place * (len(ages.PACES) + 1) :]
        ages.describe_delays(
            world, extras, bench.delays[place], bench.members[place], bench.scratch, own
        )
    rest = features[1 + len(bench.delays) * (len(ages.PACES) + 1) :]
    ages.describe(world, extras, table, bench.since, rest)


@compiled
def move_copies(
    plan: Plan, world: World, extras: Any, log: Any, table: Hazards, bench: Bench, task: Task
) -> int:
    """Do the task's rows. If it returns early, mend what it lacks and call it again."""
    progress, head = task.progress[0], world.head[0]
    while progress.row < len(task.sources):
        row = progress.row
        if not progress.running:
            _set_out(plan, world, extras, table, bench, task)
        status = engine.INTERRUPTED
        while status != engine.REACHED:
            if status == engine.FULL:
                return FULL
            if head.needs_stock or 0 < len(extras.states) == head.states:
                return NEEDS_PYTHON
            head.logged = 0
            status = engine.advance(
                plan, world, extras, log, NEVER, progress.until, _EVENTS_AT_ONCE, NOBODY, ZERO
            )
            for line in log[: head.logged]:
                if line.event in (at.DREW_GAP, at.DOWN, at.UP):
                    bench.since[line.kind] = line.time
        settle_all(world, extras)
        end = _keep(world, bench, task.kept, task.offsets[row])
        if end == NOBODY:
            return NEEDS_WORDS
        _report(world, extras, table, bench, task, row)
        task.offsets[row + 1], task.noted[row] = end, head.states
        progress.row, progress.running, progress.states = row + 1, 0, head.states
        progress.events += max(head.events, 1)
    return DONE
