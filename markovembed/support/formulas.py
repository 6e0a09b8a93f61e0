"""Arithmetic and conditions on measures and parameters, read from text without running it."""

import ast
import functools
import math
import operator
import re
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from markovembed.errors import ParameterError
from markovembed.support.checks import unknown_name

_LONGEST = 2000
_OPERATORS: dict[type, Any] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}
_OF_ONE = {"sqrt": math.sqrt, "exp": math.exp, "log": math.log, "abs": abs}
_OF_SEVERAL = {"min": min, "max": max}
_ALLOWED = "numbers, names, + - * / ^, brackets, sqrt, exp, log, abs, min and max"
_COMPARISONS: dict[type, Any] = {
    ast.Lt: np.less,
    ast.LtE: np.less_equal,
    ast.Gt: np.greater,
    ast.GtE: np.greater_equal,
    ast.Eq: np.equal,
    ast.NotEq: np.not_equal,
}
_ON_ARRAYS: dict[Any, Any] = {
    math.sqrt: np.sqrt,
    math.exp: np.exp,
    math.log: np.log,
    min: lambda *parts: functools.reduce(np.minimum, parts),
    max: lambda *parts: functools.reduce(np.maximum, parts),
}


class Formula:
    """A function `(m, x)` given as text. A measure hides a parameter of the same name.

    >>> cost = Formula("sojourn + 4 * job.service", ["sojourn"], ["job.service"])
    >>> cost({"sojourn": 2.0}, {"job.service": 1.5})
    8.0
    """

    def __init__(self, text: str, measures: Collection[str], parameters: Collection[str]) -> None:
        self.text = text.strip()
        self.measures: set[str] = set()
        self._known = {**dict.fromkeys(parameters, False), **dict.fromkeys(measures, True)}
        self._names = sorted(self._known, key=len, reverse=True)
        if len(text) > _LONGEST:
            raise ParameterError(f"A formula may have {_LONGEST:,} characters, not {len(text):,}.")
        # Names need not be identifiers, so each is replaced by one before Python parses the text.
        pattern = rf"(?<![\w.])(?:{'|'.join(map(re.escape, self._names))})(?![\w.(])"
        source = re.sub(pattern, lambda name: f"__{self._names.index(name[0])}", self.text)
        try:
            self._tree = self._read(ast.parse(source.replace("^", "**"), mode="eval").body)
        except ParameterError:
            raise
        except (SyntaxError, ValueError, OverflowError, RecursionError, MemoryError):
            raise self._unreadable() from None

    def __call__(self, m: Mapping[str, Any], x: Mapping[str, Any]) -> Any:
        return _evaluate(self._tree, m, x)

    def _unreadable(self) -> ParameterError:
        return ParameterError(f"Cannot read {self.text!r}. A formula may hold {_ALLOWED}.")

    def _read(self, node: ast.expr) -> tuple:
        match node:
            case ast.Constant(value=int() | float() as number) if not isinstance(number, bool):
                return "number", float(number)
            case ast.Name(id=word) if re.fullmatch(r"__\d+", word) and word not in self.text:
                name = self._names[int(word[2:])]
                if self._known[name]:
                    self.measures.add(name)
                return "measure" if self._known[name] else "parameter", name
            case ast.Name() | ast.Attribute():
                raise ParameterError(
                    unknown_name("measure or parameter", ast.unparse(node), reversed(self._known))
                )
            case ast.BinOp(left, op, right) if type(op) in _OPERATORS:
                return _OPERATORS[type(op)], self._read(left), self._read(right)
            case ast.UnaryOp(op, operand) if type(op) in _OPERATORS:
                return _OPERATORS[type(op)], self._read(operand)
            case ast.Call(ast.Name(id=word), [argument], []) if word in _OF_ONE:
                return _OF_ONE[word], self._read(argument)
            case ast.Call(ast.Name(id=word), [_, _, *_] as arguments, []) if word in _OF_SEVERAL:
                return _OF_SEVERAL[word], *map(self._read, arguments)
        raise self._unreadable()


class Condition(Formula):
    """Comparisons of formulas, joined by and, or and not. It takes arrays, and gives one.

    >>> full = Condition("jobs >= 2 * K and not up == 1", ["jobs", "up"], ["K"])
    >>> full({"jobs": np.array([3, 4, 4]), "up": np.array([0, 0, 1])}, {"K": 2})
    array([False,  True, False])
    """

    def __init__(self, text: str, measures: Collection[str], parameters: Collection[str]) -> None:
        self.parameters: set[str] = set()
        self._is_in_comparison = False
        super().__init__(text, measures, parameters)

    def margins(self, m: Mapping[str, Any], x: Mapping[str, Any]) -> list[Any]:
        """Return a number for each alternative, which rises as that comes nearer to holding.

        >>> Condition("a >= 5 or not b > 1", ["a", "b"], []).margins({"a": 2, "b": 3}, {})
        [-3.0, -2.0]
        """
        return _margins(self._tree, 1, m, x)

    def _unreadable(self) -> ParameterError:
        return ParameterError(
            f'Cannot read the condition {self.text!r}. Write comparisons such as "jobs >= 20" or '
            f'"up == 0", joined by and, or and not. Each side may hold {_ALLOWED}.'
        )

    def _read(self, node: ast.expr) -> tuple:
        if self._is_in_comparison:
            head, *rest = super()._read(node)
            if head == "parameter":
                self.parameters.add(rest[0])
            return _ON_ARRAYS.get(head, head), *rest
        match node:
            case ast.BoolOp(op, parts):
                return _all if isinstance(op, ast.And) else _any, *map(self._read, parts)
            case ast.UnaryOp(ast.Not(), operand):
                return np.logical_not, self._read(operand)
            case ast.Compare(first, ops, others) if all(type(op) in _COMPARISONS for op in ops):
                self._is_in_comparison = True
                sides = [self._read(side) for side in (first, *others)]
                self._is_in_comparison = False
                return _all, *zip((_COMPARISONS[type(op)] for op in ops), sides, sides[1:])
        raise self._unreadable()


def _all(*parts: Any) -> Any:
    return functools.reduce(np.logical_and, parts)


def _any(*parts: Any) -> Any:
    return functools.reduce(np.logical_or, parts)


def _margins(tree: tuple, sign: int, m: Mapping[str, Any], x: Mapping[str, Any]) -> list[Any]:
    head, *rest = tree
    if head is np.logical_not:
        return _margins(rest[0], -sign, m, x)
    if head in (_all, _any):
        parts = [_margins(part, sign, m, x) for part in rest]
        if len(parts) == 1 or (head is _any) == (sign > 0):
            return [margin for part in parts for margin in part]
        # A comparison that already holds makes up for no other.
        return [sum(np.minimum(functools.reduce(np.maximum, part), 1) for part in parts)]
    gap = _evaluate(rest[0], m, x) - _evaluate(rest[1], m, x)
    gap = abs(gap) if head in (np.equal, np.not_equal) else gap
    return [sign * (-gap if head in (np.less, np.less_equal, np.equal) else gap)]


def _evaluate(tree: tuple, m: Mapping[str, Any], x: Mapping[str, Any]) -> Any:
    head, *rest = tree
    if head == "number":
        return rest[0]
    if isinstance(head, str):
        return 1.0 * (m if head == "measure" else x)[rest[0]]  # integer powers never overflow
    return head(*(_evaluate(part, m, x) for part in rest))
