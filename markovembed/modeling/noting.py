"""`draw` as `sampling` reads it, with a note of how far each outcome lay from its mean.

The notes go in `draw.path`, one after another. A draw among options notes, for each, 1 if it was
drawn less its chance. A count notes its distance from its mean, and that distance squared less its
mean. Where a note goes is settled before its draw, so each has the mean 0 given all that came
before. What follows a race depends on the winner, so each winner has places of its own.
"""

from typing import Any

import numpy as np

from markovembed.modeling import sampling
from markovembed.modeling.draws import item, weight_at

PLACE, WORDS = 4, 5  # of the next note among a draw's words, and their number
NOTES = 512  # later ones are not kept
_AFTER_A_WINNER = 8


def room_for_notes(steps: int, slots: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return a draw's words, and a row for each step. `slots` has each note's column, or -1."""
    return np.append(np.zeros(WORDS, dtype=np.int64), slots), np.zeros((steps, slots.max() + 1))


def _note(draw: Any, surprise: float) -> None:
    place = draw.words[PLACE]
    draw.words[PLACE] = place + 1
    if place < NOTES:
        slot = draw.words[WORDS + place]
        if slot >= 0:
            draw.path[slot] = surprise


def _note_count(draw: Any, count: int, mean: float, variance: float) -> int:
    _note(draw, count - mean)
    _note(draw, (count - mean) * (count - mean) - variance)
    return count


def bernoulli(draw: Any, p: float) -> bool:
    outcome = sampling.bernoulli(draw, p)
    _note(draw, (1.0 if outcome else 0.0) - p)
    return outcome


def binomial(draw: Any, trials: int, p: float) -> int:
    count, mean = sampling.binomial(draw, trials, p), 1.0 * trials * p
    return _note_count(draw, count, mean, mean * (1 - p))


def poisson(draw: Any, mean: float) -> int:
    return _note_count(draw, sampling.poisson(draw, mean), 1.0 * mean, 1.0 * mean)


def geometric(draw: Any, p: float) -> int:
    return _note_count(draw, sampling.geometric(draw, p), 1 / p, (1 - p) / (p * p))


def integer(draw: Any, low: int, high: int) -> int:
    count, options = sampling.integer(draw, low, high), 1.0 * high - low + 1
    return _note_count(draw, count, 0.5 * low + 0.5 * high, (options * options - 1) / 12)


def categorical_by(draw: Any, weight_of: Any, count: int, first: Any, second: Any) -> int:
    chosen = sampling.categorical_by(draw, weight_of, count, first, second)
    for index in range(count):
        _note(draw, (index == chosen) - weight_at(weight_of, index, first, second))
    return chosen


def categorical(draw: Any, weights: Any) -> int:
    return categorical_by(draw, item, len(weights), weights, 0)


def race_by(draw: Any, rate_of: Any, count: int, first: Any, second: Any) -> int:
    winner = sampling.race_by(draw, rate_of, count, first, second)
    for index in range(count):
        _note(draw, (index == winner) - weight_at(rate_of, index, first, second) / draw.rate)
    draw.words[PLACE] += _AFTER_A_WINNER * (winner + 1)
    return winner


def race(draw: Any, rates: Any) -> int:
    return race_by(draw, item, len(rates), rates, 0)
