"""Holding the times that a run drew against the known moments of their laws.

A queue's mean rests on the mean square of its times, and the variance of that on their fourth
power. A run that missed the longest times is too low and too sure at once, and its batches cannot
show it. The declared laws can.
"""

import math
from collections.abc import Collection

import numpy as np

from markovembed.networks.laws import Law, Pareto
from markovembed.networks.network import Network
from markovembed.networks.scipy_law import ScipyLaw
from markovembed.simulation import doubts
from markovembed.simulation.analysis import Assessment
from markovembed.simulation.batches import BATCHES
from markovembed.simulation.events import layout as at
from markovembed.support.notices import Kind

# In the run's own standard errors, how far a drawn mean square may fall short of its law's.
_SURPRISING, _INCREDIBLE = 3.5, 6
_SIGNIFICANT = 8  # the 98% point of chi-squared with two degrees of freedom
_FEW_VISITS, _TELLING_SHARE = 30, 0.01
_MANY_SERVERS = 10**6  # stands for unlimited ones
UNTYPICAL = doubts.too_short("it drew untypical numbers of long times", Kind.RARE_EVENT)


def _drawn_laws(network: Network) -> dict[str, Law | None]:
    """Return the laws in the order of a run's surplus, by their place in a network file."""
    keys = [f"[classes.{name}] {key}" for name in network.classes for key in ("arrival", "service")]
    keys += [f"[stations.{n}] {key}" for n in network.stations for key in ("uptime", "downtime")]
    return dict(zip(keys, at.all_laws(network)))


def allow_for_draws(
    found: Assessment, network: Network, surplus: np.ndarray, quantiles: Collection[str]
) -> None:
    """Lengthen the intervals to reach where a run with typical draws would have been.

    `surplus[run, piece, law]` holds by how much the times and their squares exceeded their means.
    Regressing each measure's batches on those two shows how much it depends on them.
    """
    count = math.ceil(BATCHES / len(surplus))
    errors = np.concatenate(doubts.stretches(found.pieces, count))
    for column in map(found.names.index, quantiles):  # their pieces are those of a tail
        size, stderr = np.linalg.norm(errors[:, column]), found.jackknife.stderr[column]
        errors[:, column] *= stderr / size if size and stderr < math.inf else 0
    variance = (errors**2).sum(axis=0)
    shift = np.zeros_like(variance)
    for place, (key, law) in enumerate(_drawn_laws(network).items()):
        if law and law.second_moment == math.inf:
            text = (
                f"{key} has infinite variance, so the intervals of {{}} are not to be trusted. A "
                "mean queue behind such times can itself be infinite."
            )
            found.doubt(doubts.Doubt(text, Kind.INACCURATE), np.isfinite(found.jackknife.stderr))
        drawn = np.concatenate(doubts.stretches(surplus[:, :, place], count))
        if law is None or law.scv < 1e-9 or not drawn.any() or len(drawn) < BATCHES:
            continue
        total, centred = drawn.sum(axis=0), drawn - drawn.mean(axis=0)
        shortfall, noise = -total[1], np.linalg.norm(centred[:, 1])
        if shortfall > _INCREDIBLE * noise:
            why = f"it drew too few of the longest times of {key} to match that law's mean square"
            found.doubt(doubts.too_short(why, Kind.RARE_EVENT), np.isfinite(found.jackknife.stderr))
        elif law.scv > 1 or isinstance(law, Pareto | ScipyLaw) or shortfall > _SURPRISING * noise:
            slopes = np.linalg.lstsq(centred, errors, rcond=1e-10)[0]
            fitted = ((centred @ slopes) ** 2).sum(axis=0)
            depends = fitted * len(drawn) > _SIGNIFICANT * variance
            shift -= total @ slopes * depends
    found.allow_for(shift[None], UNTYPICAL)


def doubt_rare_work(found: Assessment, network: Network, tallies: np.ndarray) -> None:
    """Doubt every measure if what brings a real share of the long delays hardly ever came.

    That can be a class, or a station's breakdowns, which hold up all its servers.
    """
    sources = [
        (f"[classes.{name}] came {count:.0f} times", count, flow, kind.service)
        for (name, kind), count, flow in zip(
            network.classes.items(), tallies[:, at.TRIED], network.flows
        )
        if kind.service
    ]
    for name, station in network.stations.items():
        if station.uptime and station.downtime:
            rate = 1 / (station.uptime.mean + station.downtime.mean)
            count, servers = rate * tallies[0, at.TIME], min(station.mean_servers, _MANY_SERVERS)
            what = f"[stations.{name}] breaks down about {count:.2g} times in such a run"
            sources.append((what, count, rate * servers, station.downtime))
    squares = np.array([rate * min(law.second_moment, 1e200) for *_, rate, law in sources])
    for (what, count, *_), share in zip(sources, squares / squares.sum()):
        if count < _FEW_VISITS and share > _TELLING_SHARE:
            why = f"{what}, yet brings much of the work"
            found.doubt(doubts.too_short(why, Kind.RARE_EVENT), np.isfinite(found.jackknife.stderr))
