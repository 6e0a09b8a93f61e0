"""What both editors share: a document kept in the browser, its buttons, and its diagram."""

from collections.abc import Callable, Hashable
from pathlib import PurePath
from typing import Any

from nicegui import ui

from markovembed.errors import FileError, MarkovEmbedError
from markovembed.files.text import decode
from markovembed.gui import kept
from markovembed.gui.calls import Subject
from markovembed.gui.controls import Controls
from markovembed.gui.document import Document, draft_from_json, opened
from markovembed.gui.draft import Draft
from markovembed.gui.forms import icon_button
from markovembed.gui.network_view import NetworkView
from markovembed.gui.picker import file_button
from markovembed.support.notices import reworded

_UNREADABLE = "What this browser kept of the network cannot be read, so the page starts afresh."


class Editor:
    """A screen that starts as `first`, unless work is kept under `key`.

    `obstacle` says why a draft does not belong on this screen. The caller fills `view.editor`
    and the rows `buttons` and `history`, and then calls `start`.
    """

    def __init__(
        self,
        key: str,
        first: Draft,
        new: Draft,
        obstacle: Callable[[Draft], str | None] = lambda draft: None,
    ) -> None:
        self._key, self._obstacle = key, obstacle
        self._client = ui.context.client
        found = kept.recall(f"{key}.document", None, self._checked)
        self.document = Document(found or first)
        self.document.past, self.document.future = kept.recall(
            f"{key}.history", ([], []), self._checked_history
        )
        self.controls = Controls(self.document, self.say)
        self.view = NetworkView(key, self._subject)
        with self.view.editor, ui.element("div").classes("tools"):
            with ui.element("div").classes("actions") as self.buttons:
                self.button("New", "note_add", lambda: self.open(new, "Started afresh."))
                file_button("Open", "folder_open", self._open_file, lambda why: self.say(why, True))
                self.button("Save", "save", self._save)
            with ui.element("div").classes("actions history") as self.history:
                self._undo = icon_button("undo", "Undo", self.document.undo).classes("undo")
                self._redo = icon_button("redo", "Redo", self.document.redo).classes("redo")
            self._notice = ui.label().props("role=alert")
        is_lost = found is None and bool(kept.keys(f"{key}.document"))
        self.say(_UNREADABLE if is_lost else "", True)

    def start(self, redraw: Callable[[Hashable], Any]) -> None:
        """Show the document, now and after each change. `redraw` is told who made it."""

        def show(by: Hashable) -> None:
            with self._client:  # the control that made the change may be gone
                redraw(by)
                self.controls.update()
                self._undo.enabled = bool(self.document.past)
                self._redo.enabled = bool(self.document.future)
                self.view.refresh()

        self.document.on_rename.append(self.view.renamed)
        self.document.on_change += [lambda by: self._keep(), show]
        show(None)

    def button(self, label: str, icon: str, clicked: Callable[[], Any]) -> None:
        """Add a button like Open."""
        ui.button(label, icon=icon, on_click=clicked).props("outline dense no-caps")

    def say(self, text: str, is_problem: bool) -> None:
        """Show a message below the buttons, until the next change."""
        self._notice.text = text
        self._notice.classes(replace="notice problem" if is_problem else "notice note")

    def open(self, draft: Draft, done: str, warnings: str = "") -> None:
        """Put another network in the editor, and say so."""
        before = self.document.draft
        self.document.open(draft)
        undo = "" if draft == before else f"Undo brings back {before.stem}."
        self.say(" ".join(filter(None, [done, undo, warnings])), bool(warnings))

    def _open_file(self, name: str, data: bytes) -> None:
        warnings: list[str] = []
        try:
            if PurePath(name).suffix.lower() not in (".toml", ".txt"):
                raise FileError(f"{name} is not a network file (F.toml). The page runs no code.")
            draft = opened(name, decode(data, name, warnings))
            if obstacle := self._obstacle(draft):
                raise FileError(f"{name} {obstacle}")
        except MarkovEmbedError as error:
            self.say(f"{_without_options(str(error))} Nothing has changed.", True)
        else:
            self.open(draft, f"Opened {name}.", _without_options(" ".join(warnings)))

    def _save(self) -> None:
        draft = self.document.draft
        if not draft.text.strip():
            self.say("There is nothing to save.", True)
            return
        ui.download.content(draft.text.encode(), f"{draft.stem}.toml")
        if draft.error:
            self.say(f"Saved, but with an error: {draft.error}", True)

    def _subject(self) -> Subject:
        draft = self.document.draft
        return Subject.of_network(draft.network(), draft.text, draft.stem)

    def _keep(self) -> None:
        self.say("", False)
        draft = self.document.draft
        kept.keep(f"{self._key}.document", [draft.text, draft.stem])
        kept.keep(f"{self._key}.history", self.document.history())

    def _checked(self, value: Any) -> Draft:
        if obstacle := self._obstacle(draft := draft_from_json(value)):
            raise FileError(obstacle)
        return draft

    def _checked_history(self, value: Any) -> tuple[list[Draft], list[Draft]]:
        past, future = ([*map(self._checked, drafts)] for drafts in value)
        return past, future


def _without_options(message: str) -> str:
    return reworded(message, lambda key, *value: f"the {key} to a command")
