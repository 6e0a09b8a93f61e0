"""Results in the browser, within a share of its room that leaves the networks theirs."""

import time
from typing import Any, NamedTuple

from markovembed.gui import kept
from markovembed.gui.reports import Report

_MOST_EACH, _MOST_IN_ALL = 400_000, 1_500_000  # characters
_PREFIX = "result."


class Origin(NamedTuple):
    """What a result was computed from, as texts that change with it."""

    subject: str
    settings: str


class Answer(NamedTuple):
    """A report, where it came from, and how its work ended."""

    report: Report
    origin: Origin
    state: str


def keep_answer(key: str, answer: Answer) -> None:
    """Keep a result, unless it is too large. The oldest others make room for it."""
    text = answer.report.to_json()
    value = [time.time(), text, answer.origin, answer.state]
    kept.keep(_PREFIX + key, value if len(text) <= _MOST_EACH else None)
    ages = {
        each: kept.recall(each, (0.0, 0), lambda old: (float(old[0]), len(old[1])))
        for each in kept.keys(_PREFIX)
    }
    room = _MOST_IN_ALL
    for each in sorted(ages, key=ages.__getitem__, reverse=True):
        if (room := room - ages[each][1]) < 0:
            kept.keep(each, None)


def recall_answer(key: str) -> Answer | None:
    """Return the result that was kept, if it is still there."""

    def read(value: Any) -> Answer:
        _, text, origin, state = value
        return Answer(Report.from_json(text), Origin(*origin), state)

    return kept.recall(_PREFIX + key, None, read)
