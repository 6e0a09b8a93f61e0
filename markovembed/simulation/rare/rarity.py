"""How rare a state is in one direction."""

from typing import NamedTuple

import numpy as np

_POINTS = 64


def tails(values: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the distinct values, each row's place among them, and the weight from each upwards.

    >>> tails(np.array([2, 1, 2]), np.array([0.25, 0.5, 0.25]))[2].tolist()
    [1.0, 0.5]
    """
    distinct, places = np.unique(values, return_inverse=True)
    return distinct, places, np.bincount(places, weights)[::-1].cumsum()[::-1]


class Rarity(NamedTuple):
    """Minus the logarithm of the chance that a feature, times `sign`, is as high as in a state."""

    feature: int
    sign: int
    values: np.ndarray
    depths: np.ndarray

    @classmethod
    def of(cls, feature: int, sign: int, features: np.ndarray, weights: np.ndarray) -> "Rarity":
        """Tabulate it from weighted states."""
        values, _, above = tails(sign * features[:, feature], weights)
        depths = np.log(above[0] / above)
        kept = np.unique(np.searchsorted(depths, np.linspace(0, depths[-1], _POINTS)))
        return cls(feature, sign, values[kept], depths[kept])

    def gradual(self, features: np.ndarray) -> np.ndarray:
        """Return the rarity less its largest leap so far, which shows no way to the event."""
        leaps = np.maximum.accumulate(np.diff(self.depths, prepend=0))
        return np.interp(
            self.sign * features[:, self.feature], self.values, self.depths - 0.9 * leaps
        )

    def __call__(self, features: np.ndarray) -> np.ndarray:
        return np.interp(self.sign * features[:, self.feature], self.values, self.depths)


class Lead(NamedTuple):
    """A direction in which the event lies, at about this depth."""

    rarity: Rarity
    depth: float
