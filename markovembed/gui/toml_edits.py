"""Edits to TOML text that leave all else as it is written: comments, order, spacing and numerals.

Each function takes valid TOML and the path of keys to a value. Libraries that keep comments can
neither rename a table nor move one, and they part a comment from the table below it.
"""

import re
import tomllib
from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache

from markovembed.files.network import toml_key

Path = tuple[str, ...]

_STRING = r"""\"{3}(?:\\[\s\S]|[^\\])*?\"{3,5}|'{3}[\s\S]*?'{3,5}|"(?:\\.|[^"\\])*+"|'[^']*+'"""
_GAP = re.compile(r"(?:[\s,]|#.*)*+")
_KEY = re.compile(rf"[ \t]*({_STRING}|[\w-]+)[ \t]*(\.?)")
_SCALAR = re.compile(rf"{_STRING}|[^,}}\n#]*[^,}}\s#]")
_TOKEN = re.compile(rf"{_STRING}|#.*|[\[\]]")
_SPACE = re.compile(r"[ \t]*")
_LINE = re.compile(r".*\n?")
# The comments that end a table without leading the next, and the blank lines after it.
_TAIL = re.compile(r"(?:(?:[ \t]*#.*\n)++(?=[ \t]*\n|\Z))?(?:[ \t]*\n)*")


@dataclass(frozen=True)
class _Entry:
    """A table's header, or a key with its value. `keys` are the spans of the end of its path."""

    path: Path
    keys: list[tuple[int, int]]
    value: int | None  # where the value starts; a header has none
    end: int
    is_inline: bool = False

    @property
    def depth(self) -> int:
        """The length of the path of the table in which it is written."""
        return len(self.path) - len(self.keys)


def source(text: str, path: Path) -> str | None:
    """Return a value as it is written, if it is written in one piece.

    >>> source("a = { b = 1e3 }  # c", ("a", "b"))
    '1e3'
    """
    entry = _pair(text, path)
    return text[entry.value : entry.end] if entry else None


def with_value(text: str, path: Path, value: str) -> str:
    r"""Set or add a value, which is given as TOML.

    >>> with_value("[a]\nb = 1  # c\n", ("a", "d", "e"), "2")
    '[a]\nb = 1  # c\nd = { e = 2 }\n'
    """
    if entry := _pair(text, path):
        return text[: entry.value] + value + text[entry.end :]
    text = without(text, path)
    entries = _entries(text)
    homes = [entry for entry in entries if _starts(path, entry.path)]
    home = max(homes, key=lambda entry: len(entry.path), default=None)
    depth = len(home.path) if home else 0
    known = depth  # the tables down to here exist, and only dotted keys can add to them
    while any(_starts(entry.path, path[: known + 1]) for entry in entries):
        known += 1
    for key in reversed(path[known + 1 :]):
        value = f"{{ {toml_key(key)} = {value} }}"
    pair = f"{'.'.join(map(toml_key, path[depth : known + 1]))} = {value}"
    if home and home.value is not None:
        inside = text[home.value + 1 : home.end - 1].strip()
        return with_value(text, home.path, f"{{ {inside}{', ' * bool(inside)}{pair} }}")
    if last := _last_line(entries, home):
        return _inserted(text, _line_end(text, last.end), f"{pair}\n")
    return _inserted(text, _piece(text, entries[0])[0] if entries else len(text), f"{pair}\n\n")


def with_table(text: str, path: Path) -> str:
    """Add an empty table after the others of its kind."""
    kin = _under(text, path[:-1])
    if any(entry.value is not None and entry.depth < len(path) for entry in kin):
        return with_value(text, path, "{}")
    ends = [_piece(text, entry)[1] for entry in kin if entry.value is None]
    place = max(ends, default=len(text))
    before, after = text[:place].rstrip("\n"), text[place:]
    header = f"[{'.'.join(map(toml_key, path))}]\n"
    return "\n\n".join(filter(None, [before, header])) + (after and f"\n{after}")


def without(text: str, path: Path, *, comments: bool = True) -> str:
    """Remove a value or a table. Its comments stay, unless `comments` is false."""
    while entries := _under(text, path):
        start, end = _piece(text, entries[0])
        left = [token for token in _TOKEN.findall(text, start, end) if token[0] == "#"]
        text = text[:start] + "".join(f"{line}\n" for line in left if comments) + text[end:]
    return text


def renamed(text: str, path: Path, name: str) -> str:
    """Change the last key of a path, wherever it is written."""
    for entry in reversed(_under(text, path)):
        if entry.depth < len(path):
            start, end = entry.keys[len(path) - 1 - entry.depth]
            text = text[:start] + toml_key(name) + text[end:]
    return text


def moved(text: str, path: Path, before: Path) -> str:
    """Put a table, with its comments, in front of an earlier one."""
    pieces = ""
    place = _piece(text, _under(text, before)[0])[0]
    while entries := _under(text, path):
        start, end = _piece(text, entries[0])
        piece = text[start:end].rstrip("\n, ")
        pieces += piece + (", " if entries[0].is_inline else "\n" * (1 + (not entries[0].value)))
        text = text[:start] + text[end:]
    return (text[:place] + pieces + text[place:]).rstrip("\n") + "\n"


def _starts(path: Path, start: Path) -> bool:
    return path[: len(start)] == start


def _under(text: str, path: Path) -> list[_Entry]:
    return [entry for entry in _entries(text) if _starts(entry.path, path)]


def _pair(text: str, path: Path) -> _Entry | None:
    return next((entry for entry in _entries(text) if entry.path == path and entry.value), None)


def _last_line(entries: list[_Entry], header: _Entry | None) -> _Entry | None:
    """Return the last key under a header, or at the top of the file; or else the header."""
    last = header
    for entry in entries[entries.index(header) + 1 if header else 0 :]:
        if entry.value is None:
            break
        if not entry.is_inline:
            last = entry
    return last


def _line_end(text: str, place: int) -> int:
    return _past(_LINE, text, place)


def _past(pattern: re.Pattern[str], text: str, place: int) -> int:
    match = pattern.match(text, place)
    assert match is not None
    return match.end()


def _inserted(text: str, place: int, lines: str) -> str:
    before = text[:place]
    return before + "\n" * (before[-1:] not in "\n") + lines + text[place:]


def _piece(text: str, entry: _Entry) -> tuple[int, int]:
    """Return the span of a key with its line or its comma, or of a header with all its lines."""
    start = entry.keys[0][0]
    if entry.is_inline:
        after = _past(_GAP, text, entry.end)
        if text[after] != "}":
            return start, after
        return len(text[:start].rstrip(", \t")), entry.end
    start = text.rfind("\n", 0, start) + 1
    if entry.value is not None:
        return start, _line_end(text, entry.end)
    entries, first = _entries(text), start
    floor = max((other.end for other in entries if other.end < start), default=0)
    while first and (above := text.rfind("\n", 0, first - 1) + 1) >= floor:
        if not text[above:first].lstrip().startswith("#"):
            break
        first = above
    last = _last_line(entries, entry) or entry
    # Comments that reach to the top of the file are about the whole of it.
    return first or start, _past(_TAIL, text, _line_end(text, last.end))


@lru_cache(maxsize=4)
def _entries(text: str) -> list[_Entry]:
    entries: list[_Entry] = []
    table: Path = ()
    place = 0
    while (place := _past(_GAP, text, place)) < len(text):
        if text[place] == "[":
            brackets = 1 + text.startswith("[[", place)
            table, keys, place = _read_keys(text, place + brackets)
            entries.append(_Entry(table, keys, None, place := place + brackets))
        else:
            found = list(_read_pair(text, place, table))
            entries += found
            place = found[0].end
    return entries


def _read_keys(text: str, place: int) -> tuple[Path, list[tuple[int, int]], int]:
    names: list[str] = []
    spans = []
    while match := _KEY.match(text, place):
        names += tomllib.loads(f"{match[1]} = 0") if match[1][0] in "\"'" else [match[1]]
        spans.append(match.span(1))
        place = match.end()
        if not match[2]:
            break
    return tuple(names), spans, place


def _read_pair(text: str, place: int, table: Path, is_inline: bool = False) -> Iterator[_Entry]:
    """Yield a key's entry, and then those inside its value."""
    names, keys, place = _read_keys(text, place)
    start = end = _past(_SPACE, text, place + 1)
    inner: list[_Entry] = []
    if text[start] == "{":
        end += 1
        while text[end := _past(_GAP, text, end)] != "}":
            found = list(_read_pair(text, end, table + names, True))
            inner += found
            end = found[0].end
        end += 1
    elif text[start] == "[":
        depth = 0
        for token in _TOKEN.finditer(text, start):
            if not (depth := depth + (token[0] == "[") - (token[0] == "]")):
                end = token.end()
                break
    else:
        end = _past(_SCALAR, text, start)
    yield _Entry(table + names, keys, start, end, is_inline)
    yield from inner
