"""The kinds of parameter that a model may declare."""

import math
import numbers
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from markovembed.embedding.coefficients import Coefficients, IntegerLaw
from markovembed.embedding.domain import LARGEST_INTEGER, Domain
from markovembed.errors import ParameterError
from markovembed.support.checks import unknown_name, whole_number
from markovembed.support.numerals import is_unlimited, read_number

UNLIMITED_IN_STEP = 2**40  # what a step sees: above any state, far from overflow
_USUAL_POINTS = 10


class _Unlimited(float):
    """The value of an integer parameter, such as a capacity, that sets no limit.

    It is infinity, and also equals the large integer that a step sees in its place.
    """

    def __eq__(self, other: Any) -> bool:
        return isinstance(other, numbers.Real) and float(other) in (math.inf, UNLIMITED_IN_STEP)

    def __ne__(self, other: Any) -> bool:
        return not self == other

    def __gt__(self, other: Any) -> bool:
        return self != other

    def __le__(self, other: Any) -> bool:
        return self == other

    __hash__ = float.__hash__

    def __reduce__(self) -> str:
        return "UNLIMITED"


UNLIMITED: float = _Unlimited("inf")


@dataclass(frozen=True)
class Real:
    """A real parameter, from `low` to `high` where they are given.

    >>> Real(2.0, low=0).parse("cost", "1/4")
    0.25
    """

    default: float
    low: float | None = None
    high: float | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "default", self.parse("The default", self.default))

    @property
    def span(self) -> tuple[float, float]:
        """The range that is searched where none is given: the bounds, or around the default."""
        if self.low is not None and self.high is not None:
            return self.low, self.high
        low, high = sorted((self.default / 2, self.default * 2)) if self.default else (-1.0, 1.0)
        return (
            low if self.low is None else max(low, self.low),
            high if self.high is None else min(high, self.high),
        )

    def parse(self, name: str, value: Any) -> float:
        """Return the value as a float, or refuse it."""
        number = read_number(name, value)
        too_low = self.low is not None and number < self.low
        if too_low or (self.high is not None and number > self.high):
            raise ParameterError(f"{name} = {number:.15g} is out of range: it is a {self}.")
        return number

    def __str__(self) -> str:
        low = "" if self.low is None else f" from {self.low:g}"
        high = "" if self.high is None else f" up to {self.high:g}"
        return f"real number{low}{high}"


class Probability(Real):
    """A real parameter from 0 to 1.

    >>> Probability(0.5).span
    (0.0, 1.0)
    """

    def __init__(self, default: float) -> None:
        super().__init__(default, 0.0, 1.0)

    def __str__(self) -> str:
        return "probability, from 0 to 1"


class Rate(Real):
    """A real parameter that is not negative.

    >>> Rate(4.0).span
    (2.0, 8.0)
    """

    def __init__(self, default: float) -> None:
        super().__init__(default, 0.0)

    def __str__(self) -> str:
        return "rate, from 0 up"


@dataclass(frozen=True, init=False)
class Integer:
    """An integer parameter. Given a value between two integers, it is redrawn at every step.

    Parameters
    ----------
    low, high
        The ends of the domain. Without `high` there is no upper end.
    default
        The lowest value unless given. `UNLIMITED` also lets users pass that value.
    values
        The domain, where it is not consecutive.
    unlimited
        Whether `UNLIMITED` is a value, although it is not the default.
    skew, spread, stencil, coefficients
        See `Coefficients`. `coefficients` is one of those, or your own function α.

    Examples
    --------
    >>> Integer(values=[1, 2, 4, 8]).law(5).weights
    (0.75, 0.25)
    """

    domain: Domain
    default: float
    unlimited: bool
    coefficients: Coefficients

    def __init__(
        self,
        low: int | None = None,
        high: int | None = None,
        default: float | None = None,
        *,
        values: Iterable[int] | None = None,
        unlimited: bool = False,
        skew: float = 1.0,
        spread: float = 1.0,
        stencil: int = 2,
        coefficients: Coefficients | Callable[[Any], Mapping[int, Any]] | None = None,
    ) -> None:
        if not isinstance(coefficients, Coefficients):
            coefficients = Coefficients(skew, spread, stencil, coefficients)
        domain = _domain(low, high, values)
        object.__setattr__(self, "domain", domain)
        object.__setattr__(self, "coefficients", coefficients)
        object.__setattr__(self, "unlimited", unlimited or default == UNLIMITED)
        start = domain.low if default is None else default
        object.__setattr__(self, "default", self.parse("The default", start))

    @property
    def span(self) -> tuple[int, int]:
        """The range that is searched where none is given: the domain, or its first points."""
        if self.domain.bounded:
            return self.domain.low, self.domain.high
        usual = self.domain.low + _USUAL_POINTS - 1
        past_default = usual if self.default == UNLIMITED else 2 * math.ceil(self.default)
        return self.domain.low, min(max(usual, past_default), LARGEST_INTEGER)

    def parse(self, name: str, value: Any) -> float:
        """Return the value, as an int where it is one, or refuse it."""
        if is_unlimited(value):
            if not self.unlimited:
                raise ParameterError(f"{name} cannot be unlimited: it is an {self}.")
            return UNLIMITED
        number = read_number(name, value)
        if not self.domain.low <= number <= self.domain.high:
            largest = f" (at most {LARGEST_INTEGER:,})" if number > LARGEST_INTEGER else ""
            raise ParameterError(
                f"{name} = {number:.15g} is out of range: it is an {self}{largest}."
            )
        return int(number) if number.is_integer() else number

    def law(self, y: float, side: int = 0) -> IntegerLaw:
        """Return α(y). At an integer, `side` = ±1 gives that side's stencil and slopes."""
        if y == UNLIMITED:
            return IntegerLaw((UNLIMITED_IN_STEP,), (1.0,), (0.0,))
        return self.coefficients.law(self.domain, y, side)

    def with_coefficients(self, coefficients: Coefficients) -> "Integer":
        """Return this parameter with other coefficients."""
        changed = object.__new__(Integer)
        vars(changed).update(vars(self), coefficients=coefficients)
        return changed

    def __str__(self) -> str:
        return f"integer, {self.domain}" + (", or unlimited" if self.unlimited else "")


def _domain(low: int | None, high: int | None, values: Iterable[int] | None) -> Domain:
    def integer(value: Any) -> int:
        return whole_number("A value of an Integer", value, -LARGEST_INTEGER, LARGEST_INTEGER)

    if (values is None) == (low is None) or (values is not None and high is not None):
        raise ParameterError(
            "An Integer takes either its ends, as Integer(1, 10), or values=[...]."
        )
    if values is not None:
        points: Any = tuple(sorted({integer(value) for value in values}))
    else:
        top = LARGEST_INTEGER if high is None or high == UNLIMITED else integer(high)
        points = range(integer(low), top + 1)
    if not points:
        raise ParameterError("An Integer needs at least one value, and low must not exceed high.")
    return Domain(points)


@dataclass(frozen=True)
class Structural:
    """An integer that shapes the state, such as a number of stations. It is never embedded.

    >>> Structural(1, 8, default=3).parse("stations", "4")
    4
    """

    low: int
    high: int
    default: int = None  # type: ignore[assignment]

    def __post_init__(self) -> None:
        start = self.low if self.default is None else self.default
        object.__setattr__(self, "default", self.parse("The default", start))

    @property
    def span(self) -> tuple[int, int]:
        return self.low, self.high

    def parse(self, name: str, value: Any) -> int:
        """Return the value as an int, or refuse it."""
        number = read_number(name, value)
        if not number.is_integer():
            raise ParameterError(
                f"{name} = {number:g} is not whole. It shapes the state, so it cannot be embedded."
            )
        if not self.low <= number <= self.high:
            raise ParameterError(f"{name} = {number:.15g} is out of range: it is a {self}.")
        return int(number)

    def __str__(self) -> str:
        return f"whole number, {self.low} to {self.high}"


@dataclass(frozen=True, init=False)
class Choice:
    """One of several named variants; the first is the default. A step tests `x.name == "late"`.

    >>> Choice("early", "late").parse("timing", "Late")
    'late'
    """

    options: tuple[str, ...]
    default: str

    def __init__(self, *options: str, default: str | None = None) -> None:
        if not options or not all(isinstance(option, str) for option in options):
            raise ParameterError('A Choice takes its options as text: Choice("early", "late").')
        object.__setattr__(self, "options", options)
        object.__setattr__(self, "default", self.parse("the default", default or options[0]))

    def parse(self, name: str, value: Any) -> str:
        """Return the option that the value names, or refuse it."""
        if value in self.options:
            return str(value)
        alike = [option for option in self.options if option.casefold() == str(value).casefold()]
        if len(alike) != 1:
            raise ParameterError(unknown_name(f"value of {name}", value, self.options))
        return alike[0]

    def __str__(self) -> str:
        return " or ".join(self.options)


Parameter = Real | Integer | Structural | Choice
