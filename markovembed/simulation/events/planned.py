"""A path that is ready to be forked into a network's runs."""

from typing import NamedTuple

from markovembed.simulation.choice import Choice
from markovembed.simulation.events.log import LoggedPath


class PlannedPath(NamedTuple):
    """A path that has not moved, and the pieces into which each of its runs is to be cut.

    With the combined estimator, `choice` says which `controls` pay for the `judged` measures.
    """

    path: LoggedPath
    pieces: int
    judged: tuple[str, ...] = ()
    choice: Choice | None = None
    controls: int = 0
