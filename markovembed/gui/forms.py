"""Parts of forms. Each reads itself into the library's terms, and shows what is wrong with it."""

from collections.abc import Callable, Iterable
from typing import Any

from nicegui import ui

from markovembed.errors import MarkovEmbedError

Notify = Callable[[], Any]


def row() -> ui.element:
    """Return a line of fields that share its width."""
    return ui.element("div").classes("fields")


def heading(text: str) -> ui.label:
    """Return a small title."""
    return ui.label(text).classes("heading")


def select(label: str, options: Any, value: Any, changed: Notify, **more: Any) -> ui.select:
    """Return a list to choose from."""
    box = ui.select(options, label=label, value=value, on_change=lambda: changed(), **more)
    return box.props("outlined dense options-dense")


def icon_button(icon: str, name: str, clicked: Notify) -> ui.button:
    """Return a button that has a picture, and a name for those who cannot see it."""
    button = ui.button(icon=icon, on_click=lambda: clicked()).props("flat dense round")
    button.props.update({"aria-label": name, "title": name})
    return button


class Field:
    """A line of text, outlined in red while it cannot be read."""

    def __init__(self, label: str, value: Any, changed: Notify, empty: str = "") -> None:
        self.label = label
        self.input = ui.input(label, value=str(value), placeholder=empty or None)
        self.input.props("outlined dense stack-label hide-bottom-space no-error-icon")
        self.input.on_value_change(lambda: changed())

    @property
    def text(self) -> str:
        """What is typed, with no space at its ends."""
        return (self.input.value or "").strip()

    def read(self, reader: Callable[..., Any], *limits: Any, optional: bool = False) -> Any:
        """Return `reader(label, text, *limits)`, or None for an optional field that is empty."""
        self.input.props["error"] = False
        try:
            return None if optional and not self.text else reader(self.label, self.text, *limits)
        except MarkovEmbedError:
            self.input.props["error"] = True
            raise


class Section:
    """Fields that make one value. A subclass adds them to `box`, and defines `_read`."""

    def __init__(self) -> None:
        with ui.element("div").classes("section"):
            self.box = ui.element("div").classes("section")
            self._problem = ui.label().classes("problem").props("role=alert")

    def read(self) -> Any:
        """Return the value, or show and raise what is wrong."""
        self._problem.text = ""
        try:
            return self._read()
        except MarkovEmbedError as error:
            self._problem.text = str(error)
            raise

    def _read(self) -> Any:
        raise NotImplementedError


def read_all(parts: Iterable[Any]) -> list[Any]:
    """Read every part, so that each shows its own problem, and then raise the first."""
    values, errors = [], []
    for part in parts:
        try:
            values.append(part.read())
        except MarkovEmbedError as error:
            errors.append(error)
    if errors:
        raise errors[0]
    return values
