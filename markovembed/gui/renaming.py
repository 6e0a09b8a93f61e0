"""What a new name for a station or a class does to the names of measures and parameters."""

import re
from collections.abc import Mapping

from markovembed.modeling.asked import SERVICE_LEVEL
from markovembed.networks.measures import ALL_MEASURES
from markovembed.networks.network import Network

_OF_CLASSES = ("arrival", "service", "patience", "population", "sample")

# The new name, under the table ("stations" or "classes") and the old name.
Renames = Mapping[tuple[str, str], str]


def new_names(before: Network, after: Network, renames: Renames) -> dict[str, str]:
    """Return what each measure and parameter of a network is called after some renames."""
    names = {}
    for parameter in before.parameters:
        owner, _, key = parameter.rpartition(".")
        table = "classes" if key in _OF_CLASSES else "stations"
        names[parameter] = f"{renames.get((table, owner), owner)}.{key}"
    for table in ("stations", "classes"):
        for name in getattr(before, table):
            old = _suffix(before, table, name)
            new = _suffix(after, table, renames.get((table, name), name))
            if old and new:
                names |= {kind + old: kind + new for kind in (*ALL_MEASURES, SERVICE_LEVEL)}
    return names


def _suffix(network: Network, table: str, name: str) -> str | None:
    """Return the ending of the measures of a station or a class, if it has any."""
    suffix, groups = f".{name}", network.groups
    while table == "stations" and suffix in groups and groups[suffix] != network.members.get(name):
        suffix = f".stations{suffix}"
    return suffix if suffix in groups else None


def replaced(text: str, names: Mapping[str, str]) -> str:
    """Replace whole names in a formula or a list. Where two overlap, the longer counts.

    >>> replaced("jobs.a + jobs.a b", {"jobs.a": "jobs.c", "jobs.a b": "jobs.a b"})
    'jobs.c + jobs.a b'
    """
    present = sorted((name for name in names if name in text), key=len, reverse=True)
    pattern = rf"(?<![\w.])(?:{'|'.join(map(re.escape, present))})(?![\w.])"
    return re.sub(pattern, lambda name: names[name[0]], text) if present else text
