"""The number at each station over one short run."""

from collections.abc import Iterator

import markovembed as me
from markovembed.gui import typed
from markovembed.gui.calls import Call, Subject
from markovembed.gui.effort import Effort
from markovembed.gui.figures import drawn
from markovembed.gui.reports import Report
from markovembed.gui.workbench import Options, Question
from markovembed.support.notices import Kind, of_kind
from markovembed.support.numerals import read_count
from markovembed.support.tables import Table

_MOST_CUSTOMERS = 1000
_SERVICES = 20  # of the slowest class: the length of a run that no customer leaves


class SamplePath(Question):
    """For a network."""

    title, action, name = "Sample path", "Draw", "path"
    hint = "Draw the number of customers at each station over one short run."

    def _add_settings(self) -> None:
        self._customers = self.settings.field("Customers", 100)
        self._time = self.settings.field("Time")

    def _suggest(self, subject: Subject) -> None:
        assert subject.network is not None
        classes = subject.network.classes.values()
        self._is_open = any(kind.arrival for kind in classes)
        self._customers.input.visible, self._time.input.visible = self._is_open, not self._is_open
        slowest = max(kind.service.mean for kind in classes if kind.service)
        self.settings.suggest("Time", f"{float(f'{_SERVICES * slowest:.1g}'):g}")

    def _options(self, effort: Effort) -> Options:
        if self._is_open:
            length = {"customers": self._customers.read(read_count, 1, _MOST_CUSTOMERS)}
        else:
            length = {"time": self._time.read(typed.time)}
        return {**length, "warmup": 0, "seed": effort.run["seed"]}

    @staticmethod
    def answer(subject: Subject, options: Options) -> Iterator[Report]:
        """Yield the path from the start."""
        call = Call("simulate", subject, {**options, "path": True})
        run = call.run()
        path = run.path
        columns = [path.times.tolist(), *(jobs.tolist() for jobs in path.jobs.values())]
        note = f"{len(path.times):,} points of one run from the start; seed {options['seed']}."
        yield Report.of(
            Table(["time", *path.jobs], list(zip(*columns)), notes=[note]),
            [call],
            tables=[],
            figure=drawn(lambda: me.plot(run), 2.2 if len(path.jobs) == 1 else 1.4),
            logged=options,
            unrelated=of_kind(run.warnings, Kind.SHORT_RUN, Kind.RARE_EVENT, Kind.NEVER_VARIED),
        )
