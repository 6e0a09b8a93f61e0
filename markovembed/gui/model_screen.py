"""A catalogue model, with sliders that its curve follows."""

from contextlib import suppress
from typing import Any

from nicegui import ui

from markovembed.catalog.index import NAMES
from markovembed.errors import MarkovEmbedError
from markovembed.gui import presets, workbench
from markovembed.gui.calls import Subject
from markovembed.gui.effort import Effort, RunForm
from markovembed.gui.forms import heading, read_all
from markovembed.gui.questions import curve
from markovembed.gui.questions.every import OF_MODELS
from markovembed.gui.settings import Settings
from markovembed.gui.sliders import CoefficientSliders, Options, Slider
from markovembed.modeling.parameters import Choice

_KEY = "catalogue"
_MAX_STATES = 30_000  # a curve takes dozens of solves


class ModelScreen:
    """Sliders on the left; the curve and the other questions on the right.

    The browser keeps each model's settings and results, so they return when it is chosen again.
    """

    def __init__(self) -> None:
        self._outputs: list[Any] = []
        with ui.element("div").classes("side card sliders"):
            self._name = Settings(_KEY, self._choose_model).select("Model", list(NAMES), NAMES[0])
            self._sliders = ui.element("div").classes("section")
            self._run = RunForm(_KEY, ["steps"], _MAX_STATES, self._changed)
        with ui.element("div").classes("main"):
            self._card = ui.element("div").classes("card")
        self._choose_model()

    def _choose_model(self) -> None:
        for output in self._outputs:
            output.cancel()
        self._plain = Subject(self._name.value)
        key = f"{_KEY}.{self._name.value}"
        with self._sliders.clear():
            self._add_sliders(Settings(key, self._changed))
        with self._card.clear():
            tabs = workbench.Tabs(ui.tabs())
            with tabs.add(curve.TITLE):
                self._curve = curve.Curve(
                    key,
                    self._plain,
                    self._inputs,
                    lambda: tabs.bar.value == curve.TITLE,
                    self._changed,
                )
            self._questions = workbench.add_questions(tabs, key, self._run.read, *OF_MODELS)
        self._outputs = [self._curve.output, *(each.output for each in self._questions)]
        self._changed()

    def _add_sliders(self, settings: Settings) -> None:
        model, preset = self._plain.model, presets.preset_for(self._plain)
        ui.label(model.description.partition("\n")[0]).classes("note")
        kinds: Any = model.parameters
        self._coefficients = {
            name: CoefficientSliders(settings, name, kinds[name].coefficients)
            for name in model.integers
        }
        heading("Parameters")
        self._controls: dict[str, Any] = {}
        for name, kind in kinds.items():
            if isinstance(kind, Choice):
                self._controls[name] = Options(settings, name, kind)
            else:
                scale = presets.slider_scale(kind, preset.reach.get(name))
                value = preset.values.get(name, kind.default)
                self._controls[name] = Slider(settings, name, kind, value, scale)

    def _inputs(self) -> tuple[Subject, Effort]:
        kinds = self._plain.model.parameters
        parts = [*self._controls.values(), *self._coefficients.values(), self._run]
        *read, effort = read_all(parts)
        changed = {name: value for name, value in zip(kinds, read) if value != kinds[name].default}
        coefficients: dict[str, dict[str, Any]] = {}
        for name, own in zip(self._coefficients, read[len(kinds) :]):
            for coefficient, value in own.items():
                coefficients.setdefault(coefficient, {})[name] = value
        subject = Subject(self._plain.source, changed, coefficients)
        subject.model.at(changed)
        return subject, effort

    def _changed(self) -> None:
        along = self._curve.along
        for name, sliders in self._coefficients.items():
            sliders.show(always=name == along)
        subject: Subject | None = None
        marked = None
        with suppress(MarkovEmbedError):  # each control shows its own problem
            marked = self._controls[along].read()
        with suppress(MarkovEmbedError):
            subject = self._inputs()[0]
        for question in self._questions:
            question.follow(subject)
        self._curve.follow(marked)
