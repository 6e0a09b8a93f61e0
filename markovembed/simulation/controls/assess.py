"""From a controlled run's sums to estimates, and to the reasons for doubting them."""

import math

import numpy as np

from markovembed.errors import UnstableError
from markovembed.simulation import doubts
from markovembed.simulation.analysis import Assessment, allow_for_unseen
from markovembed.simulation.batches import Batches
from markovembed.simulation.controls.regression import (
    Fit,
    by_group,
    centred,
    fit_jointly,
    fit_paired,
)
from markovembed.simulation.controls.scheme import PLAIN_SPANS, STRETCHES, Fitting, Sums
from markovembed.simulation.jackknife import Jackknife
from markovembed.simulation.length import Length
from markovembed.support.notices import Kind

_BARELY_MOVED = 0.8  # the correlation of neighbouring stretches
_EXCURSION = 20  # steps
_OFF_CENTRE = 6  # standard errors
_ROUNDING = 1e-13
_SATURATED = doubts.Doubt(
    "The controls fit {} exactly on the states visited, but not on all. The interval is a rough "
    "allowance for states that the run never reached.",
    Kind.INACCURATE,
)


def assess(
    scheme: Fitting, batches: Batches, length: Length, confidence: float, count: int
) -> Assessment:
    """Estimate the measures from the pieces of all runs, with the controls' weights fitted."""
    (sums, prior), lengths = scheme.sums(batches), batches.lengths
    groups = batches.runs * math.ceil(count / batches.runs)
    if scheme.paired:
        fit = fit_paired(sums.responses, sums.controls, lengths, groups)
    else:
        martingales = sums.changes - sums.controls
        levels = _levels(sums.changes, batches.runs) if scheme.by_levels else None
        fit = fit_jointly(
            sums.responses, sums.controls, martingales, prior, lengths, groups, levels
        )
    if scheme.may_miss_jumps:
        sums, fit = _plain_where_off_centre(sums, fit, prior, lengths, groups)
    reach = np.ptp(np.cumsum(sums.changes @ fit.weights, axis=0), axis=0)
    skipped = scheme.every > 1 and centred(sums.plain, lengths)[1].any(axis=0)
    unseen = np.zeros(len(reach))
    if (fit.exact & (fit.weights.any(axis=0) | skipped)).any():
        unseen = _unseen_error(scheme, fit, reach, lengths.sum())
    sizes = np.abs(sums.responses).sum(0) + np.abs(sums.controls).sum(0) @ np.abs(fit.weights)
    values, slopes = scheme.shown(fit.values)
    involved = slopes != 0
    allowance = np.sqrt(slopes**2 @ (unseen + _ROUNDING * sizes / lengths.sum()) ** 2)
    errors = np.vstack([fit.errors @ slopes.T, allowance])
    freedom = np.where(involved, fit.freedom, fit.freedom.max()).min(axis=1)
    jackknife, skewness = Jackknife(values, errors), Jackknife(values, errors[:groups]).skewness
    found = Assessment(scheme.names, jackknife, jackknife.reaches(confidence, freedom, skewness))
    found.batches = groups
    plain = _means(sums.plain, lengths, groups)
    found.plain = dict(zip(scheme.names, np.linalg.norm(plain.errors @ slopes.T, axis=0).tolist()))

    found.doubt(doubts.UNDEFINED, np.isnan(values))
    found.exact = scheme.exact
    proved = fit.exact & (unseen == 0)
    for doubt, flags in _signs(scheme, sums, batches, length, fit, proved, groups):
        found.doubt(doubt, involved @ flags)
    if unseen.any() and scheme.probes() is not None:
        found.doubt(_SATURATED, involved @ (unseen > 0))
    rewards = Batches(sums.plain, lengths)
    allow_for_unseen(
        found, rewards, scheme.measures, confidence, rewards=(reach == 0) & scheme.rewards
    )
    return found


def _plain_where_off_centre(
    sums: Sums, fit: Fit, prior: np.ndarray, lengths: np.ndarray, groups: int
) -> tuple[Sums, Fit]:
    """Do without the controls where what they add to a response plainly does not average to 0.

    A count that is reset in a rare state drifts upwards in all the others, and a run that works
    out drifts at some steps only may never meet that state there.
    """
    added = _means(sums.responses + sums.controls @ fit.weights - sums.plain, lengths, groups)
    rounding = _ROUNDING * np.abs(sums.plain).sum(axis=0) / lengths.sum()
    is_off = np.abs(added.values) > _OFF_CENTRE * added.stderr + 1e3 * rounding
    plain = centred(sums.plain, lengths)[1]
    is_rare = ~plain.any(axis=0) | doubts.rest_on_few(plain[None])
    is_off &= ~(is_rare & prior.any(axis=0))  # a truncation knows more of those than the run
    if not is_off.any():
        return sums, fit
    none = np.zeros((len(lengths), 1))
    alone = fit_jointly(sums.plain, none, none, 0 * prior[:1], lengths, groups)
    mixed = Fit(*(np.where(is_off, own, other) for own, other in zip(alone, fit)))
    return sums._replace(responses=np.where(is_off, sums.plain, sums.responses)), mixed


def _levels(changes: np.ndarray, runs: int) -> np.ndarray:
    """Return each h in the middle of each batch, less its mean over that run."""
    own = changes.reshape(runs, -1, changes.shape[1])
    levels = np.cumsum(own, axis=1) - own / 2
    return (levels - levels.mean(axis=1, keepdims=True)).reshape(changes.shape)


def _means(sums: np.ndarray, lengths: np.ndarray, groups: int) -> Jackknife:
    totals, steps = Batches(by_group(sums, groups), by_group(lengths, groups)).left_out()
    return Jackknife.of(totals / steps[:, None])


def _unseen_error(scheme: Fitting, fit: Fit, reach: np.ndarray, steps: float) -> np.ndarray:
    """Allow for the states that a run missed, where the controls fitted the rest exactly.

    An exact fit may be an identity, as on M/M/1, or an accident of the states visited. Probes tell
    which. An excursion that the run just missed would have moved it by about the range of θᵀh,
    its `reach`, or by a few steps' misfit; and by no more than the misfit's mean.
    """
    if (probes := scheme.probes()) is None:
        return 2 * reach / steps * fit.exact
    responses, controls, chances = probes
    weights = fit.weights[: controls.shape[1]]
    misfit = np.abs(responses + controls @ weights - fit.values)
    noise = 1e-7 * (np.abs(responses) + np.abs(controls) @ np.abs(weights) + abs(fit.values))
    expected = chances @ np.where(misfit > noise, misfit, 0)
    typical = expected / np.maximum(chances @ (misfit > noise), 1e-300)
    missed = np.maximum(reach, max(_EXCURSION, 2 * scheme.every) * typical)
    error = 2 * np.minimum(expected, missed / steps)
    return error * (fit.exact & (error > _ROUNDING * np.abs(fit.values)))


def _signs(
    scheme: Fitting,
    sums: Sums,
    batches: Batches,
    length: Length,
    fit: Fit,
    proved: np.ndarray,
    groups: int,
) -> list[tuple[doubts.Doubt, np.ndarray]]:
    """Return each sign that the runs are too short, and the responses that show it."""
    lengths = batches.lengths
    plain, residuals = (
        centred(part, lengths)[1].reshape(batches.runs, batches.per_run, -1)
        for part in (sums.plain, sums.responses + sums.controls @ fit.weights)
    )
    stretches = doubts.stretches(plain, max(STRETCHES // batches.runs, 10))
    wandered = doubts.correlation(stretches) > _BARELY_MOVED
    if wandered.any():
        _require_centred_controls(scheme, _means(sums.controls, lengths, groups))
    left = doubts.signs(residuals, warmed_up=True)
    if scheme.relaxation:  # then the length that is needed is known
        left.pop(doubts.RARE, None)
    found = [(doubt, flags & ~fit.exact) for doubt, flags in left.items()]
    seen = [(doubts.RARE, doubts.rest_on_few(plain))]
    if not scheme.relaxation and groups > batches.runs:
        seen.append((doubts.CORRELATED, wandered))
    seen = [*lengths_needed(scheme, batches.runs, length), *seen]
    return [(doubt, flags & plain.any(axis=(0, 1)) & ~proved) for doubt, flags in seen] + found


def _require_centred_controls(scheme: Fitting, drifts: Jackknife) -> None:
    """The drifts of an unstable model do not average to 0, and can cancel its growth exactly."""
    if (np.abs(drifts.values) > 5 * drifts.stderr).any() and not scheme.known_stable():
        raise UnstableError(
            f"{scheme.title} drifted throughout the run, and its controls did not average to 0. "
            "It may be unstable. If it is not, run many more steps, or declare `stable`."
        )


def lengths_needed(
    scheme: Fitting, runs: int, length: Length
) -> list[tuple[doubts.Doubt, np.ndarray]]:
    """Runs share the steps that the model is known to need, but the pull of the start adds up."""
    found = []
    for enough in np.unique(scheme.enough)[::-1] if scheme.relaxation else ():
        pull = runs * math.exp(-length.warmup / scheme.relaxation)
        needed = max(enough / runs, pull * min(scheme.relaxation, enough / PLAIN_SPANS))
        if length.measured < needed:
            why = f"this load needs about {float(f'{needed:.2g}'):,.0f} steps a run"
            found.append((doubts.too_short(why), scheme.enough == enough))
    return found
