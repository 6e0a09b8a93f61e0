"""The search for a point's states and matrices, which a kept cell makes once for all its points."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from markovembed.exact.assembly import Assembled, Rows, lexicographic_order
from markovembed.exact.cells import Cell, Recording, bytes_of, reweighted, setting_of
from markovembed.exact.forecast import require_room_to_grow, require_room_to_wander
from markovembed.exact.kept import Claim, Kept, now_kept
from markovembed.modeling.draws import UNBOUNDED
from markovembed.modeling.own_rates import EventRewards
from markovembed.modeling.paths import Paths, Weighing
from markovembed.modeling.picks import Picks
from markovembed.modeling.point import Point
from markovembed.modeling.walk import TooManyStates, Walk
from markovembed.modeling.workspace import Derivatives
from markovembed.support.progress import task

MAX_STATES = 12_000_000
_TRANSITIONS_PER_STATE = 12  # of the states allowed, so that one limit bounds the memory
_INTEGERS_PER_STATE = 16
_PATHS_BEFORE_FORECAST = 2**22  # about half a second of compiled work

States = NDArray[np.int32]


class Stopped(Exception):
    """A search was told to stop at a cut or at some number of states, and has found these."""

    def __init__(self, states: States) -> None:
        self.states = states


class Found(NamedTuple):
    """The states in lexicographic order, the number of the start, and the matrices on them."""

    states: States
    start: int
    assembled: Assembled


@dataclass(frozen=True)
class Search:
    """How far a search goes. At `pause_at` states it stops, unless `goes_on` says so of them."""

    limits: NDArray[np.int64] | None = None
    max_states: int = MAX_STATES
    stop_at_cut: bool = False
    pause_at: float = math.inf
    goes_on: Callable[[States], bool] = field(default=lambda _: False)

    def find(self, point: Point, states: States | None = None) -> Found:
        """Find all that the start, or the given states, can reach."""
        if states is not None:
            cell = cell_on(states)
            if cell is not None and cell.serves(point, self.limits, Derivatives()):
                return Found(cell.states, cell.start, cell.matrices(point))
        elif (kept := now_kept()) is not None:
            if (picks := Picks(point.laws)).columns:
                return self._by_cell(point, picks, kept)
            if (face := self._as_face(point, kept)) is not None:
                return Found(face.states, face.start, face.matrices(point))
        return self._walked(point, states)[0]

    def _as_face(self, point: Point, kept: Kept) -> Cell | None:
        """Take a small search from a recent one around it, since the step would run in Python."""
        for cell in filter(None, map(kept.by_states.get, kept.recent.copy())):
            is_from_here = np.array_equal(point.layout.starts, cell.states[[cell.start]])
            if is_from_here and cell.serves(point, None, Derivatives()):
                face = cell.face(point)
                fits = self.limits is None or (np.abs(face.states) <= self.limits).all()
                return (
                    face
                    if fits and len(face.states) <= min(self.max_states, self.pause_at)
                    else None
                )
        return None

    def _by_cell(self, point: Point, picks: Picks, kept: Kept) -> Found:
        fresh: list[Found] = []

        def make(claim: Claim) -> Any:
            if (face := self._as_face(point, kept)) is not None:
                kept.by_states[id(face.states)] = face
                return face if claim(face.states.nbytes + bytes_of(face.blocks[0])) else None
            recording = Recording(claim)
            try:
                found, order = self._walked(point, None, recording)
            except Stopped as stop:
                recording.forget()
                if not claim(stop.states.nbytes):
                    raise
                return stop.states.copy()
            except TooManyStates as error:
                recording.forget()
                return str(error).split(str(point))
            fresh.append(found)
            recording.make_room(found.states.nbytes + 2 * found.assembled.rewards.nbytes)
            if (blocks := recording.sorted(order, found.assembled)) is None:
                return None
            matrix, limits = found.assembled.matrix, self.limits
            limits = None if limits is None or found.assembled.cuts is None else limits.copy()
            cell = Cell(
                setting, picks, picks, *found[:2], limits, matrix.indptr, matrix.indices, blocks
            )
            if limits is None and len(blocks) == 1:
                kept.recent.appendleft(id(cell.states))
            kept.by_states[id(cell.states)] = cell
            return cell

        setting, starts = setting_of(point), np.asarray(point.layout.starts).tobytes()
        reach = (_as_key(self.limits), self.max_states, self.stop_at_cut, self.pause_at)
        outcome = kept.once((setting, starts, tuple(picks.options.values()), reach), make)
        if fresh:
            return fresh[0]
        if isinstance(outcome, np.ndarray):
            raise Stopped(outcome)
        if isinstance(outcome, list):
            raise TooManyStates(str(point).join(outcome))
        if outcome is None:
            return self._walked(point, None)[0]
        return Found(outcome.states, outcome.start, outcome.matrices(point))

    def _walked(
        self, point: Point, states: States | None, recording: Recording | None = None
    ) -> tuple[Found, NDArray[np.int64]]:
        """Return also the order in which the walk's states were sorted."""
        layout, allowed = point.layout, max(self.max_states, MAX_STATES)
        most = min(self.max_states, allowed * _INTEGERS_PER_STATE // layout.width)
        seeds = layout.starts if states is None else states
        walk, rows = Walk(point, seeds, limits=self.limits, max_states=most), Rows(layout.width)
        if point.own_rate == UNBOUNDED:
            walk.event_rewards = EventRewards(point)
        collectors: list[Any] = [rows] if recording is None else [rows, recording]
        walk.prepare = lambda paths: [collector.prepare(paths) for collector in collectors]
        for paths in self._within_room(walk, most, may_forecast=states is None):
            for collector in collectors:
                collector.add(paths)
        if walk.event_rewards is not None:
            walk.event_rewards.check()
        order = lexicographic_order(walk.states)
        ordered = walk.states[order]
        del walk, paths
        start = 0 if states is None else int(np.argmax((states == layout.initial).all(axis=1)))
        assembled = rows.assembled(order, recording is not None and recording.has_room)
        return Found(ordered, int(np.argmax(order == start)), assembled), order

    def _within_room(self, walk: Walk, most: int, may_forecast: bool) -> Iterator[Paths]:
        """Yield the walk's blocks, and stop as soon as it is clear that they will not fit."""
        point, limits, pause_at = walk.point, self.limits, self.pause_at
        most_transitions = max(self.max_states, MAX_STATES) * _TRANSITIONS_PER_STATE
        transitions, walked, next_forecast = 0, 0, _PATHS_BEFORE_FORECAST
        with task("Finding states") as advance:
            for paths in walk:
                if self.stop_at_cut and paths.cut.any():
                    raise Stopped(walk.states)
                if len(walk.states) > pause_at:
                    if not self.goes_on(walk.states):
                        raise Stopped(walk.states)
                    pause_at = math.inf
                transitions += len(paths.branches.landing)
                if transitions > most_transitions:
                    raise TooManyStates(f"{point} has more than {most_transitions:,} transitions.")
                yield paths
                advance(len(paths.offsets) - 1)
                walked += len(paths.probability)
                if walked > next_forecast and may_forecast:
                    room = min(most, most_transitions * paths.rows.stop // transitions)
                    require_room_to_grow(point, walk.states, limits, room)
                    is_wide = 1.1 * paths.rows.stop < len(walk.states) < room / 2  # by its frontier
                    if is_wide and next_forecast == _PATHS_BEFORE_FORECAST:
                        paths_each = walked / paths.rows.stop
                        require_room_to_wander(point, walk.states, limits, room, paths_each)
                    next_forecast *= 2


def _as_key(limits: NDArray[np.int64] | None) -> Any:
    return None if limits is None else tuple(np.ravel(limits).tolist())


def cell_on(states: States) -> Cell | None:
    """Return the kept cell whose very array of states this is."""
    kept = now_kept()
    return None if kept is None else kept.by_states.get(id(states))


def kept_paths(
    point: Point,
    states: States,
    limits: Any,
    derivatives: Derivatives,
    walk: Callable[[], Iterator[Paths]],
) -> Iterator[Paths]:
    """Yield the paths from some states as `walk` would, from their cell if they have one."""
    cell, kept = cell_on(states), now_kept()
    if kept is None or cell is None or not cell.serves(point, limits, derivatives):
        return walk()
    if not derivatives.reals:
        return cell.paths(point, derivatives)

    def record(claim: Claim) -> Any:
        recording = Recording(claim)
        for paths in walk():
            recording.add(paths)
            if not recording.has_room:
                return None
        return recording.blocks

    # Slopes in the reals come from the step, but they too are the same throughout the cell.
    weighing = Weighing(point, derivatives)
    reach = [(law.points, weighing.picks.options[name]) for name, law in point.laws.items()]
    blocks = kept.once((cell.token, derivatives.reals, derivatives.through_rate, *reach), record)
    return walk() if blocks is None else reweighted(blocks, point, weighing)
