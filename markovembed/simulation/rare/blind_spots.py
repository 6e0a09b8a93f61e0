"""Parts of a network that copies can only draw as a plain run would."""

from markovembed.networks.features import Feature
from markovembed.networks.network import Network
from markovembed.simulation.rare.mover import Mover
from markovembed.simulation.splitting import Splitting
from markovembed.support.notices import Kind, Notice, listed

_FEW = 100  # occurrences in the whole pilot


def blind_spots(network: Network | None, mover: Mover, splitting: Splitting) -> list[Notice]:
    """Warn of what could lead to a rare event, and which no splitting of events makes likelier."""
    if network is None or not splitting.measures:
        return []
    time, causes = splitting.pilot / mover.pace, []
    kinds = list(network.classes.items())
    for name, station in network.stations.items():
        if station.uptime and 10 * station.uptime.mean * _FEW > time:
            causes.append(f"the rare breakdowns of [stations.{name}]")
        laws = (kinds[k][1].service for k in network.members[name])
        if network.disciplines[name] is Feature.SPT and any(law and law.scv > 0 for law in laws):
            causes.append(
                f"one very long service at [stations.{name}], whose line is ordered by work"
            )
    rare = (network.flows > 0) & (network.flows * time < 10 * _FEW)
    causes += [
        f"the rare visits of [classes.{name}]" for (name, _), flag in zip(kinds, rare) if flag
    ]
    text = (
        f"Splitting cannot bring about {listed(causes)}. If that is what leads to "
        f"{listed(splitting.measures)}, the value may be far too low."
    )
    return [Notice(text, Kind.RARE_EVENT)] * bool(causes)
