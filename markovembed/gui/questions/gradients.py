"""A measure's simulated derivatives, beside the exact ones."""

from collections.abc import Iterator
from typing import ClassVar

from nicegui import ui

import markovembed as me
from markovembed.exact.sides import GRADIENT_KEYS
from markovembed.gui import typed
from markovembed.gui.calls import Call, Subject
from markovembed.gui.effort import Effort
from markovembed.gui.figures import drawn
from markovembed.gui.reports import Exact, Report, compared, side_by_side, state_limit
from markovembed.gui.workbench import Options, Question
from markovembed.simulation.gradients.result import METHODS, direction_label
from markovembed.support.notices import listed


class Gradients(Question):
    """In all parameters, or in some."""

    title, action, name = "Gradients", "Estimate", "gradients"
    hint = "Estimate a measure's derivatives by simulation, and compare them with the exact ones."
    fields: ClassVar = {"gradient": "Estimator", "over": "Over", "window": "Window", "step": "Step"}

    def _add_settings(self) -> None:
        methods = {"auto": "the first that is valid", **METHODS}
        self._measure = self.settings.select("Measure", [""], "")
        self._method = self.settings.select("Estimator", methods, "auto").classes("double")

    def _add_more(self) -> None:
        with ui.element("div").classes("toolbar"):
            self._over = self.settings.select("Over", [], [], multiple=True).classes("double")
            self._over.props("stack-label")
            self._window = self.settings.field("Window", "", "from a pilot run")
            self._step = self.settings.field("Step", "", "by the length")

    def _suggest(self, subject: Subject) -> None:
        names = list((subject.network or subject.model).measure_names)
        self.settings.suggest("Measure", "sojourn" if "sojourn" in names else names[0], names)
        self.settings.suggest("Over", [], subject.movable)
        self._over.props["display-value"] = ", ".join(self._over.value) or "the usual parameters"
        self._window.input.visible = self._method.value in ("auto", "wd", "lr")
        self._step.input.visible = self._method.value in ("auto", "fd")

    def _options(self, effort: Effort) -> Options:
        lengths = {"window": self._window, "step": self._step}
        return {
            "gradient": True if self._method.value == "auto" else self._method.value,
            "measures": self._measure.value,
            "over": self._over.value or None,
            **{k: f.read(typed.time, optional=True) for k, f in lengths.items() if f.input.visible},
            **effort.run,
            "max_states": effort.max_states,
        }

    @staticmethod
    def answer(subject: Subject, options: Options) -> Iterator[Report]:
        """Yield the simulated derivatives, and then the exact ones beside them."""
        measure, simulating = options["measures"], {**options, "max_states": None}
        run = Call("simulate", subject, simulating).run()
        call = Call("simulate", subject, {**simulating, "gradient": run.method})
        derivatives = run[measure].derivatives
        names = list(dict.fromkeys(name for name, _ in derivatives))
        rates = [name for name in names if subject.is_rate(name)]
        note = (
            f"These are derivatives in the rate of {listed(rates)}, which is 1 over the mean time. "
            "For that in the mean time, multiply by minus the square of the rate."
        )
        has_events = subject.network is not None and "steps" not in options and run.method != "fd"
        figure = drawn(lambda: me.plot(run), 0.5 + 0.28 * len(derivatives))

        def report(exact: Exact) -> Report:
            slopes = exact.measures.get(measure)
            records = [
                {
                    "parameter": direction_label((name, side)),
                    "in its": "rate" if name in rates else None,
                }
                | side_by_side(getattr(slopes, GRADIENT_KEYS[side], {}).get(name), each)
                for (name, side), each in derivatives.items()
            ]
            table = compared(records, exact, run, f"Derivatives of {measure}", [note] * bool(rates))
            logged = call.options if has_events else None
            return Report.of(table, [*exact.calls, call], figure=figure, logged=logged)

        yield report(Exact(None, (), ()))
        most = state_limit(subject, options["max_states"], measure, names)
        yield report(Exact.of(subject, {"measures": measure, "over": names, "max_states": most}))
