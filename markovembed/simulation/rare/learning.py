"""Fitting an importance to pilot waves, by temporal differences.

A state's importance should be the mean of the worth and the importance that follow it. Every step
of every copy says something about that, whether or not the copy ever met the event.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from markovembed.simulation.rare.importance import Importance, hats
from markovembed.simulation.rare.mover import Moved

_KNOTS, _MOST_SLOPES, _MOST_SLOPE_KNOTS = 20, 120, 4
_MOST_ROWS, _ROWS_FOR_CURVATURE = 800_000, 30_000
_MEMORY, _ITERATIONS, _NEWTON_EVERY = 0.9, 16, 3  # the first is the λ of the temporal differences
_RIDGE, _LARGEST_RATIO, _LARGEST_CHANGE = 10, 100, 3
_UNFOLLOWED = 0.01  # the weight with which a state that no copy left keeps its old importance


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
        earners, earned = map(np.concatenate, zip(*self._worth))
        worth = np.bincount(earners, earned, self.size)
        parents, children, chances = map(np.concatenate, zip(*self._moves))
        moves = (chances / copies[parents], (parents, children))
        shape = (self.size, self.size)
        return copies > 0, worth / np.maximum(copies, 1), sparse.csr_array(moves, shape=shape)


def fitted(
    old: Importance, trail: Trail, free: np.ndarray, in_index: np.ndarray | None
) -> Importance:
    """Fit the curve and the slopes in the `free` features, and then any new index."""
    features = np.concatenate(trail.features)
    followed, worth, moves = trail.equations()
    fit = _Fit(old, features, followed, free)
    log_h = fit.solve(old(features)[0], worth, moves)
    if in_index is not None:
        own = features - np.average(features, axis=0, weights=fit.weights)
        scale = np.sqrt(np.average(own**2, axis=0, weights=fit.weights))
        own /= np.where(scale > 1e-9, scale, np.inf)
        weighted, index = own * fit.weights[:, None], np.zeros(len(scale))
        gram = weighted.T @ own + _RIDGE * np.eye(len(scale))
        slopes = np.linalg.solve(gram, np.einsum("nf,n->f", weighted, log_h))
        index[in_index] = (slopes / np.maximum(scale, 1e-9))[in_index]
        if index.any():
            fit = _Fit(replace(old, index=index), features, followed, free)
    return fit.importance(log_h)


class _Fit:
    """Least squares over the states of a trail, in the form of an importance."""

    def __init__(self, old: Importance, features: Any, followed: Any, free: Any) -> None:
        index, own = old.index_of(features), features[followed]
        used = free[np.ptp(own[:, free], axis=0) > 0][:_MOST_SLOPES]
        lowest, highest = own[:, used].min(axis=0), own[:, used].max(axis=0)
        form = replace(old, used=used, lowest=lowest, highest=highest, centre=0.0, scale=1.0)
        self._terms = form.terms(features)
        count = min(max(_MOST_SLOPES // max(2 * len(used), 1), 1), _MOST_SLOPE_KNOTS)
        self._form = form = replace(
            form,
            centre=self._terms.mean(axis=0),
            scale=self._terms.std(axis=0),
            knots=_knots(index[followed], _KNOTS),
            slope_knots=_knots(index[followed], count),
        )
        self._terms -= form.centre
        self._terms /= form.scale
        self._followed, self.weights = followed, np.where(followed, 1, _UNFOLLOWED)
        self._fine, self._coarse = _sparse_hats(index, form.knots), hats(index, form.slope_knots)
        gram = 0
        for rows in np.array_split(np.arange(len(index)), len(index) // _ROWS_FOR_CURVATURE + 1):
            products = self._terms[rows, :, None] * self._coarse[rows, None, :]
            design = np.hstack([self._fine[rows].toarray(), products.reshape(len(rows), -1)])
            design *= np.sqrt(self.weights[rows, None])
            gram += design.T @ design
        self._ridge = np.append(np.ones(len(form.knots)), np.full(products[0].size, _RIDGE))
        self._inverse = np.linalg.inv(gram + np.diag(self._ridge))

    def _values(self, coefficients: np.ndarray) -> np.ndarray:
        curve, slopes = self._split(coefficients)
        return self._fine @ curve + np.einsum("nk,nk->n", self._terms @ slopes, self._coarse)

    def _split(self, coefficients: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        curve, slopes = np.split(coefficients, [len(self._form.knots)])
        return curve, slopes.reshape(-1, len(self._form.slope_knots))

    def _step(self, residuals: np.ndarray, pull: Any = 0) -> np.ndarray:
        residuals = residuals * self.weights
        slopes = self._terms.T @ (self._coarse * residuals[:, None])
        gradient = np.append(self._fine.T @ residuals, slopes) - pull * self._ridge
        return np.einsum("ij,j->i", self._inverse, gradient)

    def _nearest(self, log_h: np.ndarray) -> np.ndarray:
        """Start from the curve alone, so that the slopes explain only what it cannot."""
        sums, totals = (self._fine.T @ (self.weights * each) for each in (log_h, 1))
        coefficients = np.pad(sums / totals, (0, len(self._ridge) - len(sums)))
        for _ in range(3):
            coefficients += self._step(log_h - self._values(coefficients))
        return coefficients

    def solve(self, old: np.ndarray, worth: np.ndarray, moves: Any) -> np.ndarray:
        """Return the logarithms at which a state's importance is the mean of what follows it."""
        onward = moves.multiply(_MEMORY * self._followed)
        system = sparse.csc_array(sparse.identity(len(worth)) - onward)
        returns = splu(system, permc_spec="NATURAL", diag_pivot_thresh=0, relax=1, panel_size=1)
        first = coefficients = self._nearest(old)
        log_h = self._values(coefficients)
        own, knots = self._fine.multiply(self._followed[:, None]).T.tocsr(), len(self._form.knots)
        for iteration in range(_ITERATIONS):
            h = np.exp(log_h.clip(-600, 600))
            assumed = h * (1 - _MEMORY * self._followed)
            ratios = (returns.solve(worth + moves @ assumed) / h).clip(max=_LARGEST_RATIO)
            residuals = np.where(self._followed, ratios - 1, 0)
            if iteration % _NEWTON_EVERY:
                step = self._step(residuals + (old - log_h) * ~self._followed, coefficients - first)
            else:
                # Plain steps carry news of the event back by only a few stages each.
                later = returns.solve((moves @ self._fine.multiply(assumed[:, None])).toarray())
                later *= ((ratios < _LARGEST_RATIO) / h)[:, None]
                slope = (own @ self._fine.multiply(np.maximum(ratios, 1e-3)[:, None])).toarray()
                curve = np.linalg.solve(slope - own @ later + np.eye(knots), own @ residuals)
                step = np.pad(curve, (0, len(coefficients) - knots))
            change = self._values(step)
            damping = 1 / max(1, np.abs(change[self._followed]).max() / _LARGEST_CHANGE)
            coefficients, log_h = coefficients + damping * step, log_h + damping * change
            if not iteration % _NEWTON_EVERY:
                first, old = first + damping * step, old + damping * change
        return log_h

    def importance(self, log_h: np.ndarray) -> Importance:
        """Return the importance that is nearest to these logarithms."""
        curve, slopes = self._split(self._nearest(log_h))
        top = float(log_h[self._followed].max()) + 1
        return replace(self._form, curve=curve, slopes=slopes, top=top)


def _sparse_hats(index: np.ndarray, knots: np.ndarray) -> Any:
    place, rows = np.interp(index, knots, np.arange(len(knots))), np.arange(len(index))
    ends = np.append(np.floor(place), np.ceil(place)).astype(int)
    return sparse.csr_array((np.append(1 - place % 1, place % 1), (np.tile(rows, 2), ends)))


def _knots(index: np.ndarray, count: int) -> np.ndarray:
    """Return knots among the values, closer together where those are dense."""
    even, ordered = np.linspace(0, 1, count), np.sort(index)
    wanted = (np.quantile(ordered, even) + ordered[0] + even * np.ptp(ordered)) / 2
    return np.unique(ordered[np.searchsorted(ordered, wanted).clip(max=len(ordered) - 1)])
