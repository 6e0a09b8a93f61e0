"""A program as the records that the step follows."""

import itertools
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import NamedTuple

from markovembed.files.formats.prism.reading.program import Move, Program
from markovembed.files.formats.prism.reading.syntax import (
    DOUBLE,
    Command,
    Node,
    Reward,
    Update,
    joined,
    literal,
)
from markovembed.files.formats.prism.running import step as op
from markovembed.files.formats.prism.running.code import FAR, Code, ranges_of

_FEWEST_SWITCHED = 8
_MOST_COPIES = 50  # of each option, on average, among the cases of a switch
_MOST_GROUPS = 256  # beyond that, one switch over all the moves is likely to be quicker
END = 0


class Column(NamedTuple):
    """One of the step's measures: a sum of rewards, or whether any of the guards holds.

    With `every_move` it counts the moves instead.
    """

    name: str
    items: Sequence[Reward] = ()
    is_label: bool = False
    every_move: bool = False

    @property
    def is_count(self) -> bool:
        return self.every_move or any(item.action is not None for item in self.items)


class _Option(NamedTuple):
    """An amount that is 0 unless its guard holds, and the record to go to if it is drawn."""

    guard: Node
    amount: Node
    record: int = END


class Group(NamedTuple):
    """The records from `first` up to `stop`, and all the variables that they read."""

    first: int
    stop: int
    reads: frozenset[int]


def _variables_in(nodes: Iterable[Node]) -> frozenset[int]:
    return frozenset(index for node in nodes for index in node.leaves("variable"))


def _read_by(move: Move) -> frozenset[int]:
    nodes = []
    for command in itertools.chain(*move.parts):
        nodes.append(command.guard)
        for update in command.updates:
            nodes += [update.weight, *(each.value for each in update.assignments)]
    return _variables_in(nodes)


def _guarded(guard: Node, amount: Node) -> Node:
    return Node("?", guard.place, guard, amount, literal(0, guard.place), type=DOUBLE)


def _is_one(node: Node) -> bool:
    return node.op == "literal" and node.value == 1


class Tables:
    """Writes records. Each is written after those that it leads to, so its places are known."""

    def __init__(self, program: Program, columns: Sequence[Column], code: Code) -> None:
        self._program, self._columns, self._code = program, columns, code
        self._after_action: dict[str, int] = {}

    def write(self) -> list[Group]:
        """Write all that a step does. It starts with the first group, the rewards of the state.

        The other groups hold each move once more, with those that read the same variables.
        """
        moves = [self._move(move) for move in self._program.moves]
        kind = op.RACE if self._program.continuous else op.CHOOSE
        draw = partial(self._record, kind, END, 0)
        every_move = self._switched(moves, draw)
        groups = [Group(self._earn(None, every_move), every_move, self._read_to_earn(None))]
        read_to_earn = {action: self._read_to_earn(action) for action in self._after_action}
        by_reads: defaultdict[frozenset[int], list[_Option]] = defaultdict(list)
        for move, option in zip(self._program.moves, moves):
            by_reads[_read_by(move) | read_to_earn[move.action]].append(option)
        if not 1 < len(by_reads) <= _MOST_GROUPS:
            return [*groups, Group(every_move, END, frozenset().union(*by_reads))]
        return groups + [
            Group(self._switched(own, draw), END, reads) for reads, own in by_reads.items()
        ]

    def _read_to_earn(self, action: str | None) -> frozenset[int]:
        items = (item for column in self._columns for item in column.items if item.action == action)
        return _variables_in(node for item in items for node in (item.guard, item.amount))

    def _record(
        self, kind: int, following: int, subject: int, options: list[_Option], remark: str = ""
    ) -> int:
        pairs = [n for each in options for n in (self._code.place_of(each.amount), each.record)]
        head: float = kind
        if remark:
            head = remarked = op.Remarked(kind)
            remarked.remark = remark
        return self._code.append(head, following, subject, len(options), *pairs)

    def _switched(self, options: list[_Option], record: Callable[[list[_Option]], int]) -> int:
        """Write a record, or one for each value of a variable that rules out most options."""
        ranges: defaultdict[int, dict[int, range]] = defaultdict(dict)
        for index, option in enumerate(options if len(options) >= _FEWEST_SWITCHED else ()):
            for variable, (low, high) in ranges_of(option.guard).items():
                if -FAR < low <= high < FAR:
                    ranges[variable][index] = range(int(low), int(high) + 1)
        best, fewest = None, len(options) / 2
        for variable, own in ranges.items():
            values = range(min(r.start for r in own.values()), max(r.stop for r in own.values()))
            copies = sum(map(len, own.values())) + len(values) * (len(options) - len(own))
            if copies / len(values) < fewest and copies + len(values) < _MOST_COPIES * len(options):
                best, fewest = (variable, values), copies / len(values)
        if best is None:
            return record(options)
        variable, values = best
        always = [option for index, option in enumerate(options) if index not in ranges[variable]]
        cases: defaultdict[int, list[_Option]] = defaultdict(list)
        for index, own_values in ranges[variable].items():
            for value in own_values:
                cases[value].append(options[index])
        otherwise = record(always)
        records = [record(cases[v] + always) if v in cases else otherwise for v in values]
        pairs = [number for pair in zip(values, records) for number in pair]
        return self._code.append(op.SWITCH, otherwise, variable, len(values), *pairs)

    def _earn(self, action: str | None, following: int) -> int:
        """Write the rewards of an action, or those of the state."""
        for index, column in enumerate(self._columns):
            own = [item for item in column.items if item.action == action]
            options = [_Option(item.guard, _guarded(item.guard, item.amount)) for item in own]
            if column.every_move and action is not None:
                one = literal(1, self._program.variables[0].place)
                options = [_Option(one, one)]
            if options:
                kind = op.MARK if column.is_label else op.EARN
                following = self._switched(options, partial(self._record, kind, following, index))
        return following

    def _weight(self, command: Command) -> Node:
        """Rates add up. In discrete time every command that is enabled is as likely as another."""
        if self._program.continuous:
            return joined("+", [update.weight for update in command.updates])
        return literal(1, command.place)

    def _move(self, move: Move) -> _Option:
        if move.action not in self._after_action:
            self._after_action[move.action] = self._earn(move.action, END)
        record, factors = self._after_action[move.action], []
        for part in move.parts:
            options = [
                _Option(c.guard, _guarded(c.guard, self._weight(c)), self._command(c, record))
                for c in part
            ]
            if len(part) == 1:
                record, factor = options[0].record, self._weight(part[0])
            else:
                remark = f"the commands [{move.action}] at {part[0].place}"
                record = self._switched(
                    options, partial(self._record, op.CHOOSE, END, 1, remark=remark)
                )
                factor = joined("+", [option.amount for option in options])
            factors.append(factor)
        guard = joined(
            "&", [joined("|", [command.guard for command in part]) for part in move.parts]
        )
        weight = joined("*", [factor for factor in factors if not _is_one(factor)] or factors[:1])
        return _Option(guard, _guarded(guard, weight), record)

    def _command(self, command: Command, following: int) -> int:
        options = [
            _Option(command.guard, update.weight, self._update(update, following))
            for update in command.updates
        ]
        if len(options) == 1 and (self._program.continuous or _is_one(options[0].amount)):
            return options[0].record
        kind = op.CHOOSE if self._program.continuous else op.TOSS
        return self._record(kind, END, 1, options, f"the command at {command.place}")

    def _update(self, update: Update, following: int) -> int:
        for variable, value in update.assignments:
            name = self._program.variables[variable.value].name
            remark = f"the update at {variable.place} sets {name}"
            options = [_Option(value, value)]
            following = self._record(op.SET, following, variable.value, options, remark)
        return following
