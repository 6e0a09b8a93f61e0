"""Numbers that stay exact through a user's arithmetic: fractions, or formulas in symbols."""

import functools
import math
import operator
from collections.abc import Callable
from fractions import Fraction
from typing import Any

from markovembed.modeling.draws import InvalidDraw

_LARGEST_DENOMINATOR = 10**5
_MOST_DIGITS = 12


class Inexact(InvalidDraw):
    """An operation has no exact result."""


def as_fraction(number: Any) -> Fraction:
    """Return the fraction that a float was meant as: a short decimal, or a ratio such as 1/3.

    >>> as_fraction(0.1), as_fraction(1 / 3)
    (Fraction(1, 10), Fraction(1, 3))
    """
    if isinstance(number, Fraction):
        return number
    number = float(number) if isinstance(number, float) else operator.index(number)
    if isinstance(number, int):
        return Fraction(number)
    return _meant(number)


@functools.lru_cache(1024)  # a step meets the same few constants on every path
def _meant(number: float) -> Fraction:
    decimal = f"{number:.{_MOST_DIGITS}g}"
    if float(decimal) == number:
        return Fraction(decimal)
    ratio = Fraction(number).limit_denominator(_LARGEST_DENOMINATOR)
    if abs(ratio - Fraction(number)) > 4 * math.ulp(number):
        raise Inexact(f"{number!r} is not a simple fraction, so the answer cannot be rational")
    return ratio


def _arithmetic(operation: Callable[[Any, Any], Any], swap: bool = False) -> Any:
    def method(self: "Exact", other: Any) -> Any:
        if hasattr(other, "shape") and other.shape:
            return NotImplemented
        a, b = (self.like(other), self) if swap else (self, self.like(other))
        value = operation(a.value, b.value)
        return Exact(value, None if a.formula is None else operation(a.formula, b.formula))

    return method


def _comparison(compare: Callable[[Any, Any], bool]) -> Any:
    def method(self: "Exact", other: Any) -> bool:
        other = self.like(other)
        if self.value == other.value and self.formula != other.formula:
            raise Inexact("a comparison changes its outcome at this very value of a symbol")
        return compare(self.value, other.value)

    return method


class Exact:
    """A fraction, and the formula of which it is the value, if there are symbols.

    Comparisons use the value, so a formula holds as long as they come out the same.
    """

    __slots__ = ("formula", "value")

    def __init__(self, value: Fraction, formula: Any = None) -> None:
        self.value = value
        self.formula = formula

    def like(self, number: Any) -> "Exact":
        """Return any number as one of this kind."""
        if isinstance(number, Exact):
            return number
        value = as_fraction(number)
        if self.formula is None:
            return Exact(value)
        return Exact(value, self.formula.field(value.numerator) / value.denominator)

    @property
    def result(self) -> Any:
        """The formula, or else the fraction."""
        return self.value if self.formula is None else self.formula

    def __repr__(self) -> str:
        return str(self.value)

    def __neg__(self) -> "Exact":
        return self * -1

    def __abs__(self) -> "Exact":
        return -self if self < 0 else self

    def __bool__(self) -> bool:
        return bool(self != 0)

    def __pow__(self, exponent: Any) -> "Exact":
        if isinstance(exponent, Exact) and exponent.formula is None:
            exponent = exponent.value
        if isinstance(exponent, Exact) or exponent != int(exponent):
            raise Inexact(
                f"the power {exponent} is not a whole number, so it has no rational value"
            )
        power = int(exponent)
        return Exact(self.value**power, None if self.formula is None else self.formula**power)

    def __float__(self) -> float:
        raise Inexact("a parameter goes through a function that has no rational value")

    def __floor__(self) -> int:
        return math.floor(self.value)

    def __ceil__(self) -> int:
        return math.ceil(self.value)

    def __int__(self) -> int:
        return int(self.value)

    __add__ = __radd__ = _arithmetic(operator.add)
    __mul__ = __rmul__ = _arithmetic(operator.mul)
    __sub__, __rsub__ = _arithmetic(operator.sub), _arithmetic(operator.sub, swap=True)
    __truediv__ = _arithmetic(operator.truediv)
    __rtruediv__ = _arithmetic(operator.truediv, swap=True)
    __lt__, __le__ = _comparison(operator.lt), _comparison(operator.le)
    __gt__, __ge__ = _comparison(operator.gt), _comparison(operator.ge)
    __eq__, __ne__ = _comparison(operator.eq), _comparison(operator.ne)
