"""Keys that spread the first draws of neighbouring copies evenly.

Each copy alone sees independent uniform numbers, so no estimate is biased. Among copies of about
equal importance, the share that goes each way is then nearly its probability.
"""

import functools

import numpy as np

from markovembed.jit.splitmix import GOLDEN

_INVERSES = [np.uint64(pow(n, -1, 2**64)) for n in (0x94D049BB133111EB, 0xBF58476D1CE4E5B9)]
_STRIDES, _CANDIDATES, _NEIGHBOURS, _ALONE = 64, 1024, 40, 4


def unmixed(bits: np.ndarray) -> np.ndarray:
    """Invert `splitmix.mix`.

    >>> from markovembed.jit.splitmix import mix
    >>> unmixed(np.array([mix(7)], np.uint64)).tolist()
    [7]
    """
    bits = bits ^ (bits >> np.uint64(31)) ^ (bits >> np.uint64(62))
    for inverse, shift in zip(_INVERSES, (27, 30)):
        bits *= inverse
        bits ^= (bits >> np.uint64(shift)) ^ (bits >> np.uint64(2 * shift))
    return bits


@functools.cache
def _strides() -> np.ndarray:
    """Return fractions of 2⁶⁴ whose multiples spread evenly, alone and in pairs.

    Each is the candidate whose low harmonics best cancel, over about `_NEIGHBOURS` copies, against
    the constant and against those of the strides before it.
    """
    candidates = np.random.default_rng(0).random(_CANDIDATES)

    def resonance(turns: np.ndarray, copies: int = _NEIGHBOURS) -> np.ndarray:
        return copies / (1 + (copies * np.sin(np.pi * turns)) ** 2)

    harmonics = np.arange(1, 129)[:, None]
    alone = sum(resonance(harmonics * candidates, n) for n in (_NEIGHBOURS, 25 * _NEIGHBOURS))
    costs = _ALONE * np.sum(alone / harmonics**2, axis=0)
    own, other = np.array([(k, m) for k in (1, 2, 3, 4) for m in range(-4, 5) if m]).T[..., None]
    chosen = []
    for _ in range(_STRIDES):
        chosen.append(candidates[np.argmin(costs)])
        costs += (resonance(own * candidates + other * chosen[-1]) / (own * other) ** 2).sum(axis=0)
    return (np.array(chosen) * 2.0**64).astype(np.uint64)


def spread_keys(copies: int, steps: int, rng: np.random.Generator) -> np.ndarray:
    """Return a key for each step of each copy in turn.

    Independent keys would miss 300 here by about 14.

    >>> from markovembed.modeling.sampling import random_unit
    >>> keys = spread_keys(1000, 1, np.random.default_rng(1)).tolist()
    >>> sum(random_unit(key, 1) < 0.3 for key in keys)
    301
    """
    shifts = rng.integers(2**64, size=steps, dtype=np.uint64)
    bits = np.arange(copies, dtype=np.uint64)[:, None] * np.resize(_strides(), steps) + shifts
    return (unmixed(bits.ravel()) - np.uint64(GOLDEN)).view(np.int64)


def plain_keys(count: int, rng: np.random.Generator) -> np.ndarray:
    """Return independent keys."""
    return rng.integers(2**64, size=count, dtype=np.uint64).view(np.int64)
