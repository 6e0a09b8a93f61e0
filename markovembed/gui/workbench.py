"""Tabs, and what the questions in them have in common."""

import json
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from typing import Any, ClassVar

from nicegui import ui

from markovembed.errors import MarkovEmbedError
from markovembed.gui import kept
from markovembed.gui.calls import Subject
from markovembed.gui.effort import Effort
from markovembed.gui.kept_results import Origin
from markovembed.gui.output import Output
from markovembed.gui.renaming import new_names, replaced
from markovembed.gui.reports import Report
from markovembed.gui.settings import Settings
from markovembed.gui.wording import worded
from markovembed.support.seeds import resolve_seed

Options = dict[str, Any]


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
    """A few settings, a button and the answer.

    A subclass reads its settings in `_options`, and gives its work as `answer`. `fields` holds the
    label of each of the library's keywords that it has a control for.
    """

    title: str
    action: str
    name: str
    hint: str
    fields: ClassVar[Mapping[str, str]] = {}

    def __init__(self, key: str, effort: Callable[[], Effort]) -> None:
        self._effort, self._key = effort, f"{key}.{self.name}"
        self._subject: Subject | None = None
        self._named: Subject | None = None  # the subject whose names are in the settings
        self._renames: dict[tuple[str, str], str] = {}
        self.settings = Settings(self._key, self._changed)
        with ui.element("div").classes("toolbar"):
            self._button = ui.button(self.action, icon="play_arrow", on_click=self._run)
            self._button.props("unelevated no-caps")
            self._add_settings()
        self._add_more()
        self.output = Output(self.name, self.hint, self._worded, key=self._key)

    def renamed(self, table: str, old: str, new: str) -> None:
        """Take note that one of the "stations" or "classes" has a new name in the next subject."""
        first = next((k for k, name in self._renames.items() if (k[0], name) == (table, old)), None)
        self._renames[first or (table, old)] = new

    def follow(self, subject: Subject | None) -> None:
        """Take note of new inputs, which are None while they cannot be read."""
        self._subject, self._button.enabled = subject, subject is not None
        if subject is not None:
            self._rename(subject)
        self._changed()

    def answer(self, subject: Subject, options: Options) -> Iterator[Report]:
        """Yield ever fuller reports. It runs on a thread of its own, so it reads no control."""
        raise NotImplementedError

    def _add_settings(self) -> None:
        """Add fields beside the button."""

    def _add_more(self) -> None:
        """Add fields below the button."""

    def _suggest(self, subject: Subject) -> None:
        """Fit the settings to a subject, and to each other."""

    def _options(self, effort: Effort) -> Options:
        raise NotImplementedError

    def _worded(self, message: str) -> str:
        return worded(message, self.fields)

    def _rename(self, subject: Subject) -> None:
        before, after = self._named and self._named.network, subject.network
        if self._renames and before and after:
            names = new_names(before, after, self._renames)
            classes = {name: self._renames.get(("classes", name), name) for name in before.classes}
            start = self.fields.get("start")  # it alone takes bare names
            self.settings.rewrite(
                lambda at, text: replaced(text, classes if at == start else names)
            )
        self._named, self._renames = subject, {}

    def _asked(self, subject: Subject) -> tuple[Options, Origin]:
        options = self._options(self._effort())
        return options, Origin(subject.identity, json.dumps(options))

    def _changed(self) -> None:
        origin = None
        if self._subject is not None:
            self._suggest(self._subject)
            with suppress(MarkovEmbedError):  # the button says why
                origin = self._asked(self._subject)[1]
        self.output.follow(origin)

    def _run(self) -> None:
        if (subject := self._subject) is None:
            return
        try:
            options, origin = self._asked(subject)
        except MarkovEmbedError as error:
            self.output.refuse(str(error))
            return
        if "seed" in options:
            options["seed"] = resolve_seed(options["seed"])
        self.output.start(lambda: self.answer(subject, options), origin)


def add_questions(
    tabs: Tabs, key: str, effort: Callable[[], Effort], *kinds: type[Question]
) -> list[Question]:
    """Give each kind of question a tab, and open the tab that was last open."""
    questions = []
    for kind in kinds:
        with tabs.add(kind.title):
            questions.append(kind(key, effort))
    kept.bind(f"{key}.question", tabs.bar.classes("questions"))
    return questions


def listed_in(text: str) -> list[str]:
    """Return the parts of a text between its semicolons."""
    return [part.strip() for part in text.split(";") if part.strip()]
