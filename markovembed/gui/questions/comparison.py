"""Each measure's exact value beside its simulated interval."""

from collections.abc import Iterator
from contextlib import suppress
from typing import Any, ClassVar

from markovembed.chain.choice import METHODS as SOLVERS
from markovembed.errors import MarkovEmbedError
from markovembed.gui.calls import Call, Subject
from markovembed.gui.effort import Effort
from markovembed.gui.estimator_form import EstimatorForm
from markovembed.gui.reports import (
    INSIDE,
    Exact,
    Report,
    compared,
    side_by_side,
    some_rows,
    state_limit,
)
from markovembed.gui.workbench import Options, Question, listed_in
from markovembed.simulation.controls.scheme import ESTIMATORS

_OF_SOLVE = ("max_states", "method", "approximate")
_REDUCTION = "reduction"
_REDUCTION_NOTE = (
    "A reduction is the factor by which the estimator cut the variance, judged from this run: a "
    "standard run would have to be that many times as long for as narrow an interval."
)


class Comparison(Question):
    """The first question of every screen."""

    title, action, name = "Exact and simulated", "Run", "measures"
    hint = "Run to see each measure's exact value beside its simulated interval."
    fields: ClassVar = {
        "measures": "Measures",
        **EstimatorForm.fields,
        "method": "Solver",
        "approximate": "Approximate",
    }

    def _add_settings(self) -> None:
        self._measures = self.settings.field("Measures", "", "all, or jobs; tail(jobs,5)")
        self._measures.input.classes("grow")
        self._estimator = EstimatorForm(self.settings, ESTIMATORS)
        self._solver = self.settings.select("Solver", list(SOLVERS), "auto").classes("small")
        self._approximate = self.settings.checkbox("Approximate")

    def _suggest(self, subject: Subject) -> None:
        self.settings.suggest("Measures", "")
        self._estimator.show()
        self._approximate.visible = subject.network is not None

    def _options(self, effort: Effort) -> Options:
        estimator = self._estimator.read()
        return {
            "measures": listed_in(self._measures.text) or None,
            **estimator,
            **({"seed": effort.run["seed"]} if "precision" in estimator else effort.run),
            "max_states": effort.max_states,
            "method": None if self._solver.value == "auto" else self._solver.value,
            "approximate": self._approximate.value,
        }

    @staticmethod
    def answer(subject: Subject, options: Options) -> Iterator[Report]:
        """Yield the exact values, and then the simulated ones beside them."""
        exact, values = _exact_values(subject, options)
        if values:
            yield _report(subject, options, exact, values)
        call = Call("simulate", subject, {k: v for k, v in options.items() if k not in _OF_SOLVE})
        yield _report(subject, options, exact, values, call, call.run())


def _exact_values(subject: Subject, options: Options) -> tuple[Exact, dict[str, float]]:
    """Return the values from a closed form or else the chain, or only the reason for neither."""
    solving = {name: options.get(name) for name in ("measures", *_OF_SOLVE)}
    if not solving["method"]:
        if subject.network is not None and not solving["measures"]:
            with suppress(MarkovEmbedError):  # solving says why
                call = Call("analyze", subject, {})
                if values := dict(call.run().exact or {}):
                    return Exact(None, (call,), ("Exact: from a closed form.",)), values
        solving["max_states"] = state_limit(subject, solving["max_states"], solving["measures"])
    exact = Exact.of(subject, solving)
    return exact, {name: measure.value for name, measure in exact.measures.items()}


def _report(
    subject: Subject,
    options: Options,
    exact: Exact,
    values: dict[str, float],
    call: Call | None = None,
    run: Any = None,
) -> Report:
    estimates, errors = run.measures if run else {}, getattr(exact.result, "errors", None)
    reductions = getattr(run, "reductions", {}) if options.get("estimator") else {}
    records = []
    for name in dict.fromkeys([*estimates, *values]):
        cells = side_by_side(values.get(name), estimates.get(name))
        if errors is not None:  # the values are those of another network, so none is "exact"
            cells.pop(INSIDE, None)
            error = float(f"{errors[name]:.1g}") if name in errors else None
            cells = {"approximate": cells.pop("exact"), "its error": error, **cells}
        reduction = float(f"{reductions[name]:.2g}") if name in reductions else None
        records.append({"measure": name, **cells, _REDUCTION: reduction})
    table = compared(records, exact, run, more=[_REDUCTION_NOTE] * bool(reductions))
    parts: dict[str, Any] = {}
    if (network := subject.network) is not None:
        if not options.get("measures") and (totals := [r for r in table.rows if "." not in r[0]]):
            rest = [row for row in table.rows if "." in row[0]]
            parts["tables"] = [some_rows(table, totals)]
            if rest and len(network.classes) > 1:
                parts["folded"] = [some_rows(table, rest, "By class and by station")]
        if call is not None and {*options} & {"customers", "time"} and "estimator" not in options:
            parts["logged"] = call.options
    return Report.of(table, [*exact.calls, *filter(None, [call])], **parts)
