"""The verdict on a log of customers."""

from collections.abc import Iterator
from typing import ClassVar

from nicegui import ui

import markovembed as me
from markovembed.errors import ParameterError
from markovembed.gui.calls import Call, Subject
from markovembed.gui.effort import Effort
from markovembed.gui.figures import drawn
from markovembed.gui.log_form import LogForm
from markovembed.gui.reports import Report, some_rows
from markovembed.gui.workbench import Options, Question
from markovembed.support.numerals import read_number
from markovembed.support.tables import Table
from markovembed.support.verdicts import FAIL, INCONCLUSIVE, PASS
from markovembed.verification.logs.clock import UNITS
from markovembed.verification.logs.results import LogVerification
from markovembed.verification.logs.verify import ROUTING_TOLERANCE, TOLERANCE

_MOST_FINDINGS = 12
_VERDICTS = {
    PASS: "Pass: no test tells the {visits:,} visits in {log} from those of this network.",
    FAIL: "Fail: the {visits:,} visits in {log} do not follow this network.",
    INCONCLUSIVE: "Inconclusive: the {visits:,} visits in {log} leave some rules open.",
}


class Verification(Question):
    """For a network."""

    title, action, name = "Verify", "Verify", "verification"
    hint = "Test a log of customers, from a simulator or a real system, against this network."
    fields: ClassVar = {
        **LogForm.fields,
        "time_unit": "Unit of time",
        "tolerance": "Tolerance",
        "routing_tolerance": "Routing tolerance",
        "resolution": "Rounding",
    }

    def _add_settings(self) -> None:
        self._log = LogForm(self._key, self.settings, self._changed)

    def _add_more(self) -> None:
        field = self.settings.field
        self._log.add_columns()
        more = ui.expansion("More settings").props("dense").classes("parts")
        with more, ui.element("div").classes("toolbar"):
            self._unit = self.settings.select("Unit of time", ["automatic", *UNITS], "automatic")
            self._numbers = {
                "tolerance": field("Tolerance", "", f"{TOLERANCE:g}"),
                "routing_tolerance": field("Routing tolerance", "", f"{ROUTING_TOLERANCE:g}"),
                "resolution": field("Rounding", "", "as it shows"),
            }
            self._log.add_file_options()

    def _suggest(self, subject: Subject) -> None:
        self._log.follow()

    def _options(self, effort: Effort) -> Options:
        numbers = {key: f.read(read_number, optional=True) for key, f in self._numbers.items()}
        unit = None if self._unit.value == "automatic" else self._unit.value
        return {**self._log.read(), "time_unit": unit, **numbers}

    def _worded(self, message: str) -> str:
        return self._log.worded(message, self.fields)

    def answer(self, subject: Subject, options: Options) -> Iterator[Report]:
        """Yield the verdict, its findings, and the laws in the log against those declared."""
        options = dict(options)
        if not (path := self._log.path_of(options.pop("stored"))).exists():
            raise ParameterError(f"The browser does not keep a log. Drop {options['log']} again.")
        result = Call("verify_log", subject, {**options, "log": path}).run()
        yield _report(result, Call("verify_log", subject, options))


def _report(result: LogVerification, call: Call) -> Report:
    whole = result.table()
    told = result.findings or [check for check in result.checks if check.verdict == INCONCLUSIVE]
    findings = [
        f"{each.rule.capitalize()}{f' at {each.station}' if each.station else ''}: {each.message}"
        for each in told[:_MOST_FINDINGS]
    ]
    findings += [f"And {len(told) - _MOST_FINDINGS:,} more."] * (len(told) > _MOST_FINDINGS)
    verdict = _VERDICTS[result.verdict].format(visits=result.visits, log=call.options["log"])
    notes = whole.notes[: [*whole.notes, ""].index("")]  # the findings follow an empty line
    rows = [[*row, check.message or None] for row, check in zip(whole.rows, result.checks)]
    return Report.of(
        Table([*whole.columns, "message"], rows, notes=notes),
        [call],
        tables=[],
        verdict=[result.verdict, verdict, *findings],
        figure=drawn(lambda: me.plot(result), 2.2) if result.curves else None,
        folded=[some_rows(whole, whole.rows, f"All {len(rows):,} checks")],
    )
