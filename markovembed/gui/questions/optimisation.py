"""The best design, and the course of the search."""

from collections.abc import Iterator
from typing import Any, ClassVar

from nicegui import ui

import markovembed as me
from markovembed.errors import MarkovEmbedError, ParameterError
from markovembed.gui import presets, typed
from markovembed.gui.calls import Call, Subject
from markovembed.gui.effort import Effort
from markovembed.gui.figures import drawn
from markovembed.gui.forms import Field, row
from markovembed.gui.reports import Report, with_messages
from markovembed.gui.workbench import Options, Question, listed_in
from markovembed.modeling.region import Axis
from markovembed.optimization.methods.registry import NAMES
from markovembed.optimization.result import OptimizationError, OptimizationInterrupted, Optimum
from markovembed.support.numerals import read_count, show_value
from markovembed.support.tables import Table

_GOALS = {"minimize": "minimise", "maximize": "maximise"}
_NEAR = 1e-3  # of a real parameter's range


class Optimisation(Question):
    """Over some parameters, each within a range."""

    title, action, name = "Optimise", "Optimise", "optimum"
    hint = "The objective is a measure, or a formula in the measures and the parameters."
    fields: ClassVar = {
        "over": "Over",
        "constraints": "Constraints",
        "method": "Method",
        "budget": "Budget in steps",
        "horizon": "Horizon in steps",
    }

    def _add_settings(self) -> None:
        self._goal = self.settings.select("Goal", _GOALS, "minimize")
        self._objective = self.settings.field("Objective")
        self._objective.input.classes("grow")
        self._constraints = self.settings.field("Constraints", "", "blocking <= 0.01; ...")
        self._constraints.input.classes("double")

    def _add_more(self) -> None:
        self._bounds: dict[str, Field] = {}
        with ui.element("div").classes("toolbar"):
            self._over = self.settings.select("Over", [], [], multiple=True).classes("double")
            self._ranges = row().classes("ranges")
            self._method = self.settings.select("Method", list(NAMES), "auto")
            self._budget = self.settings.field("Budget in steps", "", "1e7")
            self._horizon = self.settings.field("Horizon in steps", "", "long run")

    def _suggest(self, subject: Subject) -> None:
        preset, suggest = presets.preset_for(subject), self.settings.suggest
        suggest("Objective", preset.objective)
        suggest("Constraints", "")
        suggest("Horizon in steps", str(preset.horizon or ""))
        suggest("Over", list(preset.over), subject.movable)
        if list(self._bounds) != self._over.value:
            with self._ranges.clear():
                self._bounds = {n: self.settings.field(f"Range of {n}") for n in self._over.value}
        for name, field in self._bounds.items():
            kind: Any = subject.model.parameters[name]
            suggest(field.label, ":".join(map(show_value, kind.span)))
            field.input.props["suffix"] = "rate" if subject.is_rate(name) else ""

    def _options(self, effort: Effort) -> Options:
        if not self._bounds or not self._objective.text:
            raise ParameterError("Give an objective, and at least one parameter to optimise over.")
        return {
            self._goal.value: self._objective.text,
            "over": {name: field.read(typed.bounds) for name, field in self._bounds.items()},
            "constraints": listed_in(self._constraints.text) or None,
            "method": None if self._method.value == "auto" else self._method.value,
            "budget": self._budget.read(read_count, optional=True),
            "horizon": self._horizon.read(read_count, optional=True),
            "seed": effort.run["seed"],
            "max_states": effort.max_states,
        }

    @staticmethod
    def answer(subject: Subject, options: Options) -> Iterator[Report]:
        """Yield the best design; or with the reason, the best so far or the nearest to feasible."""
        call = Call("optimize", subject.without(options["over"]), options)
        try:
            found = call.run()
        except (OptimizationError, OptimizationInterrupted) as stop:
            if stop.result is not None:
                yield with_messages(_report(stop.result, call), "warning", stop.result.warnings)
            raise
        yield with_messages(_report(found, call), "warning", _at_ends(found, call))


def _report(found: Optimum, call: Call) -> Report:
    table, is_network = found.table(), call.subject.network is not None
    design = [{"parameter": name, "value": value} for name, value in found.best.items()]
    values = [
        dict(zip(["at this design", *table.columns[2:]], cells))
        for kind, *cells in table.rows
        if kind != "design" and not (kind == "measure" and is_network and "." in cells[0])
    ]
    return Report.of(
        table,
        [call],
        tables=[Table.from_records(design, title=table.title), Table.from_records(values)],
        figure=drawn(lambda: me.plot(found), 2.0) if found.history else None,
    )


def _at_ends(found: Optimum, call: Call) -> Iterator[str]:
    """Say where the answer lies on the end of a range that the model allows to be wider."""
    model = call.subject.model
    for name, bounds in call.options["over"].items():
        axis, value = Axis.of(name, model.parameters[name], bounds), found.best[name]
        step = _NEAR * (axis.high - axis.low) if axis.points is None else 1
        for end, side in ((axis.low, -1), (axis.high, 1)):
            if axis.low < axis.high and abs(value - end) < step:
                try:
                    model.at({**found.parameters, name: end + side * step})
                except MarkovEmbedError:
                    continue
                yield (
                    f"{name} = {value:.6g} is at the end of its range, {axis.low:g} to "
                    f"{axis.high:g}. A better design may lie beyond it: widen “Range of {name}”."
                )
