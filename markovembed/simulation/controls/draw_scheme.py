"""Controls from the draws of any step: a function of the state, times a draw less its mean."""

import itertools
import math
from dataclasses import replace
from typing import Any

import numpy as np

from markovembed.modeling.noting import NOTES
from markovembed.modeling.own_rates import count_columns
from markovembed.simulation.analysis import Assessment
from markovembed.simulation.batches import BATCHES, Batches
from markovembed.simulation.controls.blocks import add_products
from markovembed.simulation.controls.path import ControlledPath
from markovembed.simulation.controls.point_scheme import PointScheme
from markovembed.simulation.controls.scheme import DRAWS, Sums
from markovembed.simulation.controls.selection import Family
from markovembed.simulation.controls.shapes import Products, Shapes
from markovembed.simulation.controls.survey import SEED, Survey
from markovembed.simulation.length import Length
from markovembed.simulation.path import Path, Report

_MOST_SLOTS, _MOST_LEVELS, _MOST_EDGES = 64, 32, 32
_LOOKS, _STEPS_PER_LOOK, _LEAST_OF_EACH_SIGN = 8, 512, 8
_MOVES = 0.1  # the correlation from which a draw is taken to move a level
_SHARE_OF_ENDS = 0.3
_TRACED_NUMBERS = 2**17


class DrawScheme(PointScheme):
    """At most `room` controls: martingales, and then the changes of functions over a batch.

    A *slot* is a place among the notes that a step takes of its draws.
    """

    def __init__(self, survey: Survey, estimator: str, steps: float, room: int) -> None:
        point = survey.point
        super().__init__(point, estimator, steps, survey.by_jumps)
        self.survey, self.plain_cost = survey, survey.plain_cost
        self.slots, notes, states, moved = self._frequent_draws(min(_MOST_SLOTS, room // 3))
        count, rewards = notes.shape[1], len(point.model.measures)
        is_wide = count * point.layout.width > room / 2
        self.shapes = shapes = Shapes(survey, _MOST_LEVELS, _MOST_EDGES, total=is_wide)
        ends = _end_terms(shapes)[: int(room * _SHARE_OF_ENDS) * bool(count)]
        pairs = _pairs(shapes, notes, shapes(moved) - shapes(states))[: room - len(ends)]
        self.pairs, self.ends = np.array(pairs, dtype=int).reshape(-1, 2), Products(shapes, ends)
        own = (f"draw[{slot}]·{shapes.labels[column]}" for slot, column in pairs)
        self.labels = (*own, *self.ends.labels)
        self.prior = np.zeros((len(self.labels), self.prior.shape[1]))
        self.width = count
        self.chunk = max(256, _TRACED_NUMBERS // (count + len(shapes.labels) + rewards))
        self.setup = 4e6 + _LOOKS * _STEPS_PER_LOOK * (3 * NOTES + 2 * self.plain_cost)
        if self.by_jumps:  # time is summed in mean holding times, so that no unit of it matters
            self.is_count = count_columns(point)
            self._scales = np.where(self.is_count, 1 / survey.time, 1.0)
            self.rewards = np.arange(rewards + 1) < rewards

    def _frequent_draws(self, most: int) -> tuple[np.ndarray, ...]:
        """Return each note's slot or -1; and some steps' notes, and their states before and after.

        A draw whose rare outcome a run never sees would not seem to have the mean 0 in it.
        """
        path: Any = PointScheme.path(self, SEED)
        looks = []
        size = int(np.clip(self.steps / (4 * _LOOKS), 32, _STEPS_PER_LOOK))
        for state in self.survey.states[
            np.linspace(0, len(self.survey.states) - 1, _LOOKS, dtype=int)
        ]:
            path.state = state.copy()
            states, _, notes = path.noted(size, np.arange(NOTES))
            looks.append((notes, states, np.vstack([states[1:], path.state])))
        used = np.flatnonzero(np.any([notes.any(axis=0) for notes, _, _ in looks], axis=0))
        notes, states, moved = map(np.vstack, zip(*((n[:, used], *rest) for n, *rest in looks)))
        rarer = np.minimum((notes > 1e-6).sum(axis=0), (notes < -1e-6).sum(axis=0))
        kept = np.argsort(-rarer, kind="stable")[:most]
        kept = np.sort(kept[rarer[kept] >= _LEAST_OF_EACH_SIGN])
        slots = np.full(NOTES, -1)
        slots[used[kept]] = np.arange(len(kept))
        return slots, notes[:, kept], states, moved

    @property
    def is_by_drifts(self) -> bool:
        return False

    def families(self, every: int) -> list[Family]:
        columns, point = len(self.shapes.labels), self.point
        cost = 10 + 0.8 * self.survey.step_cost + 2.5 * (self.width + columns)
        cost += 0.1 * self.width * columns
        cost += 0 if self.by_jumps else point.layout.width + 2 * len(point.model.measures)
        return [Family(DRAWS, range(self.controls), cost)] if self.controls else []

    def path(self, seed: int = 0) -> Path:
        return _DrawPath(self, super().path(seed))


def _pairs(shapes: Shapes, notes: np.ndarray, moves: np.ndarray) -> list[tuple[int, int]]:
    """Return each slot with each column of the shapes, those that should matter most first."""
    levels = np.array(shapes.levels[: len(shapes.parts)], dtype=int)
    sizes = np.outer(np.linalg.norm(notes, axis=0), np.linalg.norm(moves[:, levels], axis=0))
    both = (np.abs(notes.T @ each[:, levels]) for each in (moves, np.abs(moves)))
    effects = np.maximum(*both) / np.maximum(sizes, 1e-300)  # a switch moves either way
    reads = shapes.forms != 0
    ranks = np.zeros((notes.shape[1], len(shapes.labels)))
    columns = np.arange(len(shapes.labels))
    is_edge = columns >= shapes.edges.start
    is_fine = columns >= shapes.tails.stop + len(shapes.levels)
    for slot, own in enumerate(effects):
        moved = levels[[k for k in np.argsort(-own, kind="stable")[:2] if own[k] > _MOVES]]
        is_own = (reads & reads[moved].any(axis=0)).any(axis=1)
        ranks[slot] = np.where(is_own, 1 + is_edge + 2 * is_fine, 3 + 2 * is_edge + is_fine)
    ranks[:, 0] = 0
    order = np.argsort(ranks.T, axis=None, kind="stable")
    return [divmod(int(place), len(ranks))[::-1] for place in order]


def _end_terms(shapes: Shapes) -> list[tuple[int, ...]]:
    """Return functions whose slopes are the shapes, those that should matter most first."""
    pairs = list(itertools.combinations_with_replacement(shapes.levels[::-1], 2))
    ramps = [
        (e, k) for e in shapes.edges for k in (0, *shapes.levels) if not k or shapes.overlap(e, k)
    ]
    near = [pair for pair in pairs if shapes.overlap(*pair)]
    tails = [ramp for ramp in ramps if ramp[0] in shapes.tails]
    return list(dict.fromkeys([*near, *((k,) for k in shapes.levels), *tails, *pairs, *ramps]))


class _DrawPath(ControlledPath):
    scheme: DrawScheme

    def __init__(self, scheme: DrawScheme, steps: Any) -> None:
        self.scheme, self._steps = scheme, steps

    def fork(self, seed: int) -> "_DrawPath":
        return _DrawPath(self.scheme, self._steps.fork(seed))

    def skip(self, steps: int, report: Report) -> None:
        for done in range(0, steps, self.scheme.chunk):  # with the kernel that the run will need
            size = min(self.scheme.chunk, steps - done)
            self._steps.noted(size, np.full(NOTES, -1))
            report(size)

    def sums(self, lengths: np.ndarray) -> np.ndarray:
        scheme, edges = self.scheme, np.concatenate([[0], np.cumsum(lengths)])
        states, rewards, notes = self._steps.noted(int(edges[-1]), scheme.slots)
        moments = np.zeros((len(lengths), scheme.width, len(scheme.shapes.labels)))
        add_products(notes, scheme.shapes(states), edges, moments)
        plain = np.add.reduceat(rewards, edges[:-1])
        if scheme.by_jumps:
            plain /= np.append(np.where(scheme.is_count, 1, scheme.survey.time), scheme.survey.time)
        ends = np.diff(scheme.ends(np.vstack([states[edges[:-1]], self._steps.state])), axis=0)
        return np.hstack(Sums.of_martingales(plain, moments[:, *scheme.pairs.T], ends))

    def assess(
        self, batches: Batches, length: Length, confidence: float = 0.95, count: int = BATCHES
    ) -> Assessment:
        found = super().assess(batches, length, confidence, count)
        if not self.scheme.by_jumps:
            plain = Batches(batches.sums[:, : self.scheme.prior.shape[1]], batches.lengths)
            survey, judged = self.scheme.survey, found
            if survey.paths == math.inf:  # most of its rare moves are many common draws at once
                judged = replace(found, reaches=2 * np.array([[*found.plain.values()]]))
            self._steps.doubt_rare_moves(judged, plain, survey.states)
        return found
