"""The flat arrays of the controls, and the numbers of which each control is a product."""

from typing import NamedTuple

import numpy as np

from markovembed.simulation.events.layout import record

# Functions of a draw, less their means: the draw, its square, and its excess over three knots.
DRAW, SQUARE, OVER_MIDDLE, OVER_LONG, OVER_RARE = range(5)

# Functions of the state, as one source of draws sees it. Work is counted in mean services.
# OWN is the work at its station, and COMING what the times already drawn will add to that or
# withhold. TOTAL is all the work in the network that its station will get, and UPSTREAM the part
# that is not there yet. FEEDING is the work at the stations just before it, NEXT that at those just
# after it, and REST that further on or behind the same dispatcher. AHEAD is the work at the station
# of this class and those declared before it. CLOCK is the time left of the source's last draw.
(ONE, OWN, COMING, TOTAL, UPSTREAM, FEEDING, NEXT, REST, AHEAD, COUNT, WAITING, CLOCK) = range(
    5, 17
)
# LITTLE_x is 1 where x is 0, and fades as x passes the station's usual work.
(LITTLE_OWN, LITTLE_UPSTREAM, LITTLE_FEEDING, LITTLE_NEXT, LITTLE_REST) = range(17, 22)
(LITTLE_AHEAD, ROOT_OWN, ROOT_TOTAL, ROOT_UPSTREAM, ROOT_NEXT, ROOT_REST) = range(22, 28)
# x_IF_y is x times LITTLE_y. x_OR_y is a smooth minimum of the two.
(TOTAL_IF_OWN, TOTAL_IF_NEXT, TOTAL_IF_REST, OWN_IF_UPSTREAM, OWN_IF_FEEDING) = range(28, 33)
(TOTAL_OR_NEXT, TOTAL_OR_REST, OWN_OR_NEXT, OWN_OR_REST) = range(33, 37)
# The work at the station above three of its usual levels, and its two longest services under way.
(ABOVE_USUAL, ABOVE_HIGH, ABOVE_RARE, LONGEST, SECOND, OWN_IF_LONGEST) = range(37, 43)
# From here on: the work of each group of classes, with what the times already drawn will bring.
GROUPS, MOST_GROUPS = 43, 12
SLOTS = GROUPS + MOST_GROUPS

# The weights with which a source adds up the classes.
(TO_OWN, TO_TOTAL, TO_FEEDING, TO_NEXT, TO_REST, TO_AHEAD, TO_COUNT, SUMS) = range(8)
# What is drawn, for a class or for a station.
SERVICE, GAP, BATCH, PATIENCE, UPTIME, DOWNTIME, ROUTE = range(7)

# `known` customers have a service time that may be looked at, of which `work` is left, and `active`
# ones are being served. `pending` arrive from outside at the time `due`, and `flow` do so on
# average in a tick.
CLASS = record(f8="count known active work rate pending due flow", i8="station")
# `rate` is that of a mean service. `changes` is when it next goes down or up. `longest` and
# `second` are the latest ends of services. A station that `looks` orders its line by service time.
STATION = record(f8="count servers speed rate changes longest second", i8="down shares looks")
# A draw times `rate` is in units of its mean. `owner` is its class or station. Its terms are those
# from `first` to `last`, and need the functions from LITTLE_OWN on only if it is `curved`.
SOURCE = record(
    f8="rate cap mean square middle long rare over_middle over_long over_rare "
    "level usual high highest",
    i8="what owner target station first last curved",
)
LINK = record(f8="weight", i8="origin target")


class State(NamedTuple):
    """What the controls know of a run. A time is known from the moment when it first matters."""

    clock: np.ndarray
    classes: np.ndarray
    stations: np.ndarray


class View(NamedTuple):
    """How a state is summed up. No amount of work counts for more than `most`."""

    onward: np.ndarray  # links from a class's services to the classes that they feed
    inward: np.ndarray  # and from its arrivals
    groups: np.ndarray  # links from classes to groups
    most: float


class Terms(NamedTuple):
    """Products of two slots each, in the order of their sources."""

    sources: np.ndarray
    weights: np.ndarray  # by source, class and sum
    pairs: np.ndarray
    places: np.ndarray  # by what is drawn and by owner: the first such source, or NOBODY
