"""The one step of all PRISM models. It follows tables of numbers, so no file becomes code.

The tables lie behind the real parameters, where `x.real(place)` reads them. They hold:

- Code for expressions. An instruction is (operation, source, argument), and works on one number,
  with a short stack behind it. TEST is longer: (TEST, variable, integer parameter or -1, low, high,
  where to go if the variable less the parameter is outside those). Going to 0 gives the value 0.
- Records of what a step does. Each is (kind, next record, subject, count), and then `count` pairs
  (code, record). The codes are added up, or are the weights of a draw among the records.
"""

import math
from collections.abc import Callable
from typing import Any

from markovembed.modeling.draws import InvalidDraw
from markovembed.support.dual import value_of

# Operations. Those from LOAD on have an operand.
TEST, RETURN, JUMP, JUMP_IF, JUMP_UNLESS, PUSH, FLOOR, LOG = range(8)
LOAD, ADD, MULTIPLY, SUBTRACT, DIVIDE, EQUAL, LESS, AT_MOST = range(8, 16)
MIN, MAX, MODULO, POWER, WHOLE_POWER = range(16, 21)
# Sources. From the stack, an argument of 1 makes the popped number the left operand.
VARIABLE, REAL, INTEGER, STACK = range(4)
STACK_SIZE = 6
# Kinds of record. SWITCH goes to the record of its variable's value, of which the first is in
# place of the first code. CHOOSE draws in proportion, and TOSS too, from a total that must be 1.
SWITCH, RACE, CHOOSE, TOSS, SET, EARN, MARK = range(7)
HEAD = 4
SUM_TOLERANCE = 1e-5  # PRISM's own


class Remarked(float):
    """A number in the tables, with words for an error. Compiled code sees only the number."""

    remark: str


def _word(x: Any, place: int) -> int:
    return int(value_of(x.real(place)))


def _value(place: int, s: Any, x: Any) -> Any:
    """Run the code at a place."""
    value = first = second = third = fourth = fifth = sixth = 0.0
    while place:
        operation = value_of(x.real(place))
        if operation == TEST:
            level, integer = s.values[_word(x, place + 1)], value_of(x.real(place + 2))
            if integer >= 0:
                level -= x.integer(int(integer))
            if value_of(x.real(place + 3)) <= level <= value_of(x.real(place + 4)):
                place += 6
            else:
                place = _word(x, place + 5)
            continue
        if operation == RETURN:
            return value
        source, argument = value_of(x.real(place + 1)), _word(x, place + 2)
        place += 3
        if operation < LOAD:
            if operation == PUSH:
                sixth, fifth, fourth = fifth, fourth, third
                third, second, first = second, first, value
            elif operation == FLOOR:
                value = 1.0 * math.floor(value)
            elif operation == LOG:
                value = math.log(value)
            elif operation == JUMP or (value_of(value) != 0) == (operation == JUMP_IF):
                place = argument
            continue
        if source == REAL:
            operand = x.real(argument)
        elif source == VARIABLE:
            operand = 1.0 * s.values[argument]
        elif source == INTEGER:
            operand = 1.0 * x.integer(argument)
        else:
            operand, first, second = first, second, third
            third, fourth, fifth = fourth, fifth, sixth
            if argument:
                value, operand = operand, value
        value = operand if operation == LOAD else applied(operation, value, operand)
    return 0.0


def applied(operation: float, left: Any, right: Any) -> Any:
    if operation == ADD:
        return left + right
    if operation == MULTIPLY:
        return left * right
    if operation == SUBTRACT:
        return left - right
    if operation == DIVIDE:
        return left / right
    if operation == EQUAL:
        return 1.0 if left == right else 0.0
    if operation == AT_MOST:
        return 1.0 if left <= right else 0.0
    if operation == LESS:
        return 1.0 if left < right else 0.0
    if operation == MIN:
        return min(left, right)
    if operation == MAX:
        return max(left, right)
    if operation == MODULO:
        return value_of(left) % value_of(right)
    if operation == WHOLE_POWER:
        return left ** value_of(right)
    return math.pow(left, right)


def _rate(index: int, record: tuple[int, Any], x: Any) -> Any:
    return _value(_word(x, record[0] + HEAD + 2 * index), record[1], x)


def _share(index: int, record: tuple[int, Any, Any], x: Any) -> Any:
    return _value(_word(x, record[0] + HEAD + 2 * index), record[1], x) / record[2]


def _race(record: int, count: int, s: Any, x: Any, draw: Any) -> int:
    return draw.race_by(_rate, count, (record, s), x)


def _no_race(record: int, count: int, s: Any, x: Any, draw: Any) -> int:
    return -1


def _remark(x: Any, record: int) -> str:
    return getattr(x.real(record), "remark", "a command")


def _outside(x: Any, record: int, value: Any, ends: int) -> str:
    span = f"[{_word(x, ends)}..{_word(x, ends + 1)}]"
    return f"{_remark(x, record)} to {float(value_of(value)):g}, outside {span}"


def _unbalanced(x: Any, record: int, total: Any) -> str:
    return f"the weights of {_remark(x, record)} sum to {float(value_of(total)):.9g}"


def table_step(reals: int, continuous: bool) -> Callable[..., None]:
    """Return the step for tables that follow so many real parameters.

    They begin with the first record, and then the lowest and highest value of each variable.
    """
    race = _race if continuous else _no_race

    def step(s: Any, x: Any, draw: Any, out: Any) -> None:
        after = s.values.copy()  # every update reads the state as it was
        record = _word(x, reals)
        while record:
            kind, following = _word(x, record), _word(x, record + 1)
            subject, count = _word(x, record + 2), _word(x, record + 3)
            chosen, total = -1, 0.0
            if kind == SWITCH:
                chosen = s.values[subject] - _word(x, record + HEAD)
            elif kind == RACE:
                chosen = race(record, count, s, x, draw)
            else:
                for index in range(count):
                    total = total + _value(_word(x, record + HEAD + 2 * index), s, x)
            if kind == SET:
                ends, level = reals + 1 + 2 * subject, int(value_of(total))
                if level != value_of(total) or not _word(x, ends) <= level <= _word(x, ends + 1):
                    raise InvalidDraw(_outside(x, record, total, ends))
                after[subject] = level
            elif kind == EARN:
                out.add(subject, total)
            elif kind == MARK:
                out.add(subject, 1.0 if value_of(total) > 0 else 0.0)
            elif kind == TOSS or (kind == CHOOSE and (subject or value_of(total) != 0)):
                is_off = kind == TOSS and abs(value_of(total) - 1) > SUM_TOLERANCE
                if is_off or not value_of(total) > 0:
                    raise InvalidDraw(_unbalanced(x, record, total))
                chosen = draw.categorical_by(_share, count, (record, s, total), x)
            record = _word(x, record + HEAD + 2 * chosen + 1) if 0 <= chosen < count else following
        for index in range(len(after)):
            s.values[index] = after[index]

    return step
