"""Reading what is typed into a field. Each function raises the library's error for bad text."""

from markovembed.errors import ParameterError
from markovembed.gui.as_typed import listed_words
from markovembed.simulation.length import positive_time
from markovembed.support.grids import read_bounds
from markovembed.support.numerals import read_number, show_value


def time(name: str, text: str, zero: bool = False) -> float:
    """Read a length of time."""
    return positive_time(name, read_number(name, text), zero=zero)


def numbers(name: str, text: str) -> list[float]:
    """Read a list."""
    return [read_number(name, word) for word in listed_words(text)]


def bounds(name: str, text: str) -> str:
    """Check FROM:TO, and return it with no spaces."""
    ends = read_bounds(name, text)
    if None in ends:
        raise ParameterError(f"{name} must be FROM:TO, as 1:10 is, not {text!r}.")
    return ":".join(map(show_value, ends))
