"""One version of a network file, right or wrong: what it says, and the versions that edits make."""

import re
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from markovembed.errors import FileError, MarkovEmbedError
from markovembed.files import network as reader
from markovembed.files.text import plain_lines
from markovembed.gui import toml_edits
from markovembed.gui.calls import file_stem
from markovembed.networks.network import Network

STATIONS, CLASSES = TABLES = ("stations", "classes")
# The way to a value. A key is in any spelling; a station, a class or a route is given by position.
Place = tuple[str | int, ...]

_HEADER = re.compile(r"^[ \t]*\[[ \t]*(stations|classes)\b", re.IGNORECASE | re.MULTILINE)


@dataclass(frozen=True)
class Draft:
    r"""The text of a network file, and the name that it is saved under, less its suffix.

    >>> draft = Draft('[stations.A]  # the desk\n[classes.job]\nstation = "A"\n', "shop")
    >>> print(draft.renamed((STATIONS, 0), "B").with_value((STATIONS, 0, "servers"), "2").text)
    [stations.B]  # the desk
    servers = 2
    [classes.job]
    station = "B"
    <BLANKLINE>
    """

    text: str
    stem: str

    @cached_property
    def tables(self) -> dict[str, Any] | None:
        """What is written, or None if that is not TOML with tables of stations and classes."""
        with suppress(FileError):
            tables = reader.load_toml(self._toml, self.stem)
            groups = [value for key, value in tables.items() if reader.plain_word(key) in TABLES]
            if all(_is_table(group) and all(map(_is_table, group.values())) for group in groups):
                return tables
        return None

    @property
    def is_meant_as_network(self) -> bool:
        """Whether it has a station or a class, whatever its errors."""
        return any(map(self.names, TABLES)) or (not self.tables and bool(_HEADER.search(self.text)))

    def network(self) -> Network:
        """Return the network, or raise the first thing that is wrong with it."""
        if isinstance(self._read, MarkovEmbedError):
            raise self._read.with_traceback(None)
        return self._read

    @property
    def error(self) -> str:
        """The first thing that is wrong with the network, if anything is."""
        return str(self._read) if isinstance(self._read, MarkovEmbedError) else ""

    def problem(self, table: str, position: int) -> str:
        """Return what is wrong with one station or class, if anything."""
        name, keys = self.names(table)[position], self.value((table, position))
        try:
            if table == STATIONS:
                reader.read_station(name, keys)
            else:
                stations, classes = (self.value((each,)) or {} for each in TABLES)
                reader.read_class(name, keys, stations, classes)
        except MarkovEmbedError as error:
            return str(error)
        return self.error if self.error.startswith(f"[{table}.{name}] ") else ""

    def names(self, table: str) -> list[str]:
        """Return the names of the stations or of the classes."""
        return list(self.value((table,)) or ())

    def value(self, place: Place) -> Any:
        """Return what is written at a place, or None."""
        if place[2:] == ("next", 0) and isinstance(self.value(place[:3]), str):
            return 1  # next = "a" is short for { a = 1 }
        return self._find(place)[1]

    def source(self, place: Place) -> str | None:
        """Return the very characters of a value, if they are in one piece."""
        return toml_edits.source(self._toml, self._path(place))

    def routes(self, position: int) -> dict[str, Any]:
        """Return a class's routes, in whichever way they are written."""
        routes = self.value((CLASSES, position, "next"))
        return {routes: 1} if isinstance(routes, str) else routes if _is_table(routes) else {}

    def declared(self, table: str, name: Any) -> Any:
        """Return the station or class that a name stands for, or else the name."""
        return reader.spelling(name, self.value((table,)) or {})

    def with_value(self, place: Place, source: str | None) -> "Draft":
        """Set a value to some TOML, or remove it if that is None."""
        draft = self._with_routes_in_full(place)
        if source is None and place[2:3] == ("next",) and len(self.routes(int(place[1]))) == 1:
            place = place[:3]  # the last route takes its key along
        path = draft._path(place)
        if source is None:
            return draft._edited(toml_edits.without(draft._toml, path, comments=len(path) != 2))
        return draft._edited(toml_edits.with_value(draft._toml, path, source))

    def with_route(self, position: int, target: str, share: str) -> "Draft":
        """Add a route from a class."""
        draft = self._with_routes_in_full(place := (CLASSES, position, "next", 0))
        path = (*draft._path(place[:3]), target)
        if not _is_table(draft.value(place[:3])):
            draft = draft.with_value(place[:3], None)
        return draft._edited(toml_edits.with_value(draft._toml, path, share))

    def with_name(self, name: str) -> "Draft":
        """Give the network a name, and its file the same."""
        named = self.with_value(("name",), reader.inline_toml(name) if name else None)
        return replace(named, stem=file_stem(name)) if name else named

    def added(self, table: str, name: str) -> "Draft":
        """Add an empty station or class after the others."""
        return self._edited(toml_edits.with_table(self._toml, (*self._path((table,)), name)))

    def raised(self, position: int) -> "Draft":
        """Put a class in front of the one before it."""
        path, before = (self._path((CLASSES, k)) for k in (position, position - 1))
        draft = self._edited(toml_edits.moved(self._toml, path, before))
        if draft.tables != self.tables or draft.names(CLASSES)[position - 1] != path[-1]:
            raise _unfit()
        return draft

    def renamed(self, place: Place, name: str) -> "Draft":
        """Rename a station or a class, and all that refers to it; or redirect a route."""
        draft = self._with_routes_in_full(place)
        path = draft._path(place)
        if len(place) == 2:
            for position in range(len(self.names(CLASSES))):
                draft = draft._referring(position, str(place[0]), path[-1], name)
        return draft._edited(toml_edits.renamed(draft._toml, path, name))

    def _referring(self, position: int, table: str, old: str, new: str) -> "Draft":
        """Make a class's references to a name lead to another."""

        def is_old(name: Any) -> bool:
            return self.declared(table, name) == old

        draft = self
        for key in ("station",) if table == STATIONS else ("next", "shortest"):
            value = self.value(place := (CLASSES, position, key))
            if _is_table(value):
                for route in (k for k, name in enumerate(value) if is_old(name)):
                    draft = draft.renamed((*place, route), new)
            elif isinstance(value, list) and any(map(is_old, value)):
                names = tuple(new if is_old(name) else name for name in value)
                draft = draft.with_value(place, reader.inline_toml(names))
            elif is_old(value):
                draft = draft.with_value(place, reader.inline_toml(new))
        return draft

    @cached_property
    def _read(self) -> Network | MarkovEmbedError:
        try:
            return reader.parse_network(self.text, name=self.stem)
        except MarkovEmbedError as error:
            return error

    @cached_property
    def _toml(self) -> str:
        return reader.mended(plain_lines(self.text))

    def _edited(self, text: str) -> "Draft":
        draft = replace(self, text=text)
        if draft.tables is None:
            raise _unfit()
        return draft

    def _with_routes_in_full(self, place: Place) -> "Draft":
        """Write `next = "a"` as a table, if the place is inside it."""
        if len(place) > 3 and place[2] == "next" and isinstance(to := self.value(place[:3]), str):
            return self.with_value(place[:3], reader.inline_toml({to: 1}))
        return self

    def _path(self, place: Place) -> toml_edits.Path:
        return self._find(place)[0]

    def _find(self, place: Place) -> tuple[toml_edits.Path, Any]:
        """Return the keys of a place as the text spells them, and its value."""
        path = []
        value: Any = self.tables
        for step in place:
            keys = list(value) if _is_table(value) else []
            if isinstance(step, int):
                key = keys[step] if step < len(keys) else ""
            else:
                alike = (key for key in keys if reader.plain_word(key) == step)
                key = step if step in keys else next(alike, step)
            path.append(key)
            value = value[key] if key in keys else None
        return tuple(path), value


def _is_table(value: Any) -> bool:
    return isinstance(value, dict)


def _unfit() -> FileError:
    return FileError("The form cannot make this change to the file as it is. Make it under TOML.")
