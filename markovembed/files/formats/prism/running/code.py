"""Expressions as code for the step, and what a guard says about the range of a variable."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from markovembed.errors import TooLargeError
from markovembed.files.formats.prism.reading.syntax import BOOL, INT, MAX_TERMS, Node, literal
from markovembed.files.formats.prism.running import step as op

Ranges = dict[int, tuple[float, float]]

MAX_NUMBERS = 10 * MAX_TERMS
FAR = 2.0**52  # beyond any variable less any parameter
_FOLDED = {"+": op.ADD, "*": op.MULTIPLY, "/": op.DIVIDE, "min": op.MIN, "max": op.MAX}
_FOLDED |= {"mod": op.MODULO, "=": op.EQUAL, "<": op.LESS, "<=": op.AT_MOST}
_OPPOSITE = {"=": "!=", "!=": "=", "<": ">=", ">=": "<", ">": "<=", "<=": ">"}
_MIRRORED = {"=": "=", "<": ">", ">": "<", "<=": ">=", ">=": "<="}
_LEAVES = ("literal", "variable", "parameter")


class Test(NamedTuple):
    """The condition low ≤ variable - parameter ≤ high, in which there may be no parameter."""

    variable: int
    parameter: str | None
    low: float
    high: float


def as_test(node: Node, negated: bool = False) -> Test | None:
    """Return a condition as a test, if it has that form."""
    if node.op == "!":
        return as_test(node.operands[0], not negated)
    if node.op == "variable":
        return Test(node.value, None, int(not negated), int(not negated))
    sign = _OPPOSITE.get(node.op) if negated else node.op
    if sign not in _MIRRORED:
        return None
    left, right = node.operands
    if left.op != "variable":
        left, right, sign = right, left, _MIRRORED[sign]
    terms = right.parts("+")
    others = [term for term in terms if term.op != "literal"]
    is_simple = not others or (others[0].op, others[0].type, len(others)) == ("parameter", INT, 1)
    if left.op != "variable" or right.type not in (INT, BOOL) or not is_simple:
        return None
    level = sum(term.value for term in terms if term.op == "literal")
    low = {"=": level, ">=": level, ">": level + 1}.get(sign, -FAR)
    high = {"=": level, "<=": level, "<": level - 1}.get(sign, FAR)
    return Test(left.value, others[0].value if others else None, low, high)


def ranges_of(condition: Node) -> Ranges:
    """Return ranges in which some variables must lie for a condition to hold."""
    if condition.op not in ("&", "|"):
        test = as_test(condition)
        return {test.variable: (test.low, test.high)} if test and not test.parameter else {}
    found = ranges_of(condition.operands[0])
    for own in map(ranges_of, condition.operands[1:]):
        if condition.op == "|":
            shared = found.keys() & own.keys()
            found = {v: (min(found[v][0], own[v][0]), max(found[v][1], own[v][1])) for v in shared}
        else:
            for variable, (low, high) in own.items():
                least, most = found.get(variable, (-math.inf, math.inf))
                found[variable] = max(low, least), min(high, most)
    return found


class Code:
    """The growing list of numbers that the step reads from `origin` on.

    `reals` has the place of each real or Boolean parameter, and `integers` the others in order.
    """

    def __init__(self, origin: int, reals: Mapping[str, int], integers: Sequence[str]) -> None:
        self.numbers: list[float] = []
        self.read: set[str] = set()  # the integer parameters that some code reads
        self._origin, self._reals = origin, reals
        self._integers = {name: index for index, name in enumerate(integers)}
        self._places: dict[Node, int] = {}
        self._literals: dict[float, int] = {}
        self._unplaced: list[tuple[int, float]] = []
        self._stacked = 0

    @property
    def end(self) -> int:
        return self._origin + len(self.numbers)

    def append(self, *numbers: float) -> int:
        """Add numbers, and return the place of the first."""
        self.numbers += [
            number if isinstance(number, float) else 1.0 * number for number in numbers
        ]
        if len(self.numbers) > MAX_NUMBERS:
            raise TooLargeError(f"The model's commands need more than {MAX_NUMBERS:,} numbers.")
        return self.end - len(numbers)

    def place_of(self, node: Node) -> int:
        """Return where the code of an expression is, and write it if there is none yet."""
        if node not in self._places:
            self._places[node] = self.end
            otherwise = node.operands[2] if node.op == "?" else None
            if otherwise and otherwise.op == "literal" and otherwise.value == 0:
                self._unless(node.operands[0])  # its jumps lead to 0, which gives 0
                self._write(node.operands[1])
            else:
                self._write(node)
            self.append(op.RETURN)
            while self._unplaced:
                slot, number = self._unplaced.pop()
                if number not in self._literals:
                    self._literals[number] = self.append(number)
                self.numbers[slot] = 1.0 * self._literals[number]
        return self._places[node]

    def _integer(self, name: str) -> int:
        self.read.add(name)
        return self._integers[name]

    def _jump(self, *instruction: float) -> int:
        """Write an instruction that ends with a place, and return the slot of that place."""
        self.append(*instruction, 0)
        return len(self.numbers) - 1

    def _land(self, slots: list[int]) -> None:
        for slot in slots:
            self.numbers[slot] = 1.0 * self.end

    def _unless(self, condition: Node) -> list[int]:
        """Write code that jumps if a condition fails, and return the slots of those jumps."""
        if condition.op == "&":
            return [slot for part in condition.operands for slot in self._unless(part)]
        if condition.op == "literal" and condition.value:
            return []
        if condition.op == "|":
            passed = []
            for part in condition.operands[:-1]:
                failed = self._unless(part)
                passed.append(self._jump(op.JUMP, 0))
                self._land(failed)
            failed = self._unless(condition.operands[-1])
            self._land(passed)
            return failed
        if test := as_test(condition):
            integer = self._integer(test.parameter) if test.parameter else -1
            return [self._jump(op.TEST, test.variable, integer, test.low, test.high)]
        is_negated = condition.op == "!"
        self._write(condition.operands[0] if is_negated else condition)
        return [self._jump(op.JUMP_IF if is_negated else op.JUMP_UNLESS, 0)]

    def _write(self, node: Node) -> None:
        """Write code that leaves an expression's value."""
        place, operands = node.place, node.operands
        if node.op in _LEAVES:
            self._apply(op.LOAD, node)
        elif node.op in ("?", "&", "|"):
            truths = (node, literal(True, place), literal(False, place))
            condition, then, otherwise = operands if node.op == "?" else truths
            failed = self._unless(condition)
            self._write(then)
            done = self._jump(op.JUMP, 0)
            self._land(failed)
            self._write(otherwise)
            self._land([done])
        elif node.op in _FOLDED:
            self._fold(_FOLDED[node.op], *operands)
        elif node.op in (">", ">="):
            self._fold(_FOLDED[_MIRRORED[node.op]], *reversed(operands))
        elif node.op == "pow":
            self._fold(op.WHOLE_POWER if operands[1].type == INT else op.POWER, *operands)
        elif node.op == "log":
            self._fold(op.DIVIDE, *(Node("ln", place, operand) for operand in operands))
        else:
            self._write_simple(node)

    def _write_simple(self, node: Node) -> None:
        """Write an operator that takes a few instructions after its operands."""
        zero, minus_one = literal(0, node.place), literal(-1, node.place)
        self._fold(op.EQUAL, *node.operands)
        if node.op in ("!", "!="):
            self._apply(op.EQUAL, zero)
        if node.op == "round":
            self._apply(op.ADD, literal(0.5, node.place))
        if node.op in ("negative", "ceil"):
            self._apply(op.MULTIPLY, minus_one)
        if node.op in ("floor", "ceil", "round", "ln"):
            self.append(op.LOG if node.op == "ln" else op.FLOOR, 0, 0)
        if node.op == "ceil":
            self._apply(op.MULTIPLY, minus_one)

    def _fold(self, operation: int, first: Node, *others: Node) -> None:
        # With the larger operand first, the stack grows only with the logarithm of the size.
        if len(others) == 1 and others[0].size > first.size:
            self._write(others[0])
            self._apply(operation, first, is_left=True)
            return
        self._write(first)
        for other in others:
            if operation == op.ADD and other.op == "negative":
                self._apply(op.SUBTRACT, other.operands[0])
            else:
                self._apply(operation, other)

    def _apply(self, operation: int, operand: Node, is_left: bool = False) -> None:
        """Write an operation on the value so far and one more operand."""
        if is_left or operand.op not in _LEAVES:
            self._stacked += 1
            if self._stacked > op.STACK_SIZE:
                raise TooLargeError(
                    f"{operand.place}: this needs over {op.STACK_SIZE} partial results at once."
                )
            self.append(op.PUSH, 0, 0)
            self._write(operand)
            self._stacked -= 1
            self.append(operation, op.STACK, not is_left)
        elif operand.op == "literal":
            self._unplaced.append((self._jump(operation, op.REAL), float(operand.value)))
        elif operand.op == "variable":
            self.append(operation, op.VARIABLE, operand.value)
        elif operand.value in self._integers:
            self.append(operation, op.INTEGER, self._integer(operand.value))
        else:
            self.append(operation, op.REAL, self._reals[operand.value])
