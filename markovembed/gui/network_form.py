"""A network as a form: its name, and its stations and classes, each folded under its own."""

import itertools

from nicegui import ui

from markovembed.gui import as_typed, kept
from markovembed.gui.controls import Controls, add_button, remove_button
from markovembed.gui.draft import CLASSES, STATIONS, TABLES, Draft
from markovembed.gui.forms import heading, icon_button, row
from markovembed.gui.part_forms import class_form, problem_label, station_form, with_service

MAX_ENTRIES = 100
_NOUNS = {STATIONS: "station", CLASSES: "class"}
_HEADINGS = {STATIONS: "Stations", CLASSES: "Classes, highest priority first"}
_UNFOLDED = "network.unfolded"


def form_obstacle(draft: Draft) -> str | None:
    """Say why the form cannot show a draft, or would be of no use for it."""
    if draft.tables is None:
        return "The file has an error. Mend it under TOML, or undo it."
    if any(len(draft.names(table)) > MAX_ENTRIES for table in TABLES):
        return "This network is too large for a form. Edit it as TOML."
    return None


class NetworkForm:
    """Draws the form, and remembers which of its entries are unfolded."""

    def __init__(self, controls: Controls) -> None:
        self._controls = controls
        self._unfolded: set[str] = kept.recall(_UNFOLDED, set(), lambda keys: {*map(str, keys)})

    def draw(self) -> None:
        """Add the form for the document as it is now."""
        controls, draft = self._controls, self._controls.draft
        if obstacle := form_obstacle(draft):
            ui.label(obstacle).classes("hint")
            return
        name = as_typed.shown(draft.value(("name",)))
        controls.text("Name of the network", ("name",), name, Draft.with_name, draft.stem)
        controls.others((), ("name", *TABLES))
        for table in TABLES:
            heading(_HEADINGS[table])
            for position in range(len(draft.names(table))):
                self._add_entry(table, position)
            add_button(f"Add a {_NOUNS[table]}", lambda table=table: self._add(table))  # type: ignore[misc]

    def renamed(self, table: str, old: str, new: str) -> None:
        """Keep an entry unfolded under its new name."""
        if f"{table}.{old}" in self._unfolded:
            self._unfold(f"{table}.{old}", False)
            self._unfold(f"{table}.{new}", True)

    def _unfold(self, key: str, is_open: bool) -> None:
        self._unfolded = self._unfolded | {key} if is_open else self._unfolded - {key}
        kept.keep(_UNFOLDED, sorted(self._unfolded))

    def _add_entry(self, table: str, position: int) -> None:
        controls = self._controls

        def name() -> str:
            return controls.draft.names(table)[position]

        def toggled() -> None:
            self._unfold(f"{table}.{name()}", fold.value)
            fill()

        def fill() -> None:
            if fold.value and not fold.default_slot.children:
                with fold:
                    self._add_top(table, position)
                    (station_form if table == STATIONS else class_form)(controls, position)

        with ui.element("div").classes("entry"):
            is_open = f"{table}.{name()}" in self._unfolded
            fold = ui.expansion(name(), value=is_open, on_value_change=toggled).props("dense")
            problem_label(controls, table, position)
        controls.follow(fold, lambda: fold.set_text(name()))
        fill()

    def _add_top(self, table: str, position: int) -> None:
        controls, place, noun = self._controls, (table, position), _NOUNS[table]

        def rename(draft: Draft, name: str) -> Draft:
            names = draft.names(table)
            old = names.pop(position)
            why = f"Another {noun} is named {name}" if name in names else f"A {noun} needs a name"
            is_free = bool(name) and name not in names
            problem.text = "" if is_free else f"{why}, so this one is still {old}."
            return draft.renamed(place, name) if is_free and name != old else draft

        def remove() -> None:
            name = controls.draft.names(table)[position]
            controls.remove(place)
            controls.say(f"Removed the {noun} {name}. Undo brings it back.", False)

        with row():
            controls.text("Name", place, controls.draft.names(table)[position], rename, "")
            if table == CLASSES and position:
                icon_button(
                    "arrow_upward",
                    "Raise its priority",
                    lambda: controls.edit(lambda draft: draft.raised(position)),
                ).classes("once")
            remove_button("delete", f"Remove this {noun}", remove)
        problem = ui.label().classes("problem").props("role=alert")

    def _add(self, table: str) -> None:
        names = self._controls.draft.names(table)
        name = next(new for k in itertools.count(1) if (new := f"{_NOUNS[table]}{k}") not in names)

        def add(draft: Draft) -> Draft:
            draft = draft.added(table, name)
            return with_service(draft, len(names)) if table == CLASSES else draft

        self._unfold(f"{table}.{name}", True)
        self._controls.edit(add)
