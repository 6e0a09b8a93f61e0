"""The exact law of the wait in a G/G/1 queue, by Wiener-Hopf factorisation on a fine grid.

The factors come from the Fourier series of a logarithm, as in R. Grübel's algorithm. It shares no
code with the simulator, and takes from a law only its `cdf` and `mean`.
"""

from typing import NamedTuple

import numpy as np

from markovembed.networks.laws import Law

_STEPS_PER_GAP, _POINTS = 250, 2**20


class Wait(NamedTuple):
    """The chance that the wait is longer than each of `times`, and its mean."""

    times: np.ndarray
    tails: np.ndarray
    mean: float

    def tail(self, time: float) -> float:
        return float(np.interp(time, self.times, self.tails))

    def quantile(self, level: float) -> float:
        return float(np.interp(level, 1 - self.tails, self.times))


def wait_of(arrival: Law, service: Law) -> Wait:
    """Return the long-run wait, with every time rounded to the nearest point of the grid."""
    step = arrival.mean / _STEPS_PER_GAP
    edges = step * (np.arange(_POINTS // 2) + 0.5)
    laws = [np.diff(law.cdf(edges[:-1]), prepend=0, append=1) for law in (arrival, service)]
    gaps, services = (np.fft.rfft(chances, _POINTS) for chances in laws)
    back = np.exp(2j * np.pi * np.arange(len(gaps)) / _POINTS)
    with np.errstate(invalid="ignore", divide="ignore"):
        factors = (1 - services * gaps.conj()) / (1 - back)  # without its root at 1
    factors[0] = (laws[0] - laws[1]) @ np.arange(len(edges))
    rising = np.fft.irfft(np.log(factors))[: len(edges)]
    rising[0] = 0
    chances = np.fft.irfft(np.exp(rising.sum() - np.fft.rfft(rising, _POINTS)))[: len(edges)]
    return Wait(edges, 1 - chances.cumsum(), -step * float(rising @ np.arange(len(edges))))
