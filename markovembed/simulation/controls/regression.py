"""Fitting the weights of controls, with errors that allow for the fit."""

from typing import NamedTuple

import numpy as np

_COLLINEAR = 1e-13  # of the largest eigenvalue of the controls' correlations
_CONSTANT = 1e-11  # spread of a column, relative to its size
_TINY_RIDGE = 1e-12
_EXACT = 1e-8  # spread of a residual, relative to that of its response
_FEW_CONTROLS, _RIDGE_STEP = 32, 10.0
_LEVELS = 0.3  # 2 is ideal for a reversible chain, but far too noisy in a short run
_FITTING_PIECES, _PIECES_PER_CONTROL = 400, 8


class Fit(NamedTuple):
    """Estimates of several means. `errors.T @ errors` is their covariance."""

    values: np.ndarray
    errors: np.ndarray
    freedom: np.ndarray  # the degrees of freedom of each
    weights: np.ndarray  # controls by responses: an estimate is the mean of response + controls·θ
    exact: np.ndarray  # whether the controls explained all that the run showed


def fitting_pieces(controls: int) -> int:
    """Return the number of short batches, over all runs, on which to fit so many weights."""
    return max(_FITTING_PIECES, _PIECES_PER_CONTROL * controls)


def fitting_cost(controls: int, responses: int) -> float:
    """Return the counted cost of `fit_jointly`, in the unit of `selection`."""
    ridges = min(responses, 3 if controls > _FEW_CONTROLS else responses)
    products = fitting_pieces(controls) * controls * (30 + 0.2 * controls + 0.5 * responses)
    return 3e5 + products + ridges * (1e5 + 150 * controls**2 + 0.6 * controls**3)


def by_group(sums: np.ndarray, groups: int) -> np.ndarray:
    """Add consecutive rows, to leave `groups` of them."""
    return sums.reshape(groups, len(sums) // groups, *sums.shape[1:]).sum(axis=1)


def centred(sums: np.ndarray, lengths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the means per step, and the sums less their share of them. Rounding noise is 0."""
    means = sums.sum(axis=0) / lengths.sum()
    rest = sums - np.outer(lengths, means)
    return means, rest * (_norms(rest) > _CONSTANT * _norms(sums))


def _norms(columns: np.ndarray) -> np.ndarray:
    return np.sqrt(np.einsum("ij,ij->j", columns, columns))


def whitening(gram: np.ndarray) -> np.ndarray:
    """Return T with Tᵀ·gram·T = I, leaving out what is constant or repeats other controls."""
    spread = np.sqrt(np.diag(gram))
    scale = np.divide(1, spread, out=np.zeros_like(spread), where=spread > 0)
    sizes, directions = np.linalg.eigh(gram * scale * scale[:, None])
    kept = sizes > _COLLINEAR * sizes.max(initial=0)
    return scale[:, None] * directions[:, kept] / np.sqrt(sizes[kept])


def fit_paired(
    responses: np.ndarray, controls: np.ndarray, lengths: np.ndarray, groups: int
) -> Fit:
    """Regress each response's batch means on those of its own control, as Loh does."""
    lengths = by_group(lengths, groups)
    means, y = centred(by_group(responses, groups), lengths)
    offsets, x = centred(by_group(controls, groups), lengths)
    squares = _norms(x) ** 2
    varies = squares > 0
    inverse = np.divide(1, squares, out=np.zeros_like(squares), where=varies)
    weights = -(x * y).sum(axis=0) * inverse
    residuals = y + x * weights
    freedom = groups - 1.0 - varies
    errors = residuals * np.sqrt((groups / lengths.sum() ** 2 + offsets**2 * inverse) / freedom)
    exact = _norms(residuals) <= _EXACT * _norms(y)
    return Fit(means + weights * offsets, errors, freedom, np.diag(weights), exact)


def fit_jointly(
    responses: np.ndarray,
    controls: np.ndarray,
    martingales: np.ndarray,
    prior: np.ndarray,
    lengths: np.ndarray,
    groups: int,
    levels: np.ndarray | None = None,
) -> Fit:
    """Fit all weights on many short batches, and jackknife the fit over `groups` long ones.

    Short batches say little about slow changes, so the weights are drawn towards `prior` by a
    ridge. Its metric is the long-run covariance of the controls, which their martingales show in
    a run of any length, and it fades as the run grows or the fit improves.

    With no good prior, give `levels`: each h in the middle of each batch, less its mean. They show
    the slow changes in place of the ridge. What is left is then made to be uncorrelated with each
    control less some of its level, which stands for the control's sum over the batches around.
    """
    means, y = centred(responses + controls @ prior, lengths)
    offsets, x = centred(controls, lengths)
    basis = whitening(x.T @ x)
    rank = basis.shape[1]
    unit = 1 / np.linalg.norm(lengths)
    design = np.column_stack([lengths * unit, x @ basis])
    reading = np.r_[unit, -offsets @ basis]  # the fit per step where every control is 0
    instruments, metric = design, np.zeros((rank + 1, rank + 1))
    if levels is None:
        whitened = martingales @ basis
        metric[1:, 1:] = whitened.T @ whitened * rank / len(lengths)
    else:
        instruments = np.column_stack([design[:, 0], design[:, 1:] - _LEVELS * (levels @ basis)])
    parts = instruments.reshape(groups, -1, rank + 1)
    grams = parts.transpose(0, 2, 1) @ design.reshape(parts.shape)
    gram = grams.sum(axis=0)

    left = _norms(y - design @ np.linalg.solve(gram, instruments.T @ y))
    spread = np.maximum(_norms(y), _norms(by_group(y, groups)))  # long batches show slow noise
    unexplained = np.divide(left, spread, out=np.zeros_like(left), where=spread > 0) ** 2
    # A direction that only the group left out informs keeps the prior's weight.
    others = gram - grams + _TINY_RIDGE * np.eye(rank + 1)
    slopes = np.empty((rank + 1, len(means)))
    shifts = np.empty((groups, len(means)))
    ridges = unexplained * (levels is None)
    if rank > _FEW_CONTROLS and levels is None:  # shared, as each costs many factorisations
        with np.errstate(divide="ignore"):
            ridges = _RIDGE_STEP ** np.round(np.log(unexplained) / np.log(_RIDGE_STEP))
        ridges[unexplained <= _EXACT**2] = 0
    for ridge in np.unique(ridges):
        own = ridges == ridge
        slopes[:, own] = fitted = np.linalg.solve(gram + ridge * metric, instruments.T @ y[:, own])
        residuals = (y[:, own] - design @ fitted).reshape(groups, -1, fitted.shape[1])
        scores = parts.transpose(0, 2, 1) @ residuals + _TINY_RIDGE * fitted
        scores -= ridge * metric @ fitted / groups
        leave_out = others + ridge * (1 - 1 / groups) * metric
        shifts[:, own] = -reading @ np.linalg.solve(leave_out, scores)
    bias = (groups - 1) * shifts.mean(axis=0)
    deviations = (shifts.mean(axis=0) - shifts) * np.sqrt(1 - 1 / groups)
    return Fit(
        values=means + reading @ slopes - bias,
        errors=np.vstack([deviations, bias]),  # the correction is itself uncertain
        freedom=_tail_freedom(deviations),
        weights=prior - basis @ slopes[1:],
        exact=left <= _EXACT * _norms(centred(responses, lengths)[1]),
    )


def _tail_freedom(deviations: np.ndarray) -> np.ndarray:
    """Count fewer degrees of freedom where a few batches carry most of the variance."""
    norms = _norms(deviations)
    shares = np.divide(deviations, norms, out=np.zeros_like(deviations), where=norms > 0) ** 2
    return 3 / np.maximum((shares**2).sum(axis=0), 3 / (len(deviations) - 1))
