"""The library's messages, in the words that the page has for its options."""

import re
from collections.abc import Mapping
from typing import Any

from markovembed.support.notices import reworded

# A question adds its own fields to these, which are on every screen.
_WORDS = {
    "max_states": "“Most states”",
    "steps": "“Stop after steps”",
    "customers": "“Stop after customers”",
    "time": "“Stop after time”",
    "warmup": "“Warm-up”",
    "replications": "“Replications”",
    "approximate": "“Approximate” (under “Exact and simulated”)",
    **dict.fromkeys(("horizon", "at", "during", "until"), "the tab “Over time”"),
}
_LACKING = "\0"
_ALTERNATIVE = re.compile(rf", or [^,.]*{_LACKING}\w+[^,.]*")
_SENTENCE_END = re.compile(r"(?<=\.) ")


def worded(message: str, fields: Mapping[str, str] | None = None) -> str:
    """Name options by the page's fields, and leave out advice that no field can follow.

    `fields` gives the label of each further keyword.

    >>> worded("Raise `max_states=`, or give `precision=`. Try `norm=2`.")
    'Raise “Most states”.'
    >>> worded("Use `method='exact'`.", {"method": "Method"})
    'Use “Method: exact”.'
    """

    def spelled(keyword: str, value: Any = True) -> str:
        if fields is None or keyword not in fields:
            return _WORDS.get(keyword, _LACKING + keyword)
        is_choice = not isinstance(value, bool | Mapping)
        return f"“{fields[keyword]}{f': {value}' * is_choice}”"

    first, *rest = _SENTENCE_END.split(_ALTERNATIVE.sub("", reworded(message, spelled)))
    first = re.sub(rf"{_LACKING}(\w+)", lambda word: word[1].replace("_", " "), first)
    return " ".join([first, *(sentence for sentence in rest if _LACKING not in sentence)])
