"""The network being edited, and its history. The form, the text and the diagram show it."""

import time
from collections.abc import Callable, Hashable
from dataclasses import replace
from typing import Any

from markovembed.errors import FileError
from markovembed.gui.calls import file_stem
from markovembed.gui.draft import TABLES, Draft

MAX_STEPS = 200
_KEPT_CHARACTERS = 200_000  # of the history in each direction
_PAUSE_SECONDS = 1.0


class Document:
    r"""The present draft, those that Undo and Redo lead to, and who is told of a change.

    >>> document = Document(Draft("[stations.A]\n", "shop"))
    >>> document.edit(lambda draft: draft.renamed(("stations", 0), "B"))
    >>> document.undo()
    >>> document.draft.text, document.future[-1].text
    ('[stations.A]\n', '[stations.B]\n')
    """

    def __init__(self, draft: Draft, clock: Callable[[], float] = time.monotonic) -> None:
        self.draft = draft
        self.past: list[Draft] = []
        self.future: list[Draft] = []
        self.on_rename: list[Callable[[str, str, str], Any]] = []  # the table, old name, new name
        self.on_change: list[Callable[[Hashable], Any]] = []  # the `by` of the edit
        self._clock, self._edited_at = clock, 0.0
        self._by: Hashable = None
        self._before = self._named = draft

    def edit(self, change: Callable[[Draft], Draft], by: Hashable = None) -> None:
        """Make a change. `by` is the field that makes it, if one does.

        A field's changes in a row all apply to the draft that the first one met, so that what is
        typed on the way leaves no trace. Keys typed without a pause are one step to undo.
        """
        goes_on = by is not None and by == self._by
        before = self._before if goes_on else self.draft
        draft = change(before)
        if draft == self.draft:
            return
        is_typing = len(draft.text) != len(self.draft.text) and goes_on
        if not is_typing or self._clock() - self._edited_at > _PAUSE_SECONDS:
            self.past = [*self.past, replace(self.draft)][-MAX_STEPS:]
        self.future = []
        self._before, self._edited_at = before, self._clock()
        self._show(draft, by)

    def open(self, draft: Draft) -> None:
        """Put another network in place of this one, as a step that can be undone."""
        self._named = draft
        self.edit(lambda _: draft)

    def undo(self) -> None:
        """Go back a step, if there is one."""
        self._step(self.past, self.future)

    def redo(self) -> None:
        """Go forward again."""
        self._step(self.future, self.past)

    def history(self) -> list[list[list[str]]]:
        """Return the nearest steps back and forward, as JSON."""
        return [_nearest(self.past), _nearest(self.future)]

    def _step(self, source: list[Draft], sink: list[Draft]) -> None:
        if source:
            sink.append(replace(self.draft))  # a copy has none of what was worked out from it
            self._show(source.pop(), None)

    def _show(self, draft: Draft, by: Hashable) -> None:
        self.draft, self._by = draft, by
        if draft.tables is not None:
            for rename in _renames(self._named, draft):
                for tell in self.on_rename:
                    tell(*rename)
            self._named = draft
        for follow in self.on_change:
            follow(by)


def draft_from_json(value: Any) -> Draft:
    """Return the draft that `[text, stem]` stands for, or raise ValueError."""
    match value:
        case [str(text), str(stem)]:
            text.encode()  # half of a character could never be sent to the browser again
            return Draft(text, file_stem(stem))
    raise ValueError("Not a draft.")


def opened(name: str, text: str) -> Draft:
    """Return the draft in a file, which may have errors, but must be meant as a network."""
    draft = Draft(text, file_stem(name.rpartition(".")[0]))
    if not text.strip():
        raise FileError(f"{name} is empty.")
    if not draft.is_meant_as_network:
        raise FileError(f"{name} is not a network file: it has no table such as [stations.NAME].")
    return draft


def _nearest(drafts: list[Draft]) -> list[list[str]]:
    """Return the last drafts: as many as fit, and at least one."""
    kept: list[list[str]] = []
    size = 0
    for draft in reversed(drafts):
        if (size := size + len(draft.text)) > _KEPT_CHARACTERS and kept:
            break
        kept.append([draft.text, draft.stem])
    return kept[::-1]


def _renames(old: Draft, new: Draft) -> list[tuple[str, str, str]]:
    """Find the one name that differs between two drafts, however it came to."""
    if old.stem != new.stem or any(len(old.names(t)) != len(new.names(t)) for t in TABLES):
        return []
    changes = [
        (table, before, after)
        for table in TABLES
        for before, after in zip(old.names(table), new.names(table))
        if before != after
    ]
    return changes if len(changes) == 1 else []
