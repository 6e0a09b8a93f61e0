"""All that some moves can do in a state, from one pass over the tables that the step follows.

The outcomes are written in a pool of numbers, each as (weight, count, and then `count` pairs
(subject, number)), up to a weight of -1. A subject below the state's width is a variable to set,
and any other a reward to earn.

This runs as plain Python and under Numba, with the same numbers. It explains nothing: whatever is
irregular is REFUSED, and the step, which is the model's meaning, then takes that state.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from markovembed.files.formats.prism.running import step as op
from markovembed.modeling.walk_compiled import MOST_PATHS
from markovembed.support.dual import value_of
from markovembed.support.functions import rebind

REFUSED, POOL_FULL, TOO_MANY = -1, -2, -3  # reasons to stop
_LEAST_WEIGHT = 1e-200  # the chance of a lighter outcome might round to 0
_LARGEST_LOGARITHM = 709.0

_applied = rebind(op.applied, lambda f: float if f is value_of else f)  # with no dual numbers


class Reader(NamedTuple):
    """The tables, the state and the design in which to read them, and room to work."""

    code: Any
    words: Any  # the same numbers, as integers
    ends: int  # the place of the variables' ranges
    state: Any
    integers: Any
    stack: Any
    effects: Any  # the pairs of the outcome so far
    waiting: Any  # options still to follow: the weight, the record and the length of the effects


def _has_no_value(operation: int, left: float, right: float) -> bool:
    """Tell whether Python might raise an error, where compiled code would give inf or NaN."""
    if operation < op.POWER:
        return right == 0 and operation in (op.DIVIDE, op.MODULO)
    if left == 0:
        return right < 0
    return (left < 0 and right % 1 != 0) or not right * math.log(abs(left)) < _LARGEST_LOGARITHM


def _value(place: int, reader: Reader) -> float:
    """Run the code at a place. The result is NaN if any part of it is not finite."""
    code, words, _, state, integers, stack, _, _ = reader
    value, depth = 0.0, 0
    while place:
        operation = words[place]
        if operation == op.TEST:
            level = state[words[place + 1]]
            if words[place + 2] >= 0:
                level -= integers[words[place + 2]]
            place = place + 6 if words[place + 3] <= level <= words[place + 4] else words[place + 5]
            continue
        if operation == op.RETURN:
            return value
        source, argument = words[place + 1], words[place + 2]
        place += 3
        if operation == op.PUSH:
            stack[depth] = value
            depth += 1
        elif operation == op.FLOOR:
            value = float(np.floor(value))
        elif operation == op.LOG:
            value = math.log(value) if value > 0 else math.nan
        elif operation < op.LOAD:
            if operation == op.JUMP or (value != 0) == (operation == op.JUMP_IF):
                place = argument
        else:
            if source == op.REAL:
                operand = code[argument]
            elif source == op.VARIABLE:
                operand = 1.0 * state[argument]
            elif source == op.INTEGER:
                operand = 1.0 * integers[argument]
            else:
                depth -= 1
                operand = stack[depth]
                if argument:
                    value, operand = operand, value
            if operation >= op.DIVIDE and _has_no_value(operation, value, operand):
                return math.nan
            value = operand if operation == op.LOAD else _applied(operation, value, operand)
        if not math.isfinite(value):
            return math.nan
    return 0.0


def write_outcomes(record: int, stop: int, reader: Reader, pool: Any, end: int) -> int:
    """Write the outcomes of the records up to `stop`. Return where the -1 is, or a reason."""
    code, words, ends, state, _, _, effects, waiting = reader
    weight, made, height, written = 1.0, 0, 0, 0
    while True:
        if record == stop:
            if weight < _LEAST_WEIGHT:
                return REFUSED
            if end + 2 + made < len(pool):  # else count on, lest the pool grow in vain
                pool[end], pool[end + 1] = weight, made // 2
                for k in range(made):
                    pool[end + 2 + k] = effects[k]
            end, written = end + 2 + made, written + 1
            if written > min(len(pool), MOST_PATHS):
                return TOO_MANY if written > MOST_PATHS else POOL_FULL
        else:
            kind, subject, count = words[record], words[record + 2], words[record + 3]
            pairs, record = record + op.HEAD, words[record + 1]
            if kind == op.SWITCH:
                chosen = state[subject] - words[pairs]
                record = words[pairs + 2 * chosen + 1] if 0 <= chosen < count else record
                continue
            total, lowest = 0.0, height
            for index in range(count):
                amount = _value(words[pairs + 2 * index], reader)
                total += amount
                if kind < op.SET and amount != 0:
                    if amount < 0:
                        return REFUSED
                    waiting[height, 0], waiting[height, 1] = amount, words[pairs + 2 * index + 1]
                    waiting[height, 2] = made
                    height += 1
            if not math.isfinite(total):
                return REFUSED
            if kind >= op.SET:
                if kind == op.SET:
                    low, high = code[ends + 2 * subject], code[ends + 2 * subject + 1]
                    if not low <= total <= high or total != int(total):
                        return REFUSED
                elif kind == op.MARK:
                    total = 1.0 if total > 0 else 0.0
                effects[made] = subject if kind == op.SET else len(state) + subject
                effects[made + 1] = total
                made += 2
                continue
            if subject:  # a draw within a move; the moves themselves keep their weights
                if total == 0 or (kind == op.TOSS and abs(total - 1) > op.SUM_TOLERANCE):
                    return REFUSED
                for k in range(lowest, height):
                    waiting[k, 0] = weight * (waiting[k, 0] / total)
        if not height:
            if end >= len(pool):
                return POOL_FULL
            pool[end] = -1.0
            return end
        height -= 1
        weight, record, made = waiting[height, 0], int(waiting[height, 1]), int(waiting[height, 2])


INLINED = (_applied, _has_no_value, _value)
