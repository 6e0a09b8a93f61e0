"""A weighted sum of measures, asked for by a text such as `2*jobs.a+jobs.b`."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from markovembed.errors import ParameterError
from markovembed.modeling.asked import Asked, without_spaces

SUM = "sum"


@dataclass(frozen=True)
class WeightedSum(Asked):
    """`argument`, plus each of some measures times its weight. It is a derived measure."""

    terms: tuple[tuple[str, float], ...] = ()

    def __call__(self, m: Mapping[str, Any], x: Any = None) -> Any:
        return sum((weight * m[name] for name, weight in self.terms), self.argument)


class _Linear(dict[str, float]):
    """Weights by name, with the constant under "". Arithmetic that is not linear fails."""

    def __add__(self, other: Any) -> "_Linear":
        other = other if isinstance(other, _Linear) else {"": other}
        return _Linear({k: self.get(k, 0.0) + other.get(k, 0.0) for k in {**self, **other}})

    def __mul__(self, factor: Any) -> "_Linear":
        return _Linear({name: weight * float(factor) for name, weight in self.items()})

    def __truediv__(self, divisor: Any) -> "_Linear":
        return self * (1 / float(divisor))

    def __neg__(self) -> "_Linear":
        return self * -1

    def __pos__(self) -> "_Linear":
        return self

    def __sub__(self, other: Any) -> "_Linear":
        return self + -other

    def __rsub__(self, other: Any) -> "_Linear":
        return -self + other

    __radd__, __rmul__ = __add__, __mul__


def read_sum(text: str, measures: Iterable[str]) -> WeightedSum | None:
    """Read a weighted sum of some measures. Return None if the text is no arithmetic.

    >>> read_sum("2 * (jobs.a - jobs.b) + jobs.b / 2", ["jobs.a", "jobs.b"]).terms
    (('jobs.a', 2.0), ('jobs.b', -1.5))
    """
    key = without_spaces(text)
    if not {*key} & {*"+-*/"}:
        return None
    from markovembed.support.formulas import Formula

    names = {without_spaces(name): name for name in measures}
    try:
        formula = Formula(key, names, ())
    except ParameterError as error:
        if not {*key} & {*"+*"}:  # a misspelt name may hold a hyphen
            return None
        raise ParameterError(f"In {key}: {error}".replace(" or parameter", "")) from None
    try:
        weights = formula({short: _Linear({name: 1.0}) for short, name in names.items()}, {})
    except (TypeError, ValueError, ArithmeticError):
        weights = None
    if not isinstance(weights, _Linear) or not all(map(math.isfinite, weights.values())):
        raise ParameterError(
            f"The measure {key} must be a sum of measures times finite numbers, as "
            "2*jobs.a+jobs.b is."
        )
    constant = weights.pop("", 0.0)
    return WeightedSum(key, SUM, argument=constant, terms=tuple(weights.items()))
