"""The importance of a state: the worth that a copy there can expect to collect in its wave.

Its logarithm is a curve over one linear index of the features, plus terms in each feature whose
slopes change slowly with that index. It is fitted to pilot waves by temporal differences.
"""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from markovembed.simulation.rare.mover import Moved
from markovembed.simulation.rare.rarity import Rarity

_KNOTS = 20
_MOST_SLOPES, _MOST_SLOPE_KNOTS = 120, 4
_MOST_ROWS, _ROWS_FOR_CURVATURE = 600_000, 20_000
_MEMORY = 0.9  # the λ of the temporal differences
_ITERATIONS = 25
_RIDGE = 10
_LARGEST_RATIO, _DEEPEST = 100, 400
_EXTREME = 0.02  # of a plain run's states, at either end of the features


class Trail:
    """The states that pilot waves visited, and what followed each."""

    def __init__(self) -> None:
        self.features: list[np.ndarray] = []
        self.size = self._first = 0
        self._copied: list[np.ndarray] = []
        self._moves: list[tuple[np.ndarray, ...]] = []
        self._worth: list[tuple[np.ndarray, ...]] = []

    def begin(self, features: np.ndarray) -> None:
        """Note the states from which the next copies are made."""
        self.features.append(features)
        self._first, self.size = self.size, self.size + len(features)

    def add(self, rows: Any, moved: Moved, worth: Any, goes_on: Any, alive: Any) -> None:
        """Note a stage: the `rows` that were copied, and which results are `alive` after it."""
        if self.size < _MOST_ROWS:
            parents = self._first + rows[moved.origin]
            self._copied.append(self._first + rows)
            self._worth.append((parents, moved.chance * worth))
            children = self.size + np.arange(len(alive))
            self._moves.append((parents[alive], children, (moved.chance * goes_on)[alive]))
            self.begin(moved.features[alive])

    def equations(self) -> tuple[np.ndarray, np.ndarray, Any]:
        """Return which states were followed, their mean worth in a stage, and their moves."""
        copies = np.bincount(np.concatenate(self._copied), minlength=self.size)
        worth = np.bincount(*map(np.concatenate, zip(*self._worth)), minlength=self.size)
        parents, children, chances = map(np.concatenate, zip(*self._moves))
        moves = (chances / copies[parents], (parents, children))
        shape = (self.size, self.size)
        return copies > 0, worth / np.maximum(copies, 1), sparse.csr_array(moves, shape=shape)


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
            terms = self._terms(features) @ self.slopes
            log_h += np.einsum("nk,nk->n", terms, _hats(index, self.slope_knots))
        is_usual = index <= self.usual
        if is_usual.any():
            own = features[is_usual]
            is_usual[is_usual] = ((self.bounds[0] <= own) & (own <= self.bounds[1])).all(axis=1)
        return log_h.clip(self.top - _DEEPEST, self.top), is_usual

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
        return replace(self, usual=float(middle), bounds=bounds)

    def times(self, factor: float) -> "Importance":
        """Return this importance, multiplied."""
        return replace(self, curve=self.curve + np.log(factor), top=self.top + np.log(factor))

    def _terms(self, features: np.ndarray) -> np.ndarray:
        own = features[:, self.used].clip(self.lowest, self.highest) - self.lowest
        return (np.hstack([own, np.log1p(own)]) - self.centre) / self.scale

    def fitted(self, trail: Trail, free: np.ndarray, in_index: np.ndarray | None) -> "Importance":
        """Fit the slopes in the `free` features, and then a new index in those `in_index`."""
        features = np.concatenate(trail.features)
        followed, worth, moves = trail.equations()
        fit = _Fit(self, features, followed, free)
        log_h = fit.solve(self(features)[0], worth, moves)
        if in_index is None:
            return fit.importance(log_h)
        own, index = features[followed], np.zeros(len(self.index))
        own, scale = own - own.mean(axis=0), own.std(axis=0) + 1e-300
        own /= scale
        gram = own.T @ own + _RIDGE * np.eye(len(index))
        slopes = np.linalg.solve(gram, np.einsum("nf,n->f", own, log_h[followed])) / scale
        index[in_index] = np.where(scale > 1e-9, slopes, 0)[in_index]
        if not index.any():
            return fit.importance(log_h)
        return _Fit(replace(self, index=index), features, followed, free).importance(log_h)


def _hats(index: np.ndarray, knots: np.ndarray) -> np.ndarray:
    """Return the weight of each knot in a linear interpolation."""
    place = np.interp(index, knots, np.arange(len(knots)))
    return np.maximum(1 - np.abs(place[:, None] - np.arange(len(knots))), 0)


class _Fit:
    """Least squares, on the states that were followed, in the form of an importance."""

    def __init__(self, old: Importance, features: Any, followed: Any, free: Any) -> None:
        index, own = old.index_of(features), features[followed]
        used = free[np.ptp(own[:, free], axis=0) > 0][:_MOST_SLOPES]
        lowest, highest = own[:, used].min(axis=0), own[:, used].max(axis=0)
        form = replace(old, used=used, lowest=lowest, highest=highest, centre=0.0, scale=1.0)
        terms = form._terms(own)
        count = min(max(_MOST_SLOPES // max(terms.shape[1], 1), 1), _MOST_SLOPE_KNOTS)
        self._form = form = replace(
            form,
            centre=terms.mean(axis=0),
            scale=terms.std(axis=0),
            knots=_knots(index[followed], _KNOTS),
            slope_knots=_knots(index[followed], count),
        )
        self._followed, self._terms = followed, form._terms(features)
        self._fine = sparse.csr_array(_hats(index, form.knots))
        self._coarse = _hats(index, form.slope_knots)
        rows = np.flatnonzero(followed)
        rows = rows[:: max(len(rows) // _ROWS_FOR_CURVATURE, 1)]
        products = self._terms[rows, :, None] * self._coarse[rows, None, :]
        design = np.hstack([_hats(index[rows], form.knots), products.reshape(len(rows), -1)])
        self._gram = design.T @ design * (followed.sum() / len(rows))
        self._ridge = np.where(np.arange(len(self._gram)) < len(form.knots), 1.0, _RIDGE)
        self._inverse = np.linalg.inv(self._gram + np.diag(self._ridge))

    def _values(self, coefficients: np.ndarray) -> np.ndarray:
        curve, slopes = self._split(coefficients)
        return self._fine @ curve + np.einsum("nk,nk->n", self._terms @ slopes, self._coarse)

    def _split(self, coefficients: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        curve, slopes = np.split(coefficients, [len(self._form.knots)])
        return curve, slopes.reshape(-1, len(self._form.slope_knots))

    def _step(self, residuals: np.ndarray, pull: Any = 0) -> np.ndarray:
        residuals = residuals * self._followed
        slopes = self._terms.T @ (self._coarse * residuals[:, None])
        gradient = np.append(self._fine.T @ residuals, slopes) - pull * self._ridge
        return np.einsum("ij,j->i", self._inverse, gradient)

    def _nearest(self, log_h: np.ndarray) -> np.ndarray:
        """Start from the curve alone, so that the slopes explain only what it cannot."""
        fine, coefficients = self._fine[self._followed], np.zeros(len(self._ridge))
        means = fine.T @ log_h[self._followed] / np.maximum(fine.sum(axis=0), 1e-300)
        known = fine.sum(axis=0) > 0
        knots = self._form.knots
        coefficients[: len(knots)] = np.interp(knots, knots[known], means[known])
        for _ in range(3):
            coefficients += self._step(log_h - self._values(coefficients))
        return coefficients

    def solve(self, log_h: np.ndarray, worth: np.ndarray, moves: Any) -> np.ndarray:
        """Return the logarithms at which a state's importance is the mean of what follows it."""
        onward = moves @ sparse.diags_array(_MEMORY * self._followed)
        system = (sparse.eye_array(len(worth)) - onward).tocsc()
        returns = splu(system, permc_spec="NATURAL", diag_pivot_thresh=0, relax=1, panel_size=1)
        first = coefficients = self._nearest(log_h)
        log_h = self._values(coefficients)
        for _ in range(_ITERATIONS):
            h = np.exp(log_h.clip(-600, 600))
            ratios = returns.solve(worth + moves @ (h * (1 - _MEMORY * self._followed))) / h
            step = self._step(np.minimum(ratios, _LARGEST_RATIO) - 1, coefficients - first)
            change = self._values(step)
            damping = 1 / max(1, np.abs(change[self._followed]).max() / 2)
            coefficients, log_h = coefficients + damping * step, log_h + damping * change
        return log_h

    def importance(self, log_h: np.ndarray) -> Importance:
        """Return the importance that is nearest to these logarithms."""
        curve, slopes = self._split(self._nearest(log_h))
        top = float(log_h[self._followed].max()) + 1
        return replace(self._form, curve=curve, slopes=slopes, top=top)


def _knots(index: np.ndarray, count: int) -> np.ndarray:
    """Return knots among the values, closer together where those are dense."""
    even = np.linspace(0, 1, count)
    ordered = np.sort(index)
    wanted = (np.quantile(ordered, even) + ordered[0] + even * np.ptp(ordered)) / 2
    return np.unique(ordered[np.searchsorted(ordered, wanted).clip(max=len(ordered) - 1)])
