"""The examples to start from, and the networks that were edited in this browser."""

import itertools
import time
from collections.abc import Callable, Hashable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

from nicegui import ui

from markovembed.errors import MarkovEmbedError
from markovembed.gui import kept
from markovembed.gui.diagram import MAX_DRAWN, network_svg
from markovembed.gui.document import Document, draft_from_json
from markovembed.gui.draft import TABLES, Draft
from markovembed.gui.forms import heading, icon_button

MAX_RECENT = 12
_RECENT = f"{kept.SHARED}recent."
_LARGEST_RECENT = 50_000  # characters
_PICTURE_WIDTH = 900


@cache
def examples() -> dict[str, Draft]:
    """Return the examples by name. A wheel has them in this folder, and a checkout at its top.

    >>> examples()["mm4-10"].network().loads
    {'A': 0.25}
    """
    here = Path(__file__).parent
    files = sorted(here.glob("examples/*.toml")) or sorted(here.parents[1].glob("examples/*.toml"))
    return {file.stem: Draft(file.read_text(encoding="utf-8"), file.stem) for file in files}


def description(draft: Draft) -> str:
    """Return the comments at the top of a file, less the command that they suggest."""
    top = itertools.takewhile(lambda line: line.startswith("#"), draft.text.splitlines())
    return " ".join(line.lstrip("# ") for line in top if not line.startswith("# Try:"))


class Gallery:
    """A dialog of networks. It also notes this tab's work, for when the tab is gone."""

    def __init__(self, document: Document, open: Callable[[Draft, str], Any]) -> None:
        self._document, self._open = document, open
        self._dialog = ui.dialog().props("transition-duration=0")
        self._own = f"{_RECENT}{ui.context.client.tab_id}."
        self._last = self._own + document.draft.stem
        document.on_change.append(self._note)

    async def show(self) -> None:
        """Open the dialog."""
        await kept.load()  # other tabs have worked meanwhile
        recent = {draft: None for _, draft in _recent() if draft != self._document.draft}
        with self._dialog.clear(), ui.element("div").classes("card gallery"):
            with ui.element("div").classes("actions"):
                heading("Examples")
                icon_button("close", "Close", self._dialog.close)
            self._add_cards(list(examples().values()), "example")
            if recent:
                heading("Edited in this browser")
                self._add_cards(list(recent), "recent")
        self._dialog.open()

    def _add_cards(self, drafts: list[Draft], kind: str) -> None:
        with ui.element("div").classes(f"cards {kind}"):
            for number, draft in enumerate(drafts):
                with ui.element("button").on("click", lambda d=draft: self._choose(d)) as card:
                    card.props["aria-label"] = draft.stem
                    ui.label(draft.stem).classes("heading")
                    ui.html(_picture(draft, f"{kind}{number}")).classes("diagram")
                    ui.label(description(draft)).classes("note")

    def _choose(self, draft: Draft) -> None:
        self._dialog.close()
        self._open(draft, f"Opened {draft.stem}.")

    def _note(self, by: Hashable) -> None:
        draft = self._document.draft
        if by == ("name",):  # the file's name follows it, key by key
            kept.keep(self._last, None)
        self._last = self._own + draft.stem
        if draft in examples().values() or len(draft.text) > _LARGEST_RECENT:
            return
        kept.keep(self._last, [time.time(), [draft.text, draft.stem]])
        for key, _ in _recent()[MAX_RECENT:]:
            kept.keep(key, None)


def _recent() -> list[tuple[str, Draft]]:
    """Return the keys and the drafts of all tabs, the latest first."""

    def read(value: Any) -> tuple[float, Draft]:
        return float(value[0]), draft_from_json(value[1])

    found = {key: noted for key in kept.keys(_RECENT) if (noted := kept.recall(key, None, read))}
    return [(key, found[key][1]) for key in sorted(found, key=lambda key: -found[key][0])]


def _picture(draft: Draft, key: str) -> str:
    with suppress(MarkovEmbedError):
        if all(len(draft.names(table)) <= MAX_DRAWN for table in TABLES):
            return network_svg(draft.network(), key, _PICTURE_WIDTH)
    return ""
