"""Between a field's text and a file's value. Nothing is refused here, and nothing is rewritten."""

import re
from typing import Any

from markovembed.files.network import inline_toml
from markovembed.support.numerals import is_unlimited, show_value, to_float, with_point

_TOML_NUMBER = re.compile(r"[+-]?(0|[1-9][0-9]{0,17})(\.[0-9]+)?([eE][+-]?[0-9]{1,3})?")


def number(text: str) -> str:
    """Return the TOML for what is typed as a number. The reader takes 1/3 and 20% in quotes.

    >>> number("0.60"), number("20%"), number("fast")
    ('0.60', '"20%"', '"fast"')
    """
    return text if _TOML_NUMBER.fullmatch(text) else inline_toml(text)


def numbers(text: str) -> str:
    """Return the TOML for a list. One that could be misread stays text, which the reader refuses.

    >>> numbers("1, 2; 3 1/4"), numbers("0.5,2"), numbers("1,5")
    ('[1, 2, 3, "1/4"]', '[0.5, 2]', '"1,5"')
    """
    words = listed_words(text)
    if any("," in word for word in words):
        return inline_toml(text)
    return f"[{', '.join(map(number, words))}]"


def rows(text: str) -> str:
    """Return the TOML for a matrix, whose rows are parted by semicolons."""
    return f"[{', '.join(numbers(row.strip()) for row in text.split(';') if row.strip())}]"


def looks_wrong(text: str) -> bool:
    """Tell whether some word in a text is no number, nor a word for no limit."""
    return any(
        "," in word or (to_float(with_point(word)) is None and not is_unlimited(word))
        for word in listed_words(text)
    )


def shown(value: Any, source: str | None = None) -> str:
    """Return the text of a field that holds a value, which the file writes as `source`.

    >>> shown(0.6, "0.60"), shown([[-2, 1.0], [0, "-1/3"]])
    ('0.60', '-2, 1; 0, -1/3')
    """
    if isinstance(value, list):
        return ("; " if any(isinstance(x, list) for x in value) else ", ").join(map(shown, value))
    if source and _TOML_NUMBER.fullmatch(source):
        return source
    return "" if value is None else str(value) if isinstance(value, bool) else show_value(value)


def listed_words(text: str) -> list[str]:
    """Split a list. A comma between digits separates only where points mark the decimals."""
    text = text.strip("[] ").replace(" %", "%")
    words = re.split(r"[\s;,]+" if "." in text else r"(?:[\s;]|(?<!\d),|,(?!\d))+", text)
    return [word for word in words if word]
