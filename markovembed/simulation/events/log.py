"""A run whose event log is streamed to a CSV file, or kept as a sample path."""

from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import TextIO

import numpy as np

from markovembed.errors import FileError, ParameterError
from markovembed.networks.network import Network
from markovembed.simulation.batches import Batches
from markovembed.simulation.events import layout as at
from markovembed.simulation.events.path import EventPath
from markovembed.simulation.events.result import SamplePath
from markovembed.simulation.events.run import Run
from markovembed.simulation.events.source import is_long_run
from markovembed.simulation.length import Length
from markovembed.simulation.path import Report, unreported
from markovembed.simulation.runs import Runs
from markovembed.support.atomic import PathLike, replacing, require_writable
from markovembed.support.checks import whole_number
from markovembed.support.tables import Table

COLUMNS = ("time", "event", "customer", "class", "station", "at_station", "in_network", "warmup")
PATH_EVENTS = 2000
MAX_PATH_EVENTS = 10**6
_JOINING, _PARTING = (at.ARRIVE, at.MOVE), (at.FINISH, at.LEAVE, at.ABANDON)


def log_paths(log: PathLike | None, replications: int) -> list[Path]:
    """Return each run's file: F.csv, F-1.csv and so on, or run-1.csv and so on in a folder."""
    if log is None:
        return []
    try:
        path = Path(log)
    except TypeError:
        raise ParameterError(f"log must be a .csv file or a folder, not {log!r}.") from None
    is_folder = path.is_dir() or not path.suffix or str(log).endswith(("/", "\\"))
    if not is_folder and path.suffix.lower() not in (".csv", ".txt", ".log"):
        raise FileError(f"Cannot write the log to {log}: end a file in .csv, or a folder in /.")
    if is_folder:
        path = path / "run.csv"
    paths = [path]
    if is_folder or replications > 1:
        width = len(str(replications))
        numbers = range(1, replications + 1)
        paths = [path.with_stem(f"{path.stem}-{number:0{width}}") for number in numbers]
    for each in paths:
        require_writable(each)
    return paths


def path_length(path: bool | int) -> int:
    """Return how many changes of the sample path are to be kept."""
    if isinstance(path, bool):
        return PATH_EVENTS * path
    return whole_number("path", path, 0, MAX_PATH_EVENTS)


class LogWriter:
    """Writes rows of the log as CSV. Set `warmup` to False when the warm-up ends."""

    def __init__(self, run: Run, file: TextIO) -> None:
        self.warmup = True
        self._file, self._tick = file, run.tick
        pairs = [[name, kind.station] for name, kind in run.network.classes.items()]
        pairs += [["", name] for name in run.network.stations]
        self._places = Table(["class", "station"], pairs).to_csv().split("\r\n")[1:]
        file.write(",".join(COLUMNS) + "\n")

    def __call__(self, rows: np.ndarray) -> None:
        columns = (rows[name].tolist() for name in ("event", "number", "kind", "at_station"))
        lines = zip((rows["time"] * self._tick).tolist(), *columns, rows["in_network"].tolist())
        places, warmup = self._places, int(self.warmup)
        self._file.writelines(
            f"{time:.15g},{at.EVENTS[event]},{number or ''},{places[kind]},"
            f"{here},{present},{warmup}\n"
            for time, event, number, kind, here, present in lines
        )


class PathKeeper:
    """Keeps the first arrivals, departures and losses of a run."""

    def __init__(self, most: int) -> None:
        self._pieces: list[np.ndarray] = []
        self.room = most

    def __call__(self, rows: np.ndarray) -> None:
        if self.room:
            kept = rows[np.isin(rows["event"], (*_JOINING, *_PARTING, at.LOSE))][: self.room]
            self._pieces.append(kept)
            self.room -= len(kept)

    def path(self, network: Network, tick: float, warmup_time: float, end: float) -> SamplePath:
        """Return the path so far. It goes on to the time `end` if no event was left out."""
        rows = np.concatenate(self._pieces)
        times = rows["time"] * tick
        change = np.isin(rows["event"], _JOINING).astype(np.int32)
        change -= np.isin(rows["event"], _PARTING)
        jobs, losses = {}, {}
        for index, name in enumerate(network.stations):
            here = network.station_of[rows["kind"]] == index
            jobs[name] = np.cumsum(np.pad(change * here, 1))
            losses[name] = times[here & (rows["event"] == at.LOSE)]
        times = np.concatenate([[0.0], times, [end if self.room else times[-1]]])
        return SamplePath(times, jobs, losses, warmup_time)


class LoggedPath(EventPath):
    """A path whose `run` writes its events to `file`, and keeps the first `kept` as `sample`."""

    file: Path | None = None
    kept = 0
    sample: SamplePath | None = None

    def run(self, length: Length, pieces: int = 1, report: Report = unreported) -> Batches:
        engine, keeper, writer = self.engine, PathKeeper(self.kept), None

        def read(rows: np.ndarray) -> None:
            keeper(rows)
            if writer:
                writer(rows)
            elif not keeper.room:
                engine.reader = None

        with ExitStack() as stack:
            if self.file is not None:
                file = stack.enter_context(replacing(self.file))
                text = stack.enter_context(file.open("w", encoding="utf-8", newline=""))
                writer = LogWriter(engine, text)
            engine.reader = read if writer or self.kept else None
            self.warm_up(length.warmup, report)
            warmup_time = engine.position("time")
            if writer:
                writer.warmup = False
            batches = self.advance(self.cut(length, pieces), report)
        if self.kept:
            end = engine.position("time")
            self.sample = keeper.path(self.network, engine.tick, warmup_time, end)
        return batches


def first_path(network: Network, runs: Runs, names: Sequence[str]) -> LoggedPath:
    """Return the plain path, not yet moved, of which the runs are forks."""
    return LoggedPath(network, runs.length.unit, names=names, long_run=is_long_run(runs))


def logged_paths(first: LoggedPath, runs: Runs, log: PathLike | None) -> list[LoggedPath]:
    """Return each replication of a path that has not moved, with its file if there is a `log`."""
    paths = runs.forks(first)
    for path, file in zip(paths, log_paths(log, runs.replications)):
        path.file = file
    return paths
