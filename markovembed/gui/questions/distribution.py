"""A measure's whole distribution, with its percentiles, tails and service levels."""

import dataclasses
from collections.abc import Iterator
from typing import Any, ClassVar

import markovembed as me
from markovembed.errors import ParameterError
from markovembed.exact.distribution_table import quantile_key
from markovembed.gui import typed
from markovembed.gui.calls import Call, Subject
from markovembed.gui.effort import Effort
from markovembed.gui.figures import drawn
from markovembed.gui.reports import Exact, Report, compared, side_by_side, state_limit
from markovembed.gui.workbench import Options, Question
from markovembed.modeling.asked import QUANTILE, SERVICE_LEVEL, START, TAIL, without_spaces
from markovembed.support.numerals import show_value

_MEANINGS = {
    QUANTILE: "quantile(M,p) is the least value that M exceeds with a chance of 1 − p at most.",
    TAIL: "tail(M,x) is the chance that M exceeds x.",
    SERVICE_LEVEL: "service_level(t) is the share of all arrivals whose service starts within t. "
    "Those who are lost or abandon count against it.",
}


class Distribution(Question):
    """For a count or a time."""

    title, action, name = "Distribution", "Run", "distribution"
    hint = "Run to see a measure's distribution, its percentiles, and the tails that you ask for."
    fields: ClassVar = {"distribution": "Measure"}

    def _add_settings(self) -> None:
        self._measure = self.settings.select("Measure", [""], "")
        self._percentiles = self.settings.field("Percentiles", "50, 90, 99")
        self._tails = self.settings.field("Tails above", "", "such as 2, 5")
        self._levels = self.settings.field("Service within", "", "such as 0.25")

    def _suggest(self, subject: Subject) -> None:
        model = subject.model
        times = [name for name in model.times if name.partition(".")[0] != START]
        names = sorted([*times, *model.countable], key=lambda name: name.partition(".")[2] != "")
        usual = next((name for name in ("sojourn", "jobs") if name in names), names[0])
        self.settings.suggest("Measure", usual, names)
        self._levels.input.visible = bool(times)

    def _options(self, effort: Effort) -> Options:
        name = self._measure.value
        group = "".join(name.partition(".")[1:])
        levels = self._percentiles.read(_percentiles)
        measures = [quantile_key(name, level) for level in levels]
        measures += [f"{TAIL}({name},{show_value(x)})" for x in self._tails.read(typed.numbers)]
        times = self._levels.read(typed.numbers)
        measures += [f"{SERVICE_LEVEL}{group}({show_value(time)})" for time in times]
        asked = {"distribution": name, "measures": list(map(without_spaces, measures)) or None}
        return {**asked, **effort.run, "max_states": effort.max_states}

    @staticmethod
    def answer(subject: Subject, options: Options) -> Iterator[Report]:
        """Yield the exact distribution, and then the simulated one beside it."""
        asked = {key: options[key] for key in ("distribution", "measures")}
        needed = [quantile_key(asked["distribution"], 0.5), *(asked["measures"] or ())]
        most = state_limit(subject, options["max_states"], needed)
        exact = Exact.of(subject, {**asked, "max_states": most})
        if exact.result is not None:
            yield _report(exact, exact.result)
        call = Call("simulate", subject, {**options, "max_states": None})
        yield _report(exact, call.run(), call)


def _percentiles(label: str, text: str) -> list[float]:
    percents = typed.numbers(label, text.replace("%", ""))
    if not all(1 <= percent < 100 for percent in percents):
        raise ParameterError(f"{label} lie from 1 to below 100, as 50 and 99.9 do, not {text!r}.")
    return [float(f"{percent / 100:.12g}") for percent in percents]


def _report(exact: Exact, law: Any, *calls: Call) -> Report:
    estimates = law.measures if calls else {}
    values = {name: measure.value for name, measure in exact.measures.items()}
    records = [
        {"measure": name, **side_by_side(values.get(name), estimates.get(name))}
        for name in dict.fromkeys([*estimates, *values])
    ]
    kinds = [text for kind, text in _MEANINGS.items() if any(n.startswith(kind) for n in law)]
    whole = law.table()
    notes = [" ".join(kinds), whole.notes[0]]
    asked = compared(records, exact, law.result if calls else None, more=notes)
    return Report.of(
        dataclasses.replace(whole, notes=asked.notes),
        [*exact.calls, *calls],
        tables=[asked] if records else [],
        figure=drawn(lambda: me.plot(law)),
        folded=[dataclasses.replace(whole, title="The whole distribution", notes=())],
    )
