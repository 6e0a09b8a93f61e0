"""Driving the kernel that moves copies of an event run."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from markovembed.errors import ModelError, TooLargeError
from markovembed.networks.network import Network
from markovembed.simulation.events import layout as at
from markovembed.simulation.events.deadlock import deadlock
from markovembed.simulation.events.run import NO_LOG, Run
from markovembed.simulation.events.stock import Stock
from markovembed.simulation.rare import ages, event_kernel
from markovembed.simulation.rare.event_kernel import Bench, Task
from markovembed.simulation.rare.hazards import Hazards

MOST_PRESENT = 2**14
_LOG_ROWS = 4096


@dataclass(frozen=True)
class Packed:
    """Copies of an event run, which begin at these offsets in some words."""

    words: np.ndarray
    offsets: np.ndarray

    def __getitem__(self, rows: Any) -> "Packed":
        return Packed(self.words, self.offsets[rows])

    def __len__(self) -> int:
        return len(self.offsets)


class Copied(NamedTuple):
    """For each copy: its sums, its clock and features, and where its noted `states` end."""

    copies: Packed
    sums: np.ndarray
    features: np.ndarray
    events: int
    states: np.ndarray
    noted: np.ndarray


class Copier:
    """Moves copies of a run that has not begun, for one thread."""

    def __init__(self, run: Run, table: Hazards, delays: np.ndarray, members: np.ndarray) -> None:
        while len(run.world.customers) < MOST_PRESENT:
            run.grow()
        self._run, self._table, network = run, table, run.network
        remembers = any(at.station_laws(network)) or not all(
            map(_is_memoryless, network.classes.values())
        )
        run.head["notes_draws"] = remembers
        self._log = np.empty(_LOG_ROWS + 2 * MOST_PRESENT, at.LOG) if remembers else NO_LOG
        world, extras = run.world._asdict(), run.extras._asdict()
        parts = {name: array for name, array in world.items() if name != "tallies"}
        parts |= {name: extras[name] for name in ("timers", "timer_places", "gauges")}
        parts["since"] = np.zeros(len(network.classes) + len(network.stations))
        memory = np.concatenate([array.view(np.int64) for array in parts.values()])
        segments, start = [], 0
        for name, array in parts.items():
            size, words = array.nbytes // 8, array.itemsize // 8
            each = words * (name in ("customers", "completions", "timers", "timer_places"))
            segments.append((start, size - each * MOST_PRESENT, each))
            parts[name], start = memory[start : start + size].view(array.dtype), start + size
        self._world = run.world._replace(**{name: parts[name] for name in world.keys() & parts})
        self._extras = run.extras._replace(**{name: parts[name] for name in extras.keys() & parts})
        room = np.zeros(MOST_PRESENT, np.int64), np.zeros(MOST_PRESENT + 2 * ages.BUCKETS)
        self._bench = Bench(memory, np.array(segments), parts["since"], *room, delays, members)
        used = int(run.head["used"])
        words = [memory[start : start + fixed + each * used] for start, fixed, each in segments]
        self.start = Packed(np.concatenate(words), np.zeros(1, np.int64))
        self._words_each = len(self.start.words)
        self.features = 1 + len(delays) * (len(ages.PACES) + 1)
        self.features += ages.CLASS_FEATURES * len(network.classes) + ages.STATION_FEATURES * len(
            network.stations
        )

    def run(
        self, words: Any, sources: Any, spans: Any, columns: Any, rng: Any, end: float = math.inf
    ) -> Copied:
        """Run each row of a `Task`. States are noted if there is an `end`."""
        rows, world, run = len(sources), self._world, self._run
        keys, seed = rng.integers(2**64, size=rows, dtype=np.uint64), int(rng.integers(2**63))
        task = Task(
            *(np.zeros(1, event_kernel.PROGRESS), words, sources, spans, keys, end, columns),
            kept=np.empty(int(1.2 * rows * self._words_each), np.int64),
            offsets=np.zeros(rows + 1, np.int64),
            noted=np.empty(rows, np.int64),
            sums=np.empty((rows, len(columns))),
            features=np.empty((rows, self.features)),
        )
        extras, stock = self._extras, None
        if end < math.inf:
            extras = extras._replace(states=np.empty((8 * rows, 1 + 2 * len(world.classes))))
        if len(extras.in_stock):
            stock, extras.in_stock[:] = Stock(run.network, run.tick, seed), 0
        while True:
            extras = stock.refill(world, extras) if stock else extras
            arrays = run.plan, world, extras, self._log, self._table, self._bench
            if (status := event_kernel.move_copies(*arrays, task)) == event_kernel.DONE:
                break
            if status == event_kernel.FULL:
                raise TooLargeError(
                    f"A copy of the network holds more than {MOST_PRESENT:,} customers, which is "
                    "the limit of the rare estimator."
                )
            if status == event_kernel.NEEDS_WORDS:
                task = task._replace(kept=np.concatenate([task.kept, task.kept]))
            elif world.head["states"] == len(extras.states):
                extras = extras._replace(states=np.vstack([extras.states, extras.states]))
        if end == math.inf and (stuck := deadlock(run.network, world, run.tick)):
            raise ModelError(stuck)
        self._words_each = task.offsets[-1] // rows
        copies, progress = Packed(task.kept, task.offsets[:-1]), task.progress[0]
        states = extras.states[: progress["states"]]
        return Copied(copies, task.sums, task.features, int(progress["events"]), states, task.noted)


def _is_memoryless(kind: Any) -> bool:
    return kind.arrival is None or at.is_poisson(kind.arrival)


def usual_present(network: Network) -> float:
    """Return a generous guess at the number of customers that a copy holds."""
    served = network.service_rates > 0
    offered = (network.flows[served] / network.service_rates[served]).sum()
    return float(2 * min(offered, MOST_PRESENT) + network.populations.sum() + 128)
