"""Every path from every state: the enumerated reading of a model, a block of states at a time."""

import itertools
import time
from collections.abc import Callable, Iterator
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from markovembed.embedding.coefficients import IntegerLaw
from markovembed.embedding.domain import LARGEST_INTEGER
from markovembed.errors import GradientError, ModelError, TooLargeError
from markovembed.modeling.draws import UNBOUNDED
from markovembed.modeling.interpreter import Interpreter
from markovembed.modeling.kernels import specialise
from markovembed.modeling.own_rates import (
    EventRewards,
    acts_at_rest,
    count_columns,
    events_of,
    outside_races,
)
from markovembed.modeling.paths import Branches, Paths, Weighing
from markovembed.modeling.point import Point
from markovembed.modeling.state_table import StateTable
from markovembed.modeling.walk_compiled import MOST_PATHS, CompiledWalk, walk_kernel
from markovembed.modeling.workspace import Derivatives, replay_arrays
from markovembed.support.dual import NotDifferentiable, partials_of, value_of
from markovembed.support.functions import accepting_duals, failing_line
from markovembed.support.lazy import cached_property

_SECONDS_PER_STATE = 7e-5  # in Python, with three paths
_PATHS_PER_BLOCK, _PATHS_AFTER_FAILURE, _MOST_PATHS_AUDITED = 2_000, 256, 2_000


class TooManyStates(TooLargeError):
    """A walk found more states than it was allowed."""


class _Block(NamedTuple):
    as_run: Paths
    shown: Paths
    suspect: int | None  # the first row that cannot be right


class Walk:
    """Iterates over the paths from the given states, and from all that those can reach.

    With `spread=False` only the given states are sources. Either way `states` holds the given
    states, which must differ, followed by those found. A block is valid until the next.
    `in_python` is for a short look at states that no run may reach, which is not worth compiling.
    A point with its own rates yields paths at `point.rate`, or with `as_run` at UNBOUNDED.
    """

    def __init__(
        self,
        point: Point,
        states: ArrayLike,
        *,
        derivatives: Derivatives | None = None,
        limits: ArrayLike | None = None,
        max_states: int = LARGEST_INTEGER // 2,
        spread: bool = True,
        in_python: bool = False,
        as_run: bool = False,
    ) -> None:
        self.point = point
        self.derivatives = derivatives or Derivatives()
        self._limits = np.zeros(point.layout.width, dtype=np.int64)
        self._limits[:] = LARGEST_INTEGER if limits is None else limits
        self._max_states, self._in_python = max_states, in_python
        self._kernel = specialise(walk_kernel, point, replay=True, derivatives=self.derivatives)
        self._weighing = Weighing(point, self.derivatives)
        lists = not (in_python or self.derivatives.reals)
        self._listing: Any = point.listing(self._weighing.picks, self._limits) if lists else None
        self._uniformises = point.own_rate is not None and not as_run
        self.event_rewards: EventRewards | None = None  # if set, it is shown every block
        self.prepare: Callable[[Paths], Any] | None = None  # run on threads; it sees no targets
        self._seconds, self._interpreted_states = 0.0, 0  # in Python
        self.restart(states, spread)

    def expecting(self, states: float) -> "Walk":
        """Say that this is the start of a job of about so many states, which may compile now."""
        self._seconds += states * _SECONDS_PER_STATE
        return self

    def restart(self, states: ArrayLike, spread: bool = False) -> "Walk":
        """Forget the states found, and go on from others. It is quicker than a new walk."""
        self.table = StateTable(self.point.layout.width)
        self.table.add(states)
        self._next, self._sources = 0, self._max_states if spread else self.table.size
        return self

    @property
    def states(self) -> NDArray[np.int32]:
        return self.table.states

    def __iter__(self) -> Iterator[Paths]:
        try:
            while self._waiting(self._next):
                blocks = self._next_blocks()
                if self.table.size > self._max_states:
                    raise TooManyStates(f"{self.point} has more than {self._max_states:,} states.")
                for block in blocks:
                    self._check(block)
                    self._next = block.shown.rows.stop
                    yield block.shown
        except NotDifferentiable as error:
            raise gradient_refusal(self.point, self.derivatives, error) from None

    def _next_blocks(self) -> list[_Block]:
        if not (self._listing or self._compiles()):
            return self._interpreted()
        place = (self.table, self._next, self._sources, self._max_states)
        blocks = self._compiled.advance(*place, self._finished)
        if blocks is None:
            return self._interpreted(_PATHS_AFTER_FAILURE, may_give_up=False)
        if self.table.size <= self._max_states:
            if not blocks:
                raise self._too_many_paths(self.states[self._next])
            if not self._listing and self._kernel.is_due_for_audit:
                self._audit(blocks[-1].as_run)
        return blocks

    def _waiting(self, source: int) -> int:
        return min(self.table.size, self._sources) - source

    def _compiles(self, more_seconds: float = 0.0) -> bool:
        if self._in_python:
            return False
        each = max(_SECONDS_PER_STATE, self._seconds / max(self._interpreted_states, 1))
        return self._kernel.compiles(
            self._seconds + more_seconds + self._waiting(self._next) * each
        )

    @cached_property
    def _compiled(self) -> CompiledWalk:
        picks, duals = self._weighing.picks, 1 + len(self.derivatives.reals)
        widths = (duals, picks.columns, len(self.point.model.measures) * duals)
        if self._listing:
            return CompiledWalk(lambda: self._listing, widths, is_shared=False)
        words, reals, path = replay_arrays(self.point, self.derivatives, picks)
        attempt, limits = self._kernel.attempt, self._limits
        return CompiledWalk(
            lambda: partial(attempt, limits, words.copy(), reals, path.copy()), widths
        )

    @cached_property
    def _interpreter(self) -> Interpreter:
        """It gives each option of an integer parameter the weight 1, as the kernel does."""
        point, options = self.point, self._weighing.picks.options
        laws = {n: IntegerLaw(k, (1,) * len(k), (0,) * len(k)) for n, k in options.items()}
        if not self.derivatives.reals:
            return Interpreter(point, laws=laws)
        step = accepting_duals(point.model.step)
        return Interpreter(point, self.derivatives.real_numbers(point), laws, step)

    def _finished(self, branches: Branches) -> _Block:
        """Do all the work on a block that needs no targets, and so can be done side by side."""
        with np.errstate(invalid="ignore", over="ignore"):
            shown = paths = self._weighing(branches)
            if (suspect := _first_suspect(paths)) is None:
                shown = self._uniformised(paths) if self._uniformises else paths
                if self.prepare is not None:
                    self.prepare(shown)
        return _Block(paths, shown, suspect)

    def _uniformised(self, paths: Paths) -> Paths:
        if self._listing and self.point.rate == UNBOUNDED:  # only the unit of the counts changes
            units = np.where(count_columns(self.point), UNBOUNDED, 1)
            return replace(paths, rewards=paths.rewards * units)
        return paths.uniformised(self.point)

    def _audit(self, paths: Paths) -> None:
        """Repeat the block's last state in Python, which must find the same."""
        own = slice(*paths.offsets[-2:])

        def compared(block: Branches, rows: slice) -> list[Any]:
            chances, rewards = (
                block.weights[rows, 0],
                block.amounts[rows, :: block.weights.shape[1]],
            )
            return [block.landing[block.move[rows]], chances, block.picks[rows], rewards]

        def repeat() -> list[Any]:
            return compared(
                self._branches([list(self._rows_from(paths.rows.stop - 1))]), slice(None)
            )

        if own.stop - own.start <= _MOST_PATHS_AUDITED:
            self._kernel.audit(compared(paths.branches, own), repeat)

    def _interpreted(self, size: int = _PATHS_PER_BLOCK, may_give_up: bool = True) -> list[_Block]:
        """Return a block of about `size` paths, or none once compiling is the quicker way."""
        sources: list[list[tuple]] = []
        count, started = 0, time.thread_time()
        with nullcontext() if self._in_python else self._kernel.in_python():
            while self._waiting(source := self._next + len(sources)) and count < size:
                sources.append(rows := [])
                for row in self._rows_from(source):
                    rows.append(row)
                    if len(rows) > MOST_PATHS:
                        raise self._too_many_paths(self.states[source])
                    is_long = may_give_up and len(rows) % size == 0
                    if is_long and self._compiles(spent := time.thread_time() - started):
                        self._seconds += spent
                        return []
                count += len(rows)
        self._seconds += time.thread_time() - started
        self._interpreted_states += len(sources)
        return [self._finished(self._branches(sources))]

    def _rows_from(self, source: int) -> Iterator[tuple]:
        interpreter, limits = self._interpreter, self._limits.tolist()
        least_limit, codes = min(limits), self._weighing.picks.codes
        for target, chance, rewards in interpreter.paths(self.states[source].tolist()):
            cut = 0
            if max(target) > least_limit or min(target) < -least_limit:
                for i, (value, limit) in enumerate(zip(target, limits)):
                    cut |= (abs(value) > limit) << min(i, 62)
                target = interpreter.truncated(target, limits) if cut else target
            yield self.table.number(target), chance, codes(interpreter.read), rewards, cut

    def _branches(self, sources: list[list[tuple]]) -> Branches:
        offsets, move_offsets, landing, move = [0], [0], list[int](), list[int]()
        for rows in sources:
            moves: dict[int, int] = {}
            move += [len(landing) + moves.setdefault(row[0], len(moves)) for row in rows]
            landing += list(moves)
            offsets.append(len(move))
            move_offsets.append(len(landing))
        _, chances, picks, rewards, cut = zip(*itertools.chain.from_iterable(sources))

        def with_slopes(numbers: Any) -> NDArray[np.float64]:
            if duals := len(self.derivatives.reals):
                numbers = [(value_of(n), *partials_of(n, duals)[:duals]) for n in numbers]
            return np.array(numbers, dtype=float).reshape(len(move), -1)

        return Branches(
            self._next,
            np.array(offsets),
            np.array(move_offsets),
            np.array(landing, dtype=np.int32),
            np.array(move, dtype=np.int32),
            with_slopes(chances),
            np.array(picks, dtype=np.uint16),
            with_slopes(list(itertools.chain.from_iterable(rewards))),
            np.array(cut, dtype=np.int64),
        )

    def _check(self, block: _Block) -> None:
        paths, row = block.as_run, block.suspect
        if row is not None:
            state = self.states[paths.first + row]
            list(self._rows_from(paths.first + row))  # Python raises an error that says where
            raise ModelError(
                f"In the state {self.point.layout.describe(state)} of {self.point}, the paths of "
                "the step have the total probability "
                f"{paths.sum_by_source(paths.probability)[row]:.12g}, or an amount that is not "
                "finite. A step must depend only on s, x and draw."
            )
        if self._uniformises and (not self._listing or paths.cut.any()):  # a cut moves at rest
            is_event = events_of(paths)
            if (acts := acts_at_rest(paths, is_event, self.point)).any():
                raise outside_races(self.point, self.states[paths.source[acts][0]])
            if self.event_rewards is not None and not self._listing:
                self.event_rewards.add(paths, is_event)

    def _too_many_paths(self, state: Any) -> TooLargeError:
        return TooLargeError(
            f"The step of {self.point} has more than {MOST_PATHS:,} paths from the state "
            f"{self.point.layout.describe(state)}. Merge draws (one binomial for many bernoullis), "
            "or simulate instead."
        )


def _first_suspect(paths: Paths) -> int | None:
    """Compiled arithmetic yields NaN where Python raises, so look for it."""
    suspect = ~(np.abs(paths.sum_by_source(paths.probability) - 1) < 1e-8)
    for amounts in (paths.rewards, paths.slopes, paths.reward_slopes):
        if amounts.size and not np.isfinite(amounts.sum()):
            flat = amounts.reshape(len(amounts), -1).sum(axis=1)
            suspect |= ~np.isfinite(paths.sum_by_source(flat))
    return int(np.argmax(suspect)) if suspect.any() else None


def gradient_refusal(
    point: Point, derivatives: Derivatives, error: NotDifferentiable
) -> GradientError:
    """Say which parameter has no derivative here, and why."""
    directions = derivatives.directions(point)
    culprits = [directions[k] for k in error.directions] or derivatives.reals
    names = " or ".join(culprits)
    return GradientError(
        f"There is no gradient in {names} for {point}: {error}{failing_line(error)}. "
        "Derivatives pass through + - * / ** abs min max and math's exp, log, sqrt, sin, cos and "
        "tanh, away from their kinks. Ask for the gradient in the other parameters by name."
    )
