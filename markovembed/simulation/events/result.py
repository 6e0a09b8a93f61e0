"""What an event simulation found."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from markovembed.networks.network import Network
from markovembed.simulation.analysis import Assessment
from markovembed.simulation.choice import Choice
from markovembed.simulation.estimates import Estimate
from markovembed.simulation.length import Length
from markovembed.simulation.reductions import Reduced
from markovembed.simulation.splitting import Splitting
from markovembed.support.tables import ByMeasure, Table, Tabular


@dataclass(frozen=True)
class SamplePath:
    """The start of a run: `jobs[station][i]` customers are at a station from `times[i]` on.

    `losses` holds the times at which each station lost a customer.
    """

    times: np.ndarray
    jobs: dict[str, np.ndarray]
    losses: dict[str, np.ndarray]
    warmup_time: float


@dataclass(frozen=True, eq=False)
class EventSimulation(Reduced, ByMeasure[Estimate], Tabular):
    """Each measure with its interval. Index it by the measure's name.

    `runs[name]` holds each replication's own value. `customers` and `time` are what was measured,
    and `unfinished` who was still present at the end, each summed over the replications.
    `too_short`, `precision_reached`, `reductions`, `choice` and `splitting` are as in a
    `Simulation`.
    """

    network: Network
    measures: Mapping[str, Estimate]
    runs: Mapping[str, tuple[float, ...]]
    length: Length
    customers: int
    time: float
    unfinished: int
    replications: int
    seed: int
    confidence: float
    logs: tuple[Path, ...]
    path: SamplePath | None
    too_short: tuple[str, ...]
    precision_reached: bool | None
    warnings: tuple[str, ...]
    assessed: tuple[Assessment, ...] = ()
    estimator: str = "standard"
    controls: int = 0
    reductions: Mapping[str, float] = field(default_factory=dict)
    choice: Choice | None = None
    splitting: Splitting | None = None

    def table(self) -> Table:
        records = self._estimate_records()
        notes = [self.length.describe(self.replications, self.seed, self.confidence)]
        notes += self._estimator_notes()
        if self.logs:
            last = f" to {self.logs[-1].name}" if len(self.logs) > 1 else ""
            notes.append(f"Event log: {self.logs[0]}{last}")
        title = f"{self.network.name}: event simulation"
        return Table.from_records(records, title=title, notes=notes, digits=self._digits)

    def contents(self) -> dict[str, Any]:
        plain = ("customers", "time", "unfinished", "replications", "seed", "confidence")
        return {
            "model": self.network.name,
            "parameters": self.network.parameters,
            **self._estimate_contents(),
            **{key: getattr(self, key) for key in plain},
            "warmup": self.length.warmup,
            **({"logs": [str(path) for path in self.logs]} if self.logs else {}),
            **(
                {}
                if self.precision_reached is None
                else {"precision_reached": self.precision_reached}
            ),
            "too_short": list(self.too_short),
            "warnings": list(self.warnings),
        }
