"""From batch sums to derivatives, their standard errors by the jackknife, and checks on bias."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from markovembed.simulation.batches import Batches
from markovembed.simulation.gradients.differences import contrasts
from markovembed.simulation.gradients.problem import Problem, Tuning
from markovembed.simulation.gradients.result import MeasureGradient, direction_label
from markovembed.simulation.jackknife import Jackknife

# Chance alone takes a check this many of its standard errors from 0 about once in 10,000 times.
_SIGNIFICANT = 4.5
_ROUNDING = 1e-9


@dataclass(frozen=True)
class Summary:
    """The estimates, and labels of the derivatives that each check has found fault with."""

    measures: dict[str, MeasureGradient]
    biased: list[str]
    kinked: list[str]
    patchy: list[str]
    undefined: list[str]


def _statistics(problem: Problem, tuning: Tuning, sums: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return the values, and then the derivatives, their biases and their kinks."""
    above, below = sums[:, :, 0], sums[:, :, 1]
    values = above[:, 0] / below[:, 0]
    if tuning.step is not None:
        parts = contrasts(problem.offsets(tuning.step))[:, None] @ (above / below - values[:, None])
        return values, *parts
    slopes = (above[:, 1:] - values[:, None] * below[:, 1:]) / below[:, :1]
    whole, late = np.split(slopes, 2, axis=1)
    return values, whole, late, np.zeros_like(late)


def summarise(
    problem: Problem, tuning: Tuning, sums: np.ndarray, confidence: float, least_reaches: Any = 0
) -> Summary:
    """Turn a `GradientPath`'s batches into estimates. `least_reaches` are for the values."""
    with np.errstate(all="ignore"):
        left_out, _ = Batches(sums, np.ones(len(sums))).left_out()
        sampled, slopes, *checks = _statistics(problem, tuning, left_out)
        floor = np.maximum(Jackknife.of(slopes).stderr / 2, 1e-4 * np.abs(slopes[0]))
        floor = np.maximum(floor, _ROUNDING * np.abs(sampled[0]))
        bias, kink = (
            np.abs(check.values) * (np.abs(check.values) > _SIGNIFICANT * check.stderr)
            for check in map(Jackknife.of, checks)
        )
        biased, kinked = bias > floor, kink > floor
        values, slopes = problem.shown(sampled, slopes / problem.scales[:, None])
        # Where runs hardly vary, the bias of a difference is most of its error.
        slack = np.zeros_like(slopes[0])
        if tuning.step is not None and bias.any():
            shifts = np.stack([bias / problem.scales[:, None], np.zeros_like(bias)])
            slack = 2 * np.ptp(problem.shown(sampled[[0, 0]], shifts)[1], axis=0)
    own, derived = Jackknife.of(values), Jackknife.of(slopes.swapaxes(1, 2))
    estimates = own.estimates(np.maximum(own.reaches(confidence), least_reaches))
    derivatives = iter(derived.estimates(derived.reaches(confidence) + slack.T))
    measures = {
        name: MeasureGradient(**vars(each), derivatives=dict(zip(problem.directions, derivatives)))
        for name, each in zip(problem.measures, estimates)
    }

    def directions(flags: np.ndarray) -> list[str]:
        return [direction_label(d) for d, row in zip(problem.directions, flags) if row.any()]

    defined = np.isfinite(slopes).all(axis=(0, 1))
    undefined = [name for name, fine in zip(problem.measures, defined) if not fine]
    patchy = _patchy(problem, tuning, sums)
    return Summary(measures, directions(biased), directions(kinked & ~biased), patchy, undefined)


def by_run(problem: Problem, tuning: Tuning, batches: Batches) -> dict[str, tuple[float, ...]]:
    """Return each replication's own values and derivatives."""
    with np.errstate(all="ignore"):
        sampled, slopes, *_ = _statistics(problem, tuning, batches.by_run()[0].sum(axis=1))
        values, slopes = problem.shown(sampled, slopes / problem.scales[:, None])
    found = {}
    for place, name in enumerate(problem.measures):
        found[name] = tuple(values[:, place].tolist())
        for direction, own in zip(problem.directions, slopes[:, :, place].T.tolist()):
            found[f"d {name}/d {direction_label(direction)}"] = tuple(own)
    return found


def _patchy(problem: Problem, tuning: Tuning, sums: np.ndarray) -> list[str]:
    """Name the derivatives on which nothing bore in most batches: they rest on rare events."""
    with np.errstate(all="ignore"):
        means = sums[:, :, 0] / sums[:, :, 1]
        changes = sums[:, 1 : 1 + len(problem.directions), 0] / sums[:, :1, 1]
        if tuning.step is not None:
            changes = contrasts(problem.offsets(tuning.step))[0] @ means
        seen = (np.abs(changes) > _ROUNDING * np.abs(means[:, :1])).mean(axis=0)
    return [
        f"{problem.sampled[place]} in {direction_label(problem.directions[direction])}"
        for direction, place in np.argwhere((seen > 0) & (seen < 0.5) & problem.watched)
    ]
