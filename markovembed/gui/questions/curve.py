"""A measure against one parameter, drawn again whenever an input changes."""

import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

from nicegui import ui

from markovembed.errors import MarkovEmbedError
from markovembed.gui import presets, typed
from markovembed.gui.calls import Call, Subject
from markovembed.gui.curve_chart import chart_options
from markovembed.gui.effort import Effort
from markovembed.gui.forms import Notify, row
from markovembed.gui.kept_results import Origin
from markovembed.gui.output import Output
from markovembed.gui.reports import Report, with_messages
from markovembed.gui.settings import Settings
from markovembed.gui.wording import worded
from markovembed.studies.sweep import SweepInterrupted
from markovembed.support.numerals import read_count
from markovembed.support.seeds import resolve_seed

TITLE = "Curve"
_SETTLING_SECONDS = 0.12


class Curve:
    """It has no button: `inputs` is read, and the work started, once the controls have settled."""

    def __init__(
        self,
        key: str,
        subject: Subject,
        inputs: Callable[[], tuple[Subject, Effort]],
        is_shown: Callable[[], bool],
        changed: Notify,
    ) -> None:
        self._subject, self._inputs, self._is_shown = subject, inputs, is_shown
        self._preset = preset = presets.preset_for(subject)
        self._changed_at: float | None = None
        self._command: str | None = None
        self._sweep: Any = None
        self._marked: float | None = None
        self._ranged: str | None = None
        self._settings = settings = Settings(f"{key}.curve", changed)
        model = subject.model
        with ui.element("div").classes("toolbar"):
            names = list(model.measure_names)
            self._measure = settings.select("Measure", names, names[0])
            self._along = settings.select("Against", [*model.integers, *model.reals], preset.along)
            self._ranges = row().classes("ranges")
            self._horizon = settings.field("Horizon in steps", preset.horizon or "", "long run")
            self._exact = settings.checkbox("Exact", preset.exact)
            self._simulated = settings.checkbox("Simulated", not preset.exact)
            self._slope = settings.checkbox("Slope")
        word = partial(worded, fields={"horizon": "Horizon in steps", "steps": "Simulated"})
        self.output = Output("curve", "", word, draw=self._take)
        with self.output.canvas:
            self._chart = ui.echart({}, renderer="svg").classes("chart")
        ui.timer(_SETTLING_SECONDS / 2, self._draw_when_settled)

    @property
    def along(self) -> str:
        """The parameter on the horizontal axis."""
        return self._along.value

    def follow(self, marked: float | None) -> None:
        """Take note of a change. `marked` is the value of `along` on its slider."""
        self._marked = marked
        if self._ranged != self.along:  # each parameter has a range of its own
            self._ranged, kind = self.along, self._subject.model.parameters[self.along]
            scale = presets.slider_scale(kind, self._preset.reach.get(self.along))
            low, high = presets.first_range(kind, scale, marked or 0)
            with self._ranges.clear():
                self._range = self._settings.field(f"Range of {self.along}", f"{low:g}:{high:g}")
        self._changed_at = time.monotonic()

    def _draw_when_settled(self) -> None:
        if self._changed_at is None or time.monotonic() - self._changed_at < _SETTLING_SECONDS:
            return
        if not self._is_shown():
            return
        self._changed_at = None
        try:
            call = self._call()
        except MarkovEmbedError as error:
            self._command = None
            self.output.follow(None)
            self.output.refuse(str(error))
            return
        if call.command != self._command or self.output.state == "cancelled":
            self._command = call.command
            self.output.start(lambda: curve(call), Origin(call.subject.identity, call.command))
        self._update_chart()  # the mark moves with no new work

    def _call(self) -> Call:
        subject, effort = self._inputs()
        along, exact = self.along, self._exact.value
        low, high = sorted(map(float, self._range.read(typed.bounds).split(":")))
        options = {
            "vary": {along: presets.grid(subject.model.parameters[along], low, high)},
            "measures": self._measure.value,
            "exact": exact,
            "gradient": exact and self._slope.value,
            "horizon": self._horizon.read(read_count, optional=True),
            "max_states": effort.max_states if exact else None,
        }
        if self._simulated.value:
            options |= effort.run | {"seed": resolve_seed(effort.run["seed"])}
        return Call("sweep", subject.without([along]), options)

    def _take(self, report: Report) -> None:
        self._sweep = report.result
        self._update_chart()

    def _update_chart(self) -> None:
        if self._sweep is not None:
            sweep, slope = self._sweep
            marked = self._marked if self.along in sweep.axes else None
            self._chart.props["options"] = chart_options(sweep, sweep.measures[0], slope, marked)
            self._chart.update()


def curve(call: Call) -> Iterator[Report]:
    """Yield a sweep, which the page draws; if it is cancelled, the points that were finished."""

    def report(sweep: Any) -> Report:
        drawn = sweep, call.options.get("gradient")
        return Report.of(sweep.table(), [call], tables=[], result=drawn)

    try:
        yield report(call.run())
    except SweepInterrupted as stop:
        yield with_messages(report(stop.result), "warning", stop.result.warnings)
        raise
