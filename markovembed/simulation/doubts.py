"""Signs in a run's pieces that an interval is not to be trusted.

Each test takes `errors[run, piece, measure]`, the part of each measure's error that each piece
accounts for, and flags measures.
"""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from markovembed.simulation.batches import BATCHES, INDEPENDENT_RUNS
from markovembed.support.notices import Kind, Notice, option

# At this correlation between neighbouring pieces, the variance of batches is about 10% too small.
_LARGEST_CORRELATION = 0.5
_LARGEST_BATCH_CORRELATION = 0.65  # four standard errors above what chance gives 32 batches
_FEWEST_EVENTS = 20
_FALSE_ALARM = 0.001


class Doubt(NamedTuple):
    """A reservation. Its text has {} where the names of the measures go."""

    text: str
    kind: Kind
    remedy: str = ""


def too_short(why: str, kind: Kind = Kind.SHORT_RUN) -> Doubt:
    """Return a doubt that a longer run would remove."""
    text = f"The run is too short for {{}}: {why}. The interval may be too narrow or off centre."
    return Doubt(text, kind, "Run longer.")


CORRELATED = too_short("its batches are correlated")._replace(
    remedy="Run longer. If this warning stays, the model may be unstable or absorbed."
)
SLOW_STATE = too_short("a part of the state changes too slowly for its batches")
DRIFTING = too_short("the runs still drift after the warm-up")
FEW_PIECES = too_short("it does not fill the batches")
RARE = too_short("the result rests on a few rare events", Kind.RARE_EVENT)
UNDEFINED = Doubt(
    "This run gives no value of {}: it divides by zero.", Kind.UNDEFINED, "Run longer."
)
UNSEEN = Doubt(
    "The run never saw {} change, or an event behind it. The interval allows for rare events that "
    "come one at a time, and cannot tell them from impossible ones.",
    Kind.NEVER_VARIED,
    f"Run longer, or if the model may have been absorbed, use {INDEPENDENT_RUNS} replications.",
)


def pointing_to_rare(warnings: Iterable[str]) -> tuple[str, ...]:
    """Name the rare estimator in the first warning that a run saw too few events.

    >>> pointing_to_rare([Notice("Too few.", Kind.RARE_EVENT, "Run longer.")])
    ("Too few. Run longer. For a rare tail or loss, use `estimator='rare'`.",)
    """
    found = list(warnings)
    for place, warning in enumerate(found):
        if isinstance(warning, Notice) and warning.kind in (Kind.RARE_EVENT, Kind.NEVER_VARIED):
            pointer = f"For a rare tail or loss, use {option('estimator', 'rare')}."
            text = warning.removesuffix(warning.remedy).rstrip()
            found[place] = Notice(text, warning.kind, f"{warning.remedy} {pointer}".lstrip())
            break
    return tuple(found)


def signs(errors: np.ndarray, warmed_up: bool) -> dict[Doubt, np.ndarray]:
    """Return the measures that each doubt applies to, the most telling doubt first."""
    runs, pieces, measures = errors.shape
    found = {RARE: rest_on_few(errors)}
    if runs >= INDEPENDENT_RUNS:
        # Whole runs are independent however long they remember, once the start is forgotten.
        return found | {DRIFTING: drifts(errors) & warmed_up}
    if runs * pieces < BATCHES:
        return {FEW_PIECES: np.ones(measures, bool)}
    # A slow change under much noise shows only between long batches.
    batches = stretches(errors, math.ceil(BATCHES / runs))
    slow = correlation(batches) > _LARGEST_BATCH_CORRELATION
    return found | {CORRELATED: slow | (correlation(errors) > _LARGEST_CORRELATION)}


def stretches(errors: np.ndarray, count: int) -> np.ndarray:
    """Add up neighbouring pieces, to leave each run at most `count`."""
    starts = np.unique(np.arange(count) * errors.shape[1] // count)
    return np.add.reduceat(errors, starts, axis=1)


def correlation(errors: np.ndarray) -> np.ndarray:
    """Return the correlation between neighbouring pieces.

    >>> correlation(np.array([[[-1.0], [-1.0], [1.0], [1.0]]])).round(3).tolist()
    [0.333]
    """
    products = errors[:, 1:] * errors[:, :-1]
    spread = (errors**2).mean(axis=(0, 1)) * products[..., 0].size
    return np.divide(products.sum(axis=(0, 1)), spread, out=np.zeros_like(spread), where=spread > 0)


def changes_slowly(states: np.ndarray) -> bool:
    """Tell, from the state after each piece, whether a part of it is remembered for longer.

    Its effect on a measure can hide under noise. A part that only counts up is no memory.
    """
    if len(states) < 2 * BATCHES:
        return False
    moves = np.diff(states, axis=0)
    counts_up = (moves >= 0).all(axis=0) & ((moves > 0).mean(axis=0) > 0.5)
    slow = correlation((states - states.mean(axis=0))[None]) > _LARGEST_CORRELATION
    return bool((slow & ~counts_up).any())


def rest_on_few(errors: np.ndarray) -> np.ndarray:
    """Flag the measures that a few unusual pieces account for. k equal events count as k."""
    flat = errors.reshape(-1, errors.shape[-1])
    sizes = np.abs(flat - np.median(flat, axis=0))
    least = min(_FEWEST_EVENTS, len(flat) / 4)
    return sizes.sum(axis=0) ** 2 < least * (sizes**2).sum(axis=0)


def drifts(errors: np.ndarray) -> np.ndarray:
    """Flag the measures in which the first quarter of the runs differs from their second half."""
    runs, pieces, _ = errors.shape
    gaps = errors[:, : max(1, pieces // 4)].mean(axis=1) - errors[:, pieces // 2 :].mean(axis=1)
    noise = gaps.std(axis=0, ddof=1) / math.sqrt(runs)
    return np.abs(gaps.mean(axis=0)) > stdtrit(runs - 1, 1 - _FALSE_ALARM / 2) * noise


def feel_start(errors: np.ndarray, warmup: float) -> np.ndarray:
    """Flag what many runs remember across their warm-up, which is given as a share of a run.

    They all have that bias. A warm-up longer than the runs is beyond what their pieces can judge.
    """
    runs, pieces, _ = errors.shape
    remembered = np.clip(correlation(errors), 0, 1) ** (max(warmup, 0.1) * pieces)
    applies = runs >= INDEPENDENT_RUNS and 0 < warmup < 1
    return applies & (remembered > 1 / math.e)
