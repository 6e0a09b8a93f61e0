"""Fields, lists and boxes that each show one place in a document, and edit it."""

from collections.abc import Callable, Hashable, Iterable
from typing import Any

from nicegui import ui

from markovembed.errors import MarkovEmbedError
from markovembed.files.network import inline_toml, plain_word
from markovembed.gui import as_typed
from markovembed.gui.document import Document
from markovembed.gui.draft import Draft, Place
from markovembed.gui.forms import Field, Notify, icon_button, row, select

Change = Callable[[Draft], Draft]

_SHORT = 7  # characters that any field has room for
_LIST_HINT = "Put a space after each comma, as in 2, 6, 9."


class Controls:
    """Makes the controls of one form. `say` shows a message about an edit.

    An edit by a control leaves the form standing. After any other, its owner builds it again.
    """

    def __init__(self, document: Document, say: Callable[[str, bool], Any]) -> None:
        self._document, self.say = document, say
        self._followers: list[tuple[ui.element, Notify]] = []
        self._updating = False

    @property
    def draft(self) -> Draft:
        """The document as it is now."""
        return self._document.draft

    def edit(self, change: Change, by: Hashable = None) -> None:
        """Change the document, or say why that cannot be done."""
        try:
            if not self._updating:
                self._document.edit(change, by)
        except MarkovEmbedError as error:
            self.say(str(error), True)

    def follow(self, element: ui.element, update: Notify) -> None:
        """Call `update` now, and after each edit for as long as the element is on the page."""
        self._followers.append((element, update))
        self._run([update])

    def update(self) -> None:
        """Bring up to date all that depends on other parts of the document."""
        self._followers = [each for each in self._followers if not each[0].is_deleted]
        self._run([update for _, update in self._followers])

    def _run(self, updates: Iterable[Notify]) -> None:
        self._updating = True
        try:
            for update in updates:
                update()
        finally:
            self._updating = False

    def text(
        self,
        label: str,
        place: Place,
        value: str,
        change: Callable[[Draft, str], Draft],
        empty: str,
    ) -> Field:
        """Return a field whose text `change` puts in the document."""
        field: Field = Field(
            label, value, lambda: self.edit(lambda draft: change(draft, field.text), place), empty
        )
        _mark(field.input, place)
        return field

    def number(
        self,
        label: str,
        place: Place,
        write: Callable[[str], str] = as_typed.number,
        *,
        empty: str = "",
    ) -> Field:
        """Return a field for a number or a list. With words for `empty`, it may be left out."""

        def change(draft: Draft, text: str) -> Draft:
            return draft.with_value(place, write(text) if text or not empty else None)

        def complaint(_: str) -> str | None:
            """Outline the field in red. The reader's own words stand beside its table."""
            if write is not as_typed.number and write(field.text).startswith('"'):
                return _LIST_HINT
            return "" if as_typed.looks_wrong(field.text) or not (field.text or empty) else None

        shown = as_typed.shown(self.draft.value(place), self.draft.source(place))
        field = self.text(label, place, shown, change, empty)
        is_long = write is not as_typed.number or len(shown) > _SHORT
        field.input.classes("long" if is_long else "").validation = complaint
        return field

    def choice(
        self,
        label: str,
        place: Place,
        options: dict[Any, str],
        chosen: Any,
        change: Callable[[Draft, Any], Draft],
        then: Notify = lambda: None,
    ) -> ui.select:
        """Return a list whose choice `change` puts in the document. It also offers a wrong one."""

        def changed() -> None:
            self.edit(lambda draft: change(draft, box.value), (*place, label))
            then()

        box = select(label, options | {chosen: options.get(chosen, chosen)}, chosen, changed)
        return _mark(box, (*place, label))

    def word(self, label: str, place: Place, options: dict[str, str], usual: str) -> ui.select:
        """Return a list of the words that a key may have. The key is `usual` if it is left out."""

        def written(draft: Draft) -> str:
            return plain_word(draft.value(place) or usual)

        def change(draft: Draft, word: str) -> Draft:
            return draft if word == written(draft) else draft.with_value(place, inline_toml(word))

        return self.choice(label, place, options, written(self.draft), change)

    def names(
        self,
        label: str,
        place: Place,
        table: str,
        written: Callable[[Draft], Any],
        change: Callable[[Draft, Any], Draft],
        *,
        taken: Callable[[Draft], Iterable[str]] = lambda draft: (),
        multiple: bool = False,
    ) -> ui.select:
        """Return a list of the stations or classes, less those `taken`, which follows renames."""

        def update() -> None:
            draft, value = self.draft, written(self.draft)
            given = value if multiple and isinstance(value, list) else [value] * (value is not None)
            chosen = [str(draft.declared(table, name)) for name in given]
            free = set(draft.names(table)) - {draft.declared(table, n) for n in taken(draft)}
            options = {name: name for name in draft.names(table) if name in free or name in chosen}
            options |= {name: f"{name} (missing)" for name in chosen if name not in options}
            value = chosen if multiple else next(iter(chosen), None)
            if [*box.options.items()] != [*options.items()] or box.value != value:  # type: ignore[union-attr]
                box.set_options(options, value=value)

        def changed() -> None:
            self.edit(lambda draft: change(draft, box.value), (*place, label))

        box = select(label, {}, [] if multiple else None, changed, multiple=multiple)
        self.follow(box, update)
        return _mark(box, (*place, label))

    def switch(
        self,
        label: str,
        place: Place,
        is_on: Callable[[Draft], bool],
        flip: Change,
        then: Notify,
    ) -> ui.checkbox:
        """Return a box to tick. Ticking it back restores what `flip` changed."""

        def changed() -> None:
            self.edit(lambda d: d if is_on(d) == box.value else flip(d), (*place, label))
            then()

        box = ui.checkbox(label, value=is_on(self.draft), on_change=changed).props("dense")
        return _mark(box, (*place, label))

    def others(self, place: Place, known: Iterable[str]) -> None:
        """List the keys of a table that have no control. They stay until they are removed."""
        table = self.draft.value(place)
        for key in table if isinstance(table, dict) else ():
            if plain_word(key) not in known:
                self._other((*place, key), f"{key} = {self.draft.source((*place, key)) or '…'}")

    def _other(self, place: Place, line: str) -> None:
        with row().classes("other"):
            ui.label(line)
            remove_button("close", "Remove this key", lambda: self.remove(place))

    def remove(self, place: Place) -> None:
        """Take a key, a route, a station or a class out of the document."""
        self.edit(lambda draft: draft.with_value(place, None))


def redrawn(box: ui.element, draw: Notify) -> Notify:
    """Return what empties a box and draws it again."""

    def redraw() -> None:
        with box.clear():
            draw()

    return redraw


def add_button(label: str, clicked: Notify) -> ui.button:
    """Return a button that adds something to a form."""
    button = ui.button(label, icon="add", on_click=lambda: clicked())
    return button.props("flat dense no-caps").classes("add once")


def remove_button(icon: str, name: str, clicked: Notify) -> ui.button:
    """Return a button that a double click presses once. page.js sees to that."""
    return icon_button(icon, name, clicked).classes("once")


def _mark(element: Any, place: Place) -> Any:
    """Let page.js find a control again, after the form is rebuilt or the page is reloaded."""
    element.props["data-place"] = "/".join(map(str, place))
    return element
