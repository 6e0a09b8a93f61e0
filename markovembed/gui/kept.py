"""Values kept in the visitor's browser, which outlive a reload and a restart of the server.

A tab gets back its own values, and a new tab the latest of any. A browser holds about 5 MB in all.
"""

import json
from collections.abc import Callable
from contextlib import suppress
from typing import Any
from weakref import WeakKeyDictionary

from nicegui import Client, ui

from markovembed.errors import MarkovEmbedError

SHARED = "shared."  # a key that starts so has one value for all tabs
_PART = 400_000  # characters; escaped once more, they still fit in one message
_PATIENCE_SECONDS = 120.0
_DAMAGE = (ValueError, TypeError, LookupError, AttributeError, RecursionError, MarkovEmbedError)
_TEXTS: WeakKeyDictionary[Client, dict[str, Any]] = WeakKeyDictionary()


async def load() -> None:
    """Fetch all that the browser keeps. The page does so before it builds a screen."""
    parts: list[str] = []
    while not parts or len(parts[-1]) == _PART:
        code = f"kept.read({len(parts) * _PART}, {_PART})"
        parts.append(await ui.run_javascript(code, timeout=_PATIENCE_SECONDS) or "")
    _TEXTS[ui.context.client] = json.loads("".join(parts) or "{}")


def recall(key: str, default: Any, read: Callable[[Any], Any] | None = None) -> Any:
    """Return the value kept under `key`, or `default` if there is none or it is damaged.

    `read` builds the result from the JSON value, and may fail on one of another shape. Without
    it, the value must have the type of `default`.
    """
    with suppress(*_DAMAGE):
        value = json.loads(_texts()[key])
        if read is not None:
            return read(value)
        if type(value) is type(default):
            return value
    return default


def keys(start: str) -> list[str]:
    """Return the keys that start so and have a value, even a damaged one."""
    return [key for key, text in _texts().items() if key.startswith(start) and text is not None]


def keep(key: str, value: Any) -> None:
    """Keep a JSON value under `key`. None forgets it."""
    text = None if value is None else json.dumps(value, separators=(",", ":"))
    if _texts().get(key) != text:
        _texts()[key] = text
        ui.run_javascript(f"kept.write({json.dumps(key)}, {json.dumps(text)})")


def bind(key: str, element: Any) -> None:
    """Give a field, list, box or bar of tabs the value that it last had, and keep each change.

    The element's handlers see the old value as a change. A choice no longer offered is ignored.
    """

    def checked(value: Any) -> Any:
        if isinstance(element, ui.select):
            fits = all(each in element.options for each in (value if element.multiple else [value]))
        elif isinstance(element, ui.tabs):
            fits = value in [tab.props.get("name") for tab in element]
        else:
            kinds = {type(value), type(element.value)}
            fits = len(kinds) == 1 or kinds == {int, float}
        return value if fits else element.value

    element.value = recall(key, element.value, checked)
    element.on_value_change(lambda: keep(key, element.value))


def _texts() -> dict[str, Any]:
    return _TEXTS.setdefault(ui.context.client, {})
