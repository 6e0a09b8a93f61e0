"""How much work the questions may do: the form under Simulation."""

from dataclasses import dataclass
from typing import Any

from markovembed.gui import typed
from markovembed.gui.forms import Notify, Section, heading, row
from markovembed.gui.settings import Settings
from markovembed.simulation.runs import MAX_REPLICATIONS
from markovembed.support.numerals import read_count


@dataclass(frozen=True)
class Effort:
    """The options of a simulation, and the size of the largest chain to solve.

    A seed of None is drawn when the work starts.
    """

    run: dict[str, Any]
    max_states: int | None


class RunForm(Section):
    """When a run stops, how often it is repeated, and its seed."""

    def __init__(self, key: str, units: list[str], max_states: int, changed: Notify) -> None:
        super().__init__()
        settings = Settings(f"{key}.effort", changed)
        with self.box:
            heading("Simulation")
            with row():
                self._unit = settings.select("Stop after", units, units[0]).classes("roomy")
                self._length = settings.field("Length", 10_000)
                self._warmup = settings.field("Warm-up", "", "a tenth")
            with row():
                self._replications = settings.field("Replications", 20)
                self._seed = settings.field("Seed", 1, "random")
                self._max_states = settings.field("Most states", max_states, "automatic")

    def _read(self) -> Effort:
        unit = self._unit.value
        if unit == "time":
            length = self._length.read(typed.time)
            warmup = self._warmup.read(typed.time, True, optional=True)
        else:
            length = self._length.read(read_count)
            warmup = self._warmup.read(read_count, 0, optional=True)
        run = {
            unit: length,
            "warmup": warmup,
            "replications": self._replications.read(read_count, 1, MAX_REPLICATIONS),
            "seed": self._seed.read(read_count, 0, 2**64 - 1, optional=True),
        }
        return Effort(run, self._max_states.read(read_count, 1, 10**9, optional=True))
