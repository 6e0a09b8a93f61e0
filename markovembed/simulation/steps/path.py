"""A path of any model, step by step."""

import copy
import math
import threading
from contextlib import suppress
from functools import partial
from typing import Any, Self

import numpy as np

from markovembed.errors import MarkovEmbedError
from markovembed.modeling.point import Point
from markovembed.simulation.always_zero import always_zero
from markovembed.simulation.analysis import Assessment, allow_for_unseen
from markovembed.simulation.batches import BATCHES, INDEPENDENT_RUNS, Batches
from markovembed.simulation.doubts import SLOW_STATE, changes_slowly, too_short
from markovembed.simulation.length import Length
from markovembed.simulation.path import Path, Report, unreported
from markovembed.simulation.steps.histograms import Histograms, require_no_times
from markovembed.simulation.steps.rare_moves import RareMove, rare_moves
from markovembed.simulation.steps.runner import Runner
from markovembed.support.notices import Kind

_STATES_TRIED = 32
_NUMBERS_TRACED = 2**18
# A rare move is followed for a share of the run, and for the next if it has shifted a measure by
# that share of its interval's reach: a little more than two paths that never meet differ by chance.
_STAGES = ((1 / 256, 0.1), (1 / 32, 0.3))
_VARIANTS = 4  # one rare draw makes several moves, with the other draws of its step
_RARE_MOVE = too_short("it hardly ever drew a move that has a large effect", Kind.RARE_EVENT)


class _Runners(dict[Any, Runner]):
    """Setting a runner up takes longer than a short run, so forks on one thread share theirs."""

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return _Runners, ()


class StepPath(Path):
    """A path from a model's start. Its batches hold the sum of each reward.

    `expected_steps` is the size of the whole job, which decides whether to compile.

    >>> import markovembed as me
    >>> path = StepPath(me.load_model("geo-d").at({"p": 1, "C": 1}), seed=1)
    >>> path.measures(*path.advance(np.array([4, 6])).total)["blocking"]
    0.5
    """

    job_length = 2_000_000

    def __init__(self, point: Point, seed: int = 0, expected_steps: float = 0) -> None:
        self.point, self.seed = point, seed
        self.state, self.steps = np.array(point.layout.initial, dtype=np.int64), 0
        self._expected_steps = int(min(expected_steps, 1e15))
        self._runners, self.vectorised = _Runners(), not point.model.derived
        self._histograms = Histograms(point.model, first=len(point.model.measures))
        self.quantiles = self._histograms.quantiles
        self._visited = self.state[None]  # at the ends of the latest batches

    def fork(self, seed: int) -> Self:
        fork = copy.copy(self)
        fork.seed = seed
        return fork

    def restarted(self, point: Point, seed: int) -> Self:
        """Return a new path at other parameters of the same model, without setting it up anew."""
        path = self.fork(seed)
        path.point = point
        path.state, path.steps = np.array(point.layout.initial, dtype=np.int64), 0
        return path

    def advance(self, lengths: np.ndarray, report: Report = unreported) -> Batches:
        require_no_times(self.point.model)
        runner, sums, visited = self._runner(), [], []
        advance = partial(self._with_histograms, runner) if self.quantiles else runner.advance
        for steps in lengths:
            sums.append(advance(int(steps), report))
            visited.append(runner.state.copy())
        self.state, self.steps = runner.state, runner.steps
        self._visited = np.array(visited)
        return Batches(np.array(sums), np.asarray(lengths))

    def _with_histograms(self, runner: Runner, steps: int, report: Report) -> np.ndarray:
        layout, rewards = self.point.layout, len(self.point.model.measures)
        sums = np.zeros(rewards + self._histograms.width)
        chunk = max(_NUMBERS_TRACED // (layout.width + rewards), 1)
        for done in range(0, steps, chunk):
            states, earned = runner.trace(min(chunk, steps - done))
            sums[:rewards] += np.einsum("sm->m", earned)
            self._histograms.add(sums, layout, states, earned)
            report(len(states))
        return sums

    def trace(self, steps: int) -> tuple[np.ndarray, np.ndarray]:
        """Take steps, and return the state before each and the rewards of each."""
        return self._by(Runner.trace, steps)

    def noted(self, steps: int, slots: np.ndarray) -> tuple[np.ndarray, ...]:
        """Take steps as `Runner.noted` does."""
        return self._by(Runner.noted, steps, slots)

    def sample(self, picks: np.ndarray, ends: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Take steps as `Runner.sample` does."""
        return self._by(Runner.sample, picks, ends)

    def _by(self, method: Any, *arguments: Any) -> Any:
        runner = self._runner()
        found = method(runner, *arguments)
        self.state, self.steps = runner.state, runner.steps
        return found

    def measures(self, sums: np.ndarray, length: Any) -> dict[str, float]:
        rewards = self.point.model.measures
        means = (sums[..., : len(rewards)] * self.point.scales).T / length
        return self._histograms.beside(self.point.derive(dict(zip(rewards, means.tolist()))), sums)

    def assess(
        self, batches: Batches, length: Length, confidence: float = 0.95, count: int = BATCHES
    ) -> Assessment:
        self.exact = always_zero(self.point.model.network, self.point.values)
        found = super().assess(batches, length, confidence, count)
        rewards = np.arange(batches.sums.shape[1]) < len(self.point.model.measures)
        allow_for_unseen(found, batches, self.measures, confidence, rewards=rewards)
        if batches.runs < INDEPENDENT_RUNS and changes_slowly(self._visited):
            found.doubt(SLOW_STATE, found.jackknife.stderr > 0)
        self.doubt_rare_moves(found, batches, self._visited)
        return found

    def doubt_rare_moves(self, found: Assessment, batches: Batches, visited: np.ndarray) -> None:
        """Doubt the measures that one rare move would shift, unless it is too rare to matter."""
        (sums, steps), reach = batches.total, found.reaches.max(axis=0)
        states = visited[:: math.ceil(len(visited) / _STATES_TRIED)]
        for seed, move in enumerate(rare_moves(self.point, states, steps)):
            with suppress(MarkovEmbedError):
                for share, least in _STAGES:
                    effect, ended = self._follow(move, seed, math.ceil(share * steps))
                    moved = list(self.measures(sums + effect, steps).values())
                    shift = np.abs(moved - found.jackknife.values)
                    if ended or not (shift > least * reach).any():
                        break
                times = min(move.expected * _VARIANTS / (1 if ended else share), 1)
                found.doubt(_RARE_MOVE, shift * times > _STAGES[-1][1] * reach)

    def _follow(self, move: RareMove, seed: int, most: int) -> tuple[np.ndarray, bool]:
        """Return what a move adds to the sums in `most` steps, and whether its effect ended."""
        rare, usual = self.fork(seed), self.fork(seed)
        rare.state, usual.state = move.target, move.usual_target
        effect, done = np.pad(move.extra_rewards, (0, self._histograms.width)), 0
        while (apart := (rare.state != usual.state).any()) and done < most:
            lengths = np.array([min(max(3 * done, 16), most - done)])
            effect = effect + rare.advance(lengths).sums[0] - usual.advance(lengths).sums[0]
            done += lengths[0]
        return effect, not apart

    def known_stable(self) -> bool:
        return self.point.model.stable is not None

    def _runner(self) -> Runner:
        key = threading.get_ident(), self.point.layout.fields
        if key not in self._runners:
            self._runners[key] = Runner(self.point, self.seed, self._expected_steps)
        runner = self._runners[key]
        if runner.point is not self.point:
            runner.move_to(self.point)
        runner.restart(self.seed)
        runner.state, runner.steps = self.state.copy(), self.steps
        return runner
