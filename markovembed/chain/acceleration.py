"""Anderson acceleration of a fixed-point iteration, and the estimate of its error."""

import numpy as np

from markovembed.chain.blocks import in_parts, spans
from markovembed.jit.compiler import compiled

# Own loops and not BLAS, whose sums depend on the number of threads.
_kernel = compiled(allocates=True, fastmath={"reassoc", "contract", "nsz"})


_CHUNK = 2048  # stays in the nearest cache while each earlier vector passes


@_kernel
def _record(
    change: np.ndarray,
    last: np.ndarray,
    extra: np.ndarray,
    turns: np.ndarray,
    move: np.ndarray,
    slot: int,
    begin: int,
    end: int,
) -> np.ndarray:
    """Store how the change and its end point differ from the last.

    Return the product of each turn with the change, then |new turn|² and |step|².
    """
    sums = np.zeros(len(turns) + 2)
    for first in range(begin, end, _CHUNK):
        part = slice(first, min(first + _CHUNK, end))
        new, old, added, turn = change[part], last[part], extra[part], turns[slot, part]
        moved, turned, stepped = move[part], 0.0, 0.0
        for i in range(len(new)):
            turn[i], moved[i] = new[i] - old[i], new[i] + added[i]
        for i in range(len(new)):
            turned += np.float64(turn[i]) ** 2
            stepped += np.float64(old[i] + added[i]) ** 2
        for i in range(len(new)):
            old[i] = new[i]
        sums[-2] += turned
        sums[-1] += stepped
        for k in range(len(turns)):
            earlier, total = turns[k, part], 0.0
            for i in range(len(new)):
                total += np.float64(earlier[i]) * np.float64(new[i])
            sums[k] += total
    return sums


@_kernel
def _combine(
    moves: np.ndarray, weights: np.ndarray, extra: np.ndarray, begin: int, end: int
) -> None:
    for first in range(begin, end, _CHUNK):
        part = extra[first : min(first + _CHUNK, end)]
        part[:] = 0
        for k in range(len(weights)):
            move, weight = moves[k, first : first + len(part)], weights[k]
            for i in range(len(part)):
                part[i] -= weight * move[i]


@_kernel
def _log_ratios(
    new: np.ndarray,
    old: np.ndarray,
    least: float,
    less: float,
    change: np.ndarray,
    begin: int,
    end: int,
) -> None:
    for i in range(np.uint32(begin), np.uint32(end)):
        ratio = 2 * (new[i] - old[i]) / (new[i] + old[i]) - less
        change[i] = (0.0 if new[i] <= least else 1.0) * ratio


def relative_change(new: np.ndarray, old: np.ndarray, least: float, change: np.ndarray) -> float:
    """Fill in about log(new / old) where new > least, less a sample's mean; return that mean."""
    sample = np.arange(0, len(new), len(new) // 1000 | 1)
    sample = sample[new[sample] > least]
    now, before = new[sample], old[sample]
    mean = float(np.sum(2 * (now - before) / (now + before)) / max(len(sample), 1))
    in_parts(_log_ratios, spans(len(new)), new, old, least, mean, change)
    return mean


@_kernel
def spread(new: np.ndarray, old: np.ndarray, least: float) -> float:
    """Return the largest ratio new / old over the smallest, where new > least."""
    low, high = np.inf, 0.0
    for i in range(len(new)):
        if new[i] > least:
            ratio = new[i] / old[i]
            low, high = min(low, ratio), max(high, ratio)
    return high / low


@_kernel
def add_to(h: np.ndarray, steps: np.ndarray, unit: float, copy: np.ndarray) -> None:
    """Add steps to h, and copy it."""
    for i in range(len(h)):
        h[i] = copy[i] = h[i] + unit * steps[i]


@_kernel
def _scale(
    x: np.ndarray, steps: np.ndarray, common: float, copy: np.ndarray, begin: int, end: int
) -> None:
    for i in range(np.uint32(begin), np.uint32(end)):
        half = min(max(0.5 * steps[i], -0.6), 0.6)
        x[i] = copy[i] = x[i] * common * (1 + half) / (1 - half)


def scale_by(x: np.ndarray, steps: np.ndarray, common: float, copy: np.ndarray) -> None:
    """Multiply x by about exp(steps), keeping it positive, and copy it."""
    in_parts(_scale, spans(len(x)), x, steps, common, copy)


class Anderson:
    """Extrapolates from the last few changes. They are small, so single precision holds them.

    `amplification` is the largest ratio seen between a step and its effect on the change. It
    estimates the norm of the inverse, which turns the size of a change into the size of the error.
    """

    def __init__(self, size: int, depth: int) -> None:
        self._turns, self._moves = np.empty((2, depth, size), dtype=np.float32)
        self._last, self._extra = np.zeros((2, size), dtype=np.float32)
        self._products, self._overlaps = np.zeros((depth, depth)), np.zeros(depth)
        self._count = -1
        self.amplification = 1.0

    def extra_step(self, change: np.ndarray) -> np.ndarray:
        """Given what one plain iteration changed, return what to add to its result."""
        self._count += 1
        if not self._count:
            self._last[:] = change
            return self._extra
        depth = len(self._overlaps)
        slot, used = (self._count - 1) % depth, min(self._count, depth)
        parts = spans(len(change))
        vectors = change, self._last, self._extra, self._turns[:used], self._moves[slot]
        sums = np.sum(in_parts(_record, parts, *vectors, slot), axis=0)
        overlaps, stepped = sums[:used], sums[-1]
        products = overlaps - self._overlaps[:used]
        products[slot] = sums[-2]
        self._products[slot, :used] = self._products[:used, slot] = products
        self._overlaps[:used] = overlaps
        if products[slot] > 0:
            self.amplification = max(self.amplification, float(np.sqrt(stepped / products[slot])))
        norms = np.sqrt(self._products.diagonal()[:used]) + 1e-150
        scaled = self._products[:used, :used] / norms / norms[:, None]
        weights = np.linalg.lstsq(scaled, overlaps / norms, rcond=1e-7)[0] / norms
        in_parts(_combine, parts, self._moves, weights.astype(np.float32), self._extra)
        return self._extra
