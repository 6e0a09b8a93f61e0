"""The events of a reported run, as a file to download."""

import io
import tempfile
import zipfile
from collections.abc import Iterator, Mapping
from pathlib import Path, PurePath
from typing import Any

from markovembed.errors import TooLargeError
from markovembed.files.network import parse_network
from markovembed.gui.calls import Call, Subject
from markovembed.networks.network import Network
from markovembed.simulation.length import Length

MAX_LOGGED_VISITS = 500_000


def event_log(source: str, text: str, options: Mapping[str, Any]) -> Iterator[tuple[str, bytes]]:
    """Repeat a run with its log on, and yield a file's name and content: CSV, or several zipped."""
    network = parse_network(text, name=(stem := PurePath(source).stem))
    visits = _expected_visits(network, options)
    if visits > MAX_LOGGED_VISITS:
        raise TooLargeError(
            f"The log would hold about {visits:,.0f} visits to stations, and the page gives at "
            f"most {MAX_LOGGED_VISITS:,}. Lower “Length” or “Replications”, and run it again."
        )
    with tempfile.TemporaryDirectory() as folder:
        logged = {**options, "log": Path(folder, "events.csv")}
        Call("simulate", Subject.of_network(network, text, stem), logged).run()
        logs = sorted(Path(folder).glob("*.csv"))
        download = logs[0].name, logs[0].read_bytes()
        if len(logs) > 1:
            packed = io.BytesIO()
            with zipfile.ZipFile(packed, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
                for log in logs:
                    archive.write(log, log.name)
            download = "events.zip", packed.getvalue()
    yield download


def _expected_visits(network: Network, options: Mapping[str, Any]) -> float:
    length = Length.of(**{key: options.get(key) for key in ("customers", "time", "warmup")})
    time = length.total
    if length.unit == "customers":  # behind an overloaded station, more arrive than leave
        unlimited = [name for name, station in network.stations.items() if not station.capacity]
        time *= max([1, *(network.loads[name] for name in unlimited)]) / network.arrival_rates.sum()
    return time * network.flows.sum() * options.get("replications", 1)
