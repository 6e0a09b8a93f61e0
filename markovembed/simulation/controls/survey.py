"""A first look at a model: where its state goes, and what its step costs."""

import math
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from itertools import islice

import numpy as np

from markovembed.errors import MarkovEmbedError
from markovembed.modeling.interpreter import Interpreter
from markovembed.modeling.point import Point
from markovembed.simulation.steps.jumps import Jumper
from markovembed.simulation.steps.path import StepPath
from markovembed.support.seeds import derive_seed

SHORT_RUN = 10**6  # steps
MOST_PATHS = 256  # from a state; with more, the step is not replayed
SEED = derive_seed(0, "survey")
_SAMPLES, _LEAST_STEPS, _MOST_STEPS, _SHARE = 2048, 256, 200_000, 0.01
_FIXED_COST = 3e6


@dataclass(frozen=True)
class Survey:
    """Some `states` along a short plain path of `length` steps, and the `rewards` of each.

    By jumps, `time` is the mean time that a state is held.
    """

    point: Point
    by_jumps: bool
    length: int
    states: np.ndarray
    rewards: np.ndarray
    time: float = 1.0

    @classmethod
    def of(cls, point: Point, by_jumps: bool, steps: float) -> "Survey":
        """Look at a model that is to be run for some steps."""
        length = int(np.clip(steps * _SHARE, _LEAST_STEPS, _MOST_STEPS))
        apart = math.ceil(length / _SAMPLES)
        if by_jumps:
            jumper, state = Jumper(point, steps), np.array(point.layout.initial, dtype=np.int64)
            parts = []
            for done in range(0, length, jumper.chunk):
                jumps = jumper.trace(state, SEED, done, min(jumper.chunk, length - done))
                rewards = np.where(jumper.is_count, jumps.earned, jumps.held)
                parts.append([x[::apart].copy() for x in (jumps.states, rewards, jumps.rates)])
            states, rewards, rates = map(np.concatenate, zip(*parts))
            time = np.mean(1 / rates[rates > 0]) if rates.any() else 1.0
            return cls(point, True, length, states, rewards, float(time))
        path = StepPath(point, SEED, steps)
        if steps <= SHORT_RUN:  # which will trace every step, and so needs no other kernel
            states, rewards = (each[::apart] for each in path.trace(length))
        else:
            picks = np.arange(apart, length, apart) - 1
            states, rewards = path.sample(picks, np.column_stack([picks, picks + 1]).ravel())
            rewards = rewards[1::2]
        return cls(point, False, length, states, rewards)

    @cached_property
    def paths(self) -> float:
        """The paths of the step from a busy state: infinite if they are too many to replay."""
        state = self.states[np.count_nonzero(self.states, axis=1).argmax()].tolist()
        point = self.point.with_own_rates() if self.by_jumps else self.point
        count = math.inf
        with suppress(MarkovEmbedError):
            count = sum(1 for _ in islice(Interpreter(point).paths(state), MOST_PATHS + 1))
        return count if count <= MOST_PATHS else math.inf

    @property
    def step_cost(self) -> float:
        """The counted cost of the step alone."""
        width, rewards = self.point.layout.width, len(self.point.model.measures)
        return 2 + 1.5 * width + 0.5 * rewards + 0.5 * min(self.paths, 16)

    @property
    def plain_cost(self) -> float:
        """The counted cost of a step in a plain run."""
        rewards = len(self.point.model.measures)
        return 2 * self.step_cost + 15 + 4 * rewards if self.by_jumps else self.step_cost

    @property
    def cost(self) -> float:
        """The counted cost of this survey."""
        return _FIXED_COST + self.length * self.plain_cost

    @cached_property
    def _visits(self) -> np.ndarray:
        rows = np.ascontiguousarray(self.states)
        return np.unique(rows.view(f"V{rows.strides[0]}"), return_counts=True)[1]

    def distinct(self, samples: float) -> float:
        """Estimate how many different states there would be among so many.

        They are taken to grow as a power, which is the share of those seen that were seen once.
        """
        power = np.mean(self._visits == 1)
        return min(samples, len(self._visits) * (samples / len(self.states)) ** power)
