"""Controls whose values the browser keeps."""

from collections.abc import Callable
from typing import Any

from nicegui import ui

from markovembed.gui import forms, kept
from markovembed.gui.forms import Field, Notify


class Settings:
    """Each control shows what the user last gave it, or until then what the page suggests.

    A choice that is not on offer is remembered, so it returns with its station or class.
    """

    def __init__(self, key: str, changed: Notify) -> None:
        self._key, self._changed = key, changed
        self._given: dict[str, Any] = kept.recall(key, {})
        self._controls: dict[str, Any] = {}
        self._is_suggesting = False

    def field(self, label: str, usual: Any = "", empty: str = "") -> Field:
        """Add a line of text. `empty` is shown while it has none."""
        field = Field(label, "", lambda: None, empty)
        self._add(label, field.input, str(usual))
        return field

    def select(self, label: str, options: Any, usual: Any, **more: Any) -> ui.select:
        """Add a list to choose from."""
        return self._add(label, forms.select(label, options, usual, lambda: None, **more), usual)

    def checkbox(self, label: str, usual: bool = False) -> ui.checkbox:
        """Add a box to tick."""
        return self._add(label, ui.checkbox(label), usual)

    def suggest(self, label: str, usual: Any, options: Any = None) -> None:
        """Give a control another usual value, and a list other options."""
        control, value = self._controls[label], self._given.get(label, usual)
        if type(value) is not type(usual):
            value = usual
        self._is_suggesting = True
        try:
            if isinstance(control, ui.select):
                offered = list(control.options if options is None else options)
                if control.multiple:
                    value = value and ([each for each in value if each in offered] or usual)
                elif value not in offered:
                    value = usual
                if options is not None and options != control.options:
                    control.set_options(options, value=value)
            control.value = value
        finally:
            self._is_suggesting = False

    def rewrite(self, change: Callable[[str, str], str]) -> None:
        """Replace every label, and every text that the user gave, by `change(label, text)`."""

        def changed(label: str, value: Any) -> Any:
            if isinstance(value, list):
                return [changed(label, each) for each in value]
            return change(label, value) if isinstance(value, str) else value

        labels = sorted(self._given, key=lambda label: change("", label) != label)  # new ones win
        self._given = {change("", label): changed(label, self._given[label]) for label in labels}
        kept.keep(self._key, self._given or None)

    def _add(self, label: str, control: Any, usual: Any) -> Any:
        def edited() -> None:
            if not self._is_suggesting:
                self._given[label] = control.value
                kept.keep(self._key, self._given)
                self._changed()

        self._controls[label] = control.on_value_change(edited)
        self.suggest(label, usual)
        return control
