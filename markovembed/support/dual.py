"""Dual numbers: values that carry their derivatives through ordinary arithmetic."""

import math
import operator
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import numpy as np
from numpy.typing import NDArray


class NotDifferentiable(Exception):
    """An operation would lose, or has no, derivative in the directions that `partials` marks."""

    def __init__(self, reason: str, partials: NDArray[np.float64]) -> None:
        super().__init__(reason)
        self.directions = np.flatnonzero(partials).tolist()


def refuse_if_lost(error: Exception) -> None:
    """Raise NotDifferentiable if an error comes from an operation that dual numbers lack."""
    if isinstance(error, TypeError | AttributeError):
        operand = getattr(error.__cause__ or error, "obj", None)
        partials = operand.partials if isinstance(operand, Dual) else np.zeros(0)
        refusal = NotDifferentiable(
            "it goes through an operation with no known derivative", partials
        )
        raise refusal.with_traceback(error.__traceback__) from None


def _comparison(compare: Callable[[Any, Any], bool]) -> Callable[["Dual", Any], bool]:
    return lambda self, other: compare(*self._compared(other))


def _staircase(rounding: Callable[[float], int], jump: float = 0.0) -> Callable[["Dual"], int]:
    def method(self: "Dual") -> int:
        if self.value % 1 == jump and self.partials.any():
            raise NotDifferentiable("rounding jumps at this very value", self.partials)
        return rounding(self.value)

    return method


class Dual:
    """A value and its partial derivatives.

    >>> p = Dual(0.5, np.array([1.0]))
    >>> (1 / p).partials.tolist()
    [-4.0]
    """

    __slots__ = ("partials", "value")

    def __init__(self, value: Any, partials: NDArray[np.float64]) -> None:
        self.value = value
        self.partials = partials

    def __repr__(self) -> str:
        return repr(self.value)

    def __add__(self, other: Any) -> Any:
        if isinstance(other, Dual):
            return Dual(self.value + other.value, self.partials + other.partials)
        if isinstance(other, np.ndarray):
            return NotImplemented
        return Dual(self.value + other, self.partials)

    __radd__ = __add__

    def __neg__(self) -> "Dual":
        return Dual(-self.value, -self.partials)

    def __pos__(self) -> "Dual":
        return self

    def __sub__(self, other: Any) -> Any:
        return self + -1 * other

    def __rsub__(self, other: Any) -> Any:
        return -self + other

    def __mul__(self, other: Any) -> Any:
        if isinstance(other, Dual):
            partials = self.partials * other.value + other.partials * self.value
            return Dual(self.value * other.value, partials)
        if isinstance(other, np.ndarray):
            return NotImplemented
        return Dual(self.value * other, self.partials * other)

    __rmul__ = __mul__

    def __truediv__(self, other: Any) -> Any:
        if isinstance(other, Dual):
            ratio = self.value / other.value
            return Dual(
                ratio, self.partials / other.value + other.partials * (-ratio / other.value)
            )
        if isinstance(other, np.ndarray):
            return NotImplemented
        return Dual(self.value / other, self.partials / other)

    def __rtruediv__(self, other: Any) -> "Dual":
        ratio = other / self.value
        return Dual(ratio, self.partials * (-ratio / self.value))

    def __pow__(self, exponent: Any) -> "Dual":
        if isinstance(exponent, Dual):
            return (exponent * self.log()).exp()
        if exponent == 0:
            return Dual(1.0, 0 * self.partials)
        if self.value == 0 and exponent < 1:
            if self.partials.any():
                raise NotDifferentiable("a root has an infinite slope at 0", self.partials)
            return Dual(self.value**exponent, self.partials)
        slope = exponent * self.value ** (exponent - 1)
        return Dual(self.value**exponent, self.partials * slope)

    def __rpow__(self, base: Any) -> "Dual":
        power = base**self.value
        return Dual(power, self.partials * (power * math.log(base) if base else 0.0))

    def __abs__(self) -> "Dual":
        return -self if self < 0 else self

    def __bool__(self) -> bool:
        return bool(self != 0)

    def __float__(self) -> float:
        if self.partials.any():
            raise NotDifferentiable("it is turned into a plain float", self.partials)
        return self.value

    def __mod__(self, other: Any) -> Any:
        raise NotDifferentiable("% and // carry no derivative", self.partials)

    def _compared(self, other: Any) -> tuple[Any, Any]:
        """Return two plain numbers that are in the same order as this and the other."""
        plain = value_of(other)
        if self.value == plain and (gap := (self - other).partials).any():
            raise NotDifferentiable("a comparison changes its outcome at this very value", gap)
        return self.value, plain

    __rmod__ = __floordiv__ = __rfloordiv__ = __mod__
    __lt__ = _comparison(operator.lt)
    __le__ = _comparison(operator.le)
    __gt__ = _comparison(operator.gt)
    __ge__ = _comparison(operator.ge)
    __eq__ = _comparison(operator.eq)
    __ne__ = _comparison(operator.ne)
    __int__ = _staircase(int)
    __floor__ = _staircase(math.floor)
    __ceil__ = _staircase(math.ceil)
    __round__ = _staircase(round, jump=0.5)

    # NumPy's functions of these names call these methods.
    def exp(self) -> "Dual":
        return Dual(math.exp(self.value), self.partials * math.exp(self.value))

    def expm1(self) -> "Dual":
        return Dual(math.expm1(self.value), self.partials * math.exp(self.value))

    def log(self) -> "Dual":
        return Dual(math.log(self.value), self.partials / self.value)

    def log1p(self) -> "Dual":
        return Dual(math.log1p(self.value), self.partials / (1 + self.value))

    def sqrt(self) -> "Dual":
        return self**0.5

    def sin(self) -> "Dual":
        return Dual(math.sin(self.value), self.partials * math.cos(self.value))

    def cos(self) -> "Dual":
        return Dual(math.cos(self.value), self.partials * -math.sin(self.value))

    def tanh(self) -> "Dual":
        return Dual(math.tanh(self.value), self.partials * (1 - math.tanh(self.value) ** 2))


def value_of(number: Any) -> Any:
    """Return a number without what it carries."""
    return getattr(number, "value", number)


def partials_of(number: Any, count: int) -> NDArray[np.float64]:
    """Return a number's derivatives, which are zero for a plain one."""
    return number.partials if isinstance(number, Dual) else np.zeros(count)


def is_zero(number: Any) -> bool:
    """Tell whether a number is zero, and stays zero to first order."""
    if type(number) is float or type(number) is int:
        return number == 0
    if isinstance(number, Dual):
        return number.value == 0 and not number.partials.any()
    return bool(value_of(number) == 0)


def _carrying(name: str) -> Callable[..., Any]:
    plain = getattr(math, name)

    def function(number: Any, *others: Any) -> Any:
        if isinstance(number, Dual) and not others:
            return getattr(number, name)()
        return plain(number, *others)

    return function


SMOOTH_FUNCTIONS = ("exp", "expm1", "log", "log1p", "sqrt", "sin", "cos", "tanh")
_CARRYING: dict[str, Any] = {name: _carrying(name) for name in SMOOTH_FUNCTIONS} | {
    "pow": operator.pow,
    "fabs": abs,
}
exp = _CARRYING["exp"]
log = _CARRYING["log"]

# What to put in place of `math` and its functions, so that users' code accepts dual numbers.
MATH_FOR_DUALS: dict[int, Any] = {
    id(math): SimpleNamespace(**(vars(math) | _CARRYING)),
    **{id(getattr(math, name)): function for name, function in _CARRYING.items()},
}
