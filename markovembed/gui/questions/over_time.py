"""Measures at some times, on average during one, or the time until a condition holds."""

import math
from collections.abc import Iterator
from typing import Any, ClassVar

from nicegui import ui

from markovembed.errors import ParameterError
from markovembed.exact.distribution_table import round_values
from markovembed.exact.over_time.results import Curve
from markovembed.gui import typed
from markovembed.gui.calls import Call, Subject
from markovembed.gui.effort import Effort
from markovembed.gui.estimator_form import STANDARD, EstimatorForm
from markovembed.gui.figures import drawn
from markovembed.gui.reports import Exact, Report, compared, side_by_side, some_rows
from markovembed.gui.workbench import Options, Question, listed_in
from markovembed.simulation.batches import INDEPENDENT_RUNS
from markovembed.simulation.over_time.simulate import USUAL_REPLICATIONS
from markovembed.support.numerals import read_count, show_value

_KINDS = {"at": "values at times", "during": "averages during", "until": "time until"}
_SERVICES_SHOWN, _POINTS = 20, 40
_OF_SIMULATE = ("replications", "steps", "seed", *EstimatorForm.fields)


class OverTime(Question):
    """From the start, and not in the long run."""

    title, action, name = "Over time", "Run", "over-time"
    hint = "Follow the system from its start: empty, unless you give another."
    fields: ClassVar = {
        "at": "Times",
        "during": "Question: averages during",
        "until": "Condition",
        "start": "Start",
        "measures": "Measures",
        "replications": "Runs",
        "steps": "Most steps",
        **EstimatorForm.fields,
    }

    def _add_settings(self) -> None:
        field = self.settings.field
        self._kind = self.settings.select("Question", _KINDS, "at").classes("roomy")
        self._until = field("Condition", "", "jobs >= 20")
        self._at = field("Times", "", "0:10:0.5")
        self._during = field("Up to time")
        self._measures = field("Measures", "", "all")
        for long in (self._until, self._measures):
            long.input.classes("grow")

    def _add_more(self) -> None:
        with ui.element("div").classes("toolbar"):
            self._start = self.settings.field("Start", "")
            self._start.input.classes("double")
            self._runs = self.settings.field("Runs", USUAL_REPLICATIONS)
            self._steps = self.settings.field("Most steps", "", "1e7")
            self._estimator = EstimatorForm(self.settings, [STANDARD])

    def _suggest(self, subject: Subject) -> None:
        model, kind = subject.model, self._kind.value
        first = "jobs" if "jobs" in model.measure_names else model.measure_names[0]
        times = round_values(0, _time_to_settle(subject), not model.continuous, _POINTS)
        suggest, end = self.settings.suggest, show_value(times[-1])
        suggest("Times", f"0:{end}:{show_value(times[1])}")
        suggest("Up to time", end)
        suggest("Measures", first)
        suggest("Condition", f"{first} >= 3")
        suggest("Start", "")
        parts = subject.network.classes if subject.network else model.at().layout.names
        self._start.input.props["placeholder"] = f"such as {next(iter(parts))} = 2"
        self._at.input.visible, self._during.input.visible = kind != "during", kind == "during"
        self._until.input.visible, self._measures.input.visible = kind == "until", kind != "until"
        self._estimator.show(choice=kind == "until", precision=False)
        self._runs.input.visible = is_plain = not self._estimator.read()
        self._steps.input.visible = is_plain and kind == "until"

    def _options(self, effort: Effort) -> Options:
        kind = self._kind.value
        options: Options = {"start": self._start.read(_assignments) or None}
        if kind == "during":
            options["during"] = self._during.read(typed.time)
        else:
            options["at"] = "".join(self._at.text.split()) or None
        if kind == "until":
            options["until"] = self._until.text or None
        else:
            options["measures"] = listed_in(self._measures.text) or None
        if options[kind] is None:
            raise ParameterError(f"Fill in “{self.fields[kind]}”.")
        if self._runs.input.visible:
            options["replications"] = self._runs.read(read_count, INDEPENDENT_RUNS)
        if self._steps.input.visible:
            options["steps"] = self._steps.read(read_count, optional=True)
        options |= self._estimator.read()
        return options | {"seed": effort.run["seed"], "max_states": effort.max_states}

    @staticmethod
    def answer(subject: Subject, options: Options) -> Iterator[Report]:
        """Yield the exact values, and then the simulated ones beside them."""
        exact = Exact.of(subject, {k: v for k, v in options.items() if k not in _OF_SIMULATE})
        if exact.result is not None:
            yield _report(exact, None)
        call = Call("simulate", subject, {**options, "max_states": None})
        yield _report(exact, call.run(), call)


def _time_to_settle(subject: Subject) -> float:
    """Guess a time that shows how the system leaves its start, or one cycle of its schedule."""
    if (network := subject.network) is None:
        return _SERVICES_SHOWN if subject.model.continuous else 2 * _POINTS
    if subject.model.schedule and (cycle := subject.model.at().cycle()):
        return sum(duration for duration, _ in cycle)
    means = [kind.service.mean for kind in network.classes.values() if kind.service]
    return _SERVICES_SHOWN * max(filter(math.isfinite, means), default=1.0) or 1.0


def _assignments(label: str, text: str) -> dict[str, str]:
    pairs = [part.rpartition("=") for part in listed_in(text)]
    if not all(name.strip() and value and "=" not in name for name, _, value in pairs):
        raise ParameterError(f"{label} takes NAME = NUMBER, with ; between them, not {text!r}.")
    return {name.strip(): value.strip() for name, _, value in pairs}


def _points(result: Any) -> dict[tuple[str, float | None], Any]:
    """Return each value under its measure and its time, which is None unless it is on a curve."""
    return {
        (name, time): point
        for name, own in (result.measures if result is not None else {}).items()
        for time, point in (zip(own.times, own.points) if isinstance(own, Curve) else [(None, own)])
    }


def _report(exact: Exact, run: Any, *calls: Call) -> Report:
    from markovembed.plots.over_time import plot_over_time

    values = {key: point.value for key, point in _points(exact.result).items()}
    estimates = _points(run)
    records = [
        {"measure": key[0], "time": key[1], **side_by_side(values.get(key), estimates.get(key))}
        for key in dict.fromkeys([*estimates, *values])
    ]
    table, parts = compared(records, exact, run), {}
    if "time" in table.columns:
        shown, beside = (exact.result, None) if run is None else (run, exact.result)
        last = {row[0]: row for row in table.rows}
        parts = {
            "tables": [some_rows(table, last.values())],
            "figure": drawn(lambda: plot_over_time(shown, beside)),
            "folded": [some_rows(table, table.rows, "At every time")],
        }
    return Report.of(table, [*exact.calls, *calls], **parts)
