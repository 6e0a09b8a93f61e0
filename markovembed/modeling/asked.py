"""Measures that are asked for by a text, such as `tail(jobs,20)`, and are no part of the model."""

import re
from dataclasses import dataclass
from typing import Any

from markovembed.errors import ParameterError
from markovembed.support.numerals import read_number

TAIL, QUANTILE, SERVICE_LEVEL = "tail", "quantile", "service_level"
MEAN = "mean"  # one of a model's `further_measures`
PROPERTY = "property"  # of a model in the PRISM language
START = "start"  # the time from an arrival until its service starts: infinite if it never does
FORMS = "tail(jobs,20), quantile(sojourn,0.99) or service_level(0.25)"
# Finds such texts inside a formula.
CALL = re.compile(r"(?<![\w.])(?:tail|quantile|service_level(?:\.[^\s(),]+)?)\s*\([^()]*\)")

_OF_A_MEASURE = re.compile(r"(tail|quantile)\(([^,]+),([^,]+)\)")
_SERVICE_LEVEL = re.compile(r"service_level(?:\.(.+)\(|\((?:([^,]+),)?)([^,]+)\)")
_ATTEMPT = re.compile(r"(tail|quantile|service_level)($|[.(])")


@dataclass(frozen=True)
class Asked:
    """A measure by its `text`, which is its key in results: a `kind` of figure `of` some law.

    `of` is a measure, such as "jobs.shop" or "waiting", or a part of the state. For a service
    level it is "start" or "start.NAME". `argument` is the threshold, the level or the time.
    """

    text: str
    kind: str
    of: str = ""
    argument: float = 0.0

    @property
    def law(self) -> str:
        """The name of the distribution that gives this measure, if one does."""
        return self.of if self.kind in (TAIL, QUANTILE, SERVICE_LEVEL) else ""

    def value_in(self, distribution: Any) -> Any:
        """Return this measure, given the `Distribution` that `law` names."""
        method = "within" if self.kind == SERVICE_LEVEL else self.kind
        return getattr(distribution, method)(self.argument)


def without_spaces(text: str) -> str:
    """Return the key that results give a measure typed like this."""
    return "".join(text.split())


def read_measure(text: str) -> Asked | None:
    """Read a tail, a quantile or a service level. Return None for any other text.

    >>> read_measure("quantile(sojourn, 99%)")
    Asked(text='quantile(sojourn,99%)', kind='quantile', of='sojourn', argument=0.99)
    >>> read_measure("service_level.call(20/80)").law
    'start.call'
    """
    key = without_spaces(text)
    if found := _OF_A_MEASURE.fullmatch(key):
        kind, of, number = found.groups()
    elif found := _SERVICE_LEVEL.fullmatch(key):
        group = found[1] or found[2]
        kind, of, number = SERVICE_LEVEL, f"{START}.{group}" if group else START, found[3]
    elif _ATTEMPT.match(key):
        raise ParameterError(f"Cannot read the measure {text!r}. Write it as {FORMS}.")
    else:
        return None
    role = {TAIL: "threshold", QUANTILE: "level", SERVICE_LEVEL: "time"}[kind]
    argument = read_number(f"The {role} of {key}", number)
    if kind == QUANTILE and not 0 < argument < 1:
        raise ParameterError(
            f"The level of {key} must lie between 0 and 1, as 0.99 or 99% does, not {number}."
        )
    return Asked(key, kind, of, argument)
