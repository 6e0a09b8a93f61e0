"""The questions that can be put to any subject, one to a tab."""

import dataclasses
from collections.abc import Callable
from typing import Any

from nicegui import ui

from markovembed.errors import MarkovEmbedError, ParameterError
from markovembed.gui import reports, typed
from markovembed.gui.calls import Subject
from markovembed.gui.forms import Effort, Field, row, select
from markovembed.gui.jobs import Work
from markovembed.gui.output import Output, show_figure, show_table
from markovembed.gui.reports import Report
from markovembed.networks.measures import MEASURES
from markovembed.optimization.methods.registry import NAMES
from markovembed.simulation.gradients.result import METHODS
from markovembed.support.numerals import read_count, show_value

Inputs = Callable[[], tuple[Subject, Effort]]

_MOST_PATH_CUSTOMERS = 1000


class Tabs:
    """Tabs whose panels are built at once and keep their state."""

    def __init__(self, bar: ui.tabs) -> None:
        self.bar = bar.props("no-caps dense align=left").on_value_change(self._show)
        self._panels: dict[str, ui.element] = {}

    def add(self, title: str) -> ui.element:
        """Add a tab, and return its panel."""
        with self.bar:
            ui.tab(title)
        self._panels[title] = ui.element("div").classes("panel")
        self.bar.value = self.bar.value or title
        self._show()
        return self._panels[title]

    def _show(self) -> None:
        for title, panel in self._panels.items():
            panel.visible = title == self.bar.value


class Question:
    """A few settings, a button and the answer. A subclass defines `_work`."""

    title: str
    action: str
    name: str
    hint: str

    def __init__(self, inputs: Inputs) -> None:
        self._inputs = inputs
        with ui.element("div").classes("toolbar"):
            self._button = ui.button(self.action, icon="play_arrow", on_click=self._run)
            self._button.props("unelevated no-caps")
            self._add_settings()
        self._add_more()
        self.output = Output(self.name, self.hint, self._draw)

    def follow(self, subject: Subject | None) -> None:
        """Take note of new inputs, which are None while they cannot be read."""
        self._button.enabled = subject is not None
        self._outdate()

    def renamed(self, table: str, old: str, new: str) -> None:
        """Take note that a station or a class has a new name. `follow` comes next."""

    def _outdate(self) -> None:
        self.output.outdate()

    def _run(self) -> None:
        try:
            self.output.start(self._work(*self._inputs()))
        except MarkovEmbedError as error:
            self.output.refuse(str(error))

    def _add_settings(self) -> None:
        """Add fields beside the button."""

    def _add_more(self) -> None:
        """Add fields below the button."""

    def _work(self, subject: Subject, effort: Effort) -> Work:
        raise NotImplementedError

    def _draw(self, report: Report) -> None:
        with ui.element("div").classes(f"beside {self.name}"):
            show_table(report.table)
            if report.figure:
                show_figure(report.figure)


class Comparison(Question):
    title, action, name = "Exact and simulated", "Run", "measures"
    hint = "Run to see each measure's exact value beside its simulated interval."

    def _work(self, subject: Subject, effort: Effort) -> Work:
        return lambda: reports.compare(subject, effort.run, effort.max_states)

    def _draw(self, report: Report) -> None:
        network, table = report.calls[0].subject.network, report.table
        if network is None:
            show_table(table)
            return
        parts = [cells for cells in table.rows if cells[0] not in MEASURES]
        show_table(dataclasses.replace(table, rows=[c for c in table.rows if c[0] in MEASURES]))
        if len(network.classes) > 1:
            with ui.expansion("By class and by station").props("dense").classes("parts"):
                show_table(dataclasses.replace(table, rows=parts))


class SamplePath(Question):
    title, action, name = "Sample path", "Draw", "path"
    hint = "Draw the number of customers at each station over one short run."

    def _add_settings(self) -> None:
        self._customers = Field("Customers", 100, self._outdate)

    def _work(self, subject: Subject, effort: Effort) -> Work:
        customers = self._customers.read(read_count, 1, _MOST_PATH_CUSTOMERS)
        return lambda: reports.sample_path(subject, customers, effort.run["seed"])

    def _draw(self, report: Report) -> None:
        show_figure(report.figure or "")


class Gradients(Question):
    title, action, name = "Gradients", "Estimate", "gradients"
    hint = "Estimate a measure's derivatives by simulation, and compare them with the exact ones."

    def _add_settings(self) -> None:
        methods = {"auto": "the first that is valid", **METHODS}
        self._measure = select("Measure", [], None, self._outdate)
        self._method = select("Estimator", methods, "auto", self._outdate).classes("double")

    def follow(self, subject: Subject | None) -> None:
        super().follow(subject)
        if subject is not None:
            names = list((subject.network or subject.model).measure_names)
            usual = "sojourn" if "sojourn" in names else names[0]
            chosen = self._measure.value
            self._measure.set_options(names, value=chosen if chosen in names else usual)

    def _work(self, subject: Subject, effort: Effort) -> Work:
        method = None if self._method.value == "auto" else self._method.value
        measure = self._measure.value
        return lambda: reports.gradients(subject, effort.run, method, measure, effort.max_states)


class Optimisation(Question):
    title, action, name = "Optimise", "Optimise", "optimum"
    hint = "The objective is a measure, or a formula in the measures and the parameters."

    def _add_settings(self) -> None:
        goals = {"minimize": "minimise", "maximize": "maximise"}
        self._goal = select("Goal", goals, "minimize", self._outdate)
        self._objective = Field("Objective", "", self._outdate)
        self._objective.input.classes("grow")
        self._constraints = Field("Constraints", "", self._outdate, "blocking <= 0.01; ...")
        self._constraints.input.classes("double")

    def _add_more(self) -> None:
        self._spans: dict[str, str] = {}
        self._bounds: dict[str, Field] = {}
        self._suggested = ""
        with ui.element("div").classes("toolbar"):
            self._over = select("Over", [], [], self._list_bounds, multiple=True).classes("double")
            self._ranges = row().classes("ranges")
            self._method = select("Method", list(NAMES), "auto", self._outdate)
            self._budget = Field("Budget in steps", "", self._outdate, "1e7")
            self._horizon = Field("Horizon in steps", "", self._outdate, "long run")

    def follow(self, subject: Subject | None) -> None:
        super().follow(subject)
        if subject is None:
            return
        kinds: Any = subject.model.parameters
        movable = [name for name in kinds if name not in subject.model.fixed]
        spans = {name: ":".join(map(show_value, kinds[name].span)) for name in movable}
        for name, field in self._bounds.items():
            if field.text == self._spans.get(name):  # nobody has changed it
                field.input.value = spans.get(name, "")
        self._spans = spans
        kept = [name for name in self._over.value if name in self._spans]
        self._over.set_options(list(self._spans), value=kept)
        if subject.network is not None:
            counted = (
                name for name, at in subject.network.stations.items() if type(at.servers) is int
            )
            servers = next((f"{name}.servers" for name in counted), movable[0])
            cost = "sojourn" if "sojourn" in subject.model.measure_names else "queue"
            if self._objective.text == self._suggested:
                self._suggested = self._objective.input.value = f"{cost} + 0.1 * {servers}"
            self._over.value = kept or [servers]

    def suggest(self, objective: str, over: tuple[str, ...], horizon: int | None) -> None:
        """Fill the form with a problem that makes sense for a model."""
        self._goal.value, self._objective.input.value = "minimize", objective
        self._constraints.input.value, self._horizon.input.value = "", str(horizon or "")
        self._over.value = []  # forgets the ranges that were typed
        self._over.value = list(over)

    def _list_bounds(self) -> None:
        texts = self._spans | {name: field.text for name, field in self._bounds.items()}
        with self._ranges.clear():
            self._bounds = {
                name: Field(f"Range of {name}", texts[name], self._outdate)
                for name in self._over.value
            }
        self._outdate()

    def _work(self, subject: Subject, effort: Effort) -> Work:
        if not self._bounds or not self._objective.text:
            raise ParameterError("Give an objective, and at least one parameter to optimise over.")
        constraints = [text.strip() for text in self._constraints.text.split(";") if text.strip()]
        options: dict[str, Any] = {
            self._goal.value: self._objective.text,
            "over": {name: field.read(typed.bounds) for name, field in self._bounds.items()},
            "constraints": constraints or None,
            "method": None if self._method.value == "auto" else self._method.value,
            "budget": self._budget.read(read_count, optional=True),
            "horizon": self._horizon.read(read_count, optional=True),
            "seed": effort.run["seed"],
            "max_states": effort.max_states,
        }
        return lambda: reports.optimum(subject, options)

    def _draw(self, report: Report) -> None:
        table = report.table
        if report.calls[0].subject.network is not None:  # only the CSV file has more than totals
            totals = [c for c in table.rows if c[0] != "measure" or c[1] in MEASURES]
            table = dataclasses.replace(table, rows=totals)
        super()._draw(dataclasses.replace(report, table=table))


def add_questions(tabs: Tabs, inputs: Inputs, *kinds: type[Question]) -> list[Any]:
    """Give each kind of question a tab."""
    questions = []
    for kind in kinds:
        with tabs.add(kind.title):
            questions.append(kind(inputs))
    return questions
