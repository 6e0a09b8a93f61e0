"""The importance of a state: the worth that a copy there can expect to collect in its wave.

Its logarithm is a curve over one linear index of the features, plus terms in each feature whose
slopes change slowly with that index.
"""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from markovembed.simulation.rare.rarity import Rarity

_DEEPEST, _BELOW_USUAL = 400, 2
_EXTREME = 0.02  # of a plain run's states, at either end of the features


@dataclass(frozen=True)
class Importance:
    """Gives the logarithm of each state's importance, and whether the state is a usual one.

    A state is usual if its index is at most `usual`, and its features lie within `bounds`. The
    `used` features have `slopes`, between `lowest` and `highest`.
    """

    index: np.ndarray
    usual: float
    knots: np.ndarray
    curve: np.ndarray
    top: float = np.inf
    floor: float = -np.inf
    bounds: Any = (-np.inf, np.inf)
    used: np.ndarray = field(default_factory=lambda: np.zeros(0, int))
    lowest: Any = 0.0
    highest: Any = 0.0
    centre: Any = 0.0
    scale: Any = 1.0
    slope_knots: np.ndarray = field(default_factory=lambda: np.zeros(1))
    slopes: np.ndarray = field(default_factory=lambda: np.zeros((0, 1)))

    @classmethod
    def along(cls, rarity: Rarity, features: int, depth: float) -> "Importance":
        """Return a first guess: the rarity in one direction, up to the depth of the event."""
        index = rarity.sign * (np.arange(features) == rarity.feature).astype(float)
        return cls(index, -np.inf, rarity.values, rarity.depths - depth, top=1.0)

    def __call__(self, features: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        index = self.index_of(features)
        log_h = np.interp(index, self.knots, self.curve)
        if len(self.used):
            terms = self.terms(features) @ self.slopes
            log_h += np.einsum("nk,nk->n", terms, hats(index, self.slope_knots))
        is_usual = index <= self.usual
        if is_usual.any():
            own = features[is_usual]
            is_usual[is_usual] = ((self.bounds[0] <= own) & (own <= self.bounds[1])).all(axis=1)
        return log_h.clip(max(self.floor, self.top - _DEEPEST), self.top), is_usual

    def index_of(self, features: np.ndarray) -> np.ndarray:
        """Return the index of each state."""
        return np.einsum("nf,f->n", features, self.index)

    def with_usual(self, features: np.ndarray) -> "Importance":
        """Call the less important half of these states usual, unless they are extreme."""
        edge = _EXTREME / features.shape[1]
        low, high = np.quantile(features, [edge, 1 - edge], axis=0, method="nearest")
        rounding = 1e-9 * np.maximum(np.abs(low), np.abs(high)) + 1e-9
        bounds = low - rounding, high + rounding
        index = self.index_of(
            features[((bounds[0] <= features) & (features <= bounds[1])).all(axis=1)]
        )
        middle = np.quantile(index, 0.5, method="lower") + 1e-9 * np.abs(index).max()
        found = replace(self, usual=float(middle), bounds=bounds, floor=-np.inf)
        log_h, is_usual = found(features)
        # From deep among the usual states no copy gets out in one stage, which a fit exaggerates.
        return replace(found, floor=float(np.log(np.exp(log_h[is_usual]).mean())) - _BELOW_USUAL)

    def times(self, factor: float) -> "Importance":
        """Return this importance, multiplied."""
        shift = np.log(factor)
        return replace(
            self, curve=self.curve + shift, top=self.top + shift, floor=self.floor + shift
        )

    def terms(self, features: np.ndarray) -> np.ndarray:
        """Return what the slopes multiply: each used feature and its logarithm, standardised."""
        own = features[:, self.used].clip(self.lowest, self.highest) - self.lowest
        return (np.hstack([own, np.log1p(own)]) - self.centre) / self.scale


def hats(index: np.ndarray, knots: np.ndarray) -> np.ndarray:
    """Return the weight of each knot in a linear interpolation."""
    place = np.interp(index, knots, np.arange(len(knots)))
    return np.maximum(1 - np.abs(place[:, None] - np.arange(len(knots))), 0)
