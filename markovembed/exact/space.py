"""A model's reachable states and its transition matrix."""

import itertools
import math
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import sparse

from markovembed.chain.chain import Chain
from markovembed.chain.inputs import entry_rows
from markovembed.embedding.coefficients import IntegerLaw
from markovembed.embedding.domain import LARGEST_INTEGER
from markovembed.errors import ModelError, ParameterError, TooLargeError
from markovembed.exact.chains import ModelChain, StateNames
from markovembed.exact.finding import MAX_STATES, Search, Stopped, kept_paths
from markovembed.exact.forecast import require_room_to_grow
from markovembed.exact.thresholds import bound_of
from markovembed.modeling.draws import UNBOUNDED
from markovembed.modeling.model import ModelLike, as_model
from markovembed.modeling.paths import Paths
from markovembed.modeling.point import Point
from markovembed.modeling.walk import TooManyStates, Walk
from markovembed.modeling.workspace import Derivatives
from markovembed.support.checks import whole_number
from markovembed.support.lazy import cached_property
from markovembed.support.notices import Kind, Notice, option
from markovembed.support.progress import task

_MOST_COMPONENTS = 4096
_MOST_GRAPH_EDGES = 2_000_000
_PROBE_LIMIT, _PROBE_STATES = 5000, 1_000_000
_MOST_BOUNDS_TRIED = 4


@dataclass(frozen=True)
class Component:
    """One integer model j in the mixture: its parameters, β_j(Y), P^j and its rewards."""

    design: dict[str, int]
    weight: float
    matrix: sparse.csr_array
    rewards: NDArray[np.float64]


@dataclass(frozen=True, eq=False, repr=False)
class StateSpace:
    """The states that a model can reach, in lexicographic order, and its chain on them.

    Attributes
    ----------
    states
        One row of integers for each state. `names` are the columns.
    start
        The number of the starting state.
    matrix
        P(Y). In continuous time it is the chain uniformised at `point.rate`.
    rewards
        The expected reward of a step from each state, one column for each of `measures`.
    limits
        Where each column of the states was cut off, or None if nothing was.
    """

    point: Point
    states: NDArray[np.int32]
    start: int
    matrix: sparse.csr_array
    rewards: NDArray[np.float64]
    limits: NDArray[np.int64] | None = None
    cuts: sparse.csr_array | None = None  # the chance that a step is cut, by state and column
    method: str = "auto"

    def __len__(self) -> int:
        return len(self.states)

    def __repr__(self) -> str:
        return f"<StateSpace of {self.point}: {len(self):,} states>"

    @property
    def names(self) -> tuple[str, ...]:
        return self.point.layout.names

    @property
    def measures(self) -> tuple[str, ...]:
        return tuple(self.point.model.measures)

    @cached_property
    def time_chain(self) -> Chain:
        """The model's `Chain` in its own time, with its start, state names and measures as rewards.

        In continuous time it holds rates, so times are in the model's unit.
        """
        rewards = dict(zip(self.measures, (self.rewards * self.point.scales).T))
        return self.chain.in_own_time(rewards, self.method)

    @cached_property
    def chain(self) -> ModelChain:
        """P(Y) as a `Chain`, which counts steps. For times, use `time_chain`."""
        return ModelChain.on(self.matrix, self._names, self.start, self.method, self.point.rate)

    @cached_property
    def solved(self) -> dict[str, Any]:
        """What was worked out from the chain and the rewards, and may be needed again."""
        return {}

    def leaning(self, laws: Mapping[str, IntegerLaw], states: NDArray[np.int32]) -> "StateSpace":
        """Return this space with laws that differ only in their slopes, and with equal `states`."""
        space = replace(self, point=self.point.with_laws(laws), states=states)
        vars(space).update(chain=self.chain, solved=self.solved)
        return space

    def index(self, rows: ArrayLike) -> NDArray[np.int64]:
        """Return the number of each given state, or -1 for one that cannot be reached."""
        return self._names.table.find(rows)

    @cached_property
    def _names(self) -> StateNames:
        return StateNames(self.point.layout, self.states)

    def transitions(self, derivatives: Derivatives | None = None) -> Iterator[Paths]:
        """Yield every path of every state, in blocks. A block is valid until the next."""
        asked = derivatives or Derivatives()

        def walked() -> Iterator[Paths]:
            options: Any = {"derivatives": asked, "limits": self.limits, "spread": False}
            walk = Walk(self.point, self.states, **options)
            for paths in walk:
                if len(walk.states) > len(self) and paths.target.max() >= len(self):
                    raise Escaped(paths)
                yield paths

        with task("Replaying the steps", len(self)) as advance:
            for paths in kept_paths(self.point, self.states, self.limits, asked, walked):
                yield paths
                advance(len(paths.offsets) - 1)

    def components(self) -> list[Component]:
        """Return each integer model in the mixture, on these states: P(Y) = Σ weight · matrix."""
        laws = self.point.laws
        if math.prod(len(law.points) for law in laws.values()) > _MOST_COMPONENTS:
            raise TooLargeError(f"{self.point} mixes more than {_MOST_COMPONENTS:,} models.")
        components = []
        for picks in itertools.product(*(zip(law.points, law.weights) for law in laws.values())):
            design = {name: point for name, (point, _) in zip(laws, picks)}
            part = explore(self.point.component(design), self.limits, states=self.states)
            weight = math.prod(weight for _, weight in picks)
            components.append(Component(design, weight, part.matrix, part.rewards))
        return components

    def graph(self) -> Any:
        """Return a NetworkX graph whose nodes are states, as tuples, and weights probabilities."""
        import networkx

        if self.matrix.nnz > _MOST_GRAPH_EDGES:
            raise TooLargeError(
                f"A graph may have {_MOST_GRAPH_EDGES:,} edges, not {self.matrix.nnz:,}. "
                "Use the sparse matrix."
            )
        nodes = list(map(tuple, self.states.tolist()))
        edges = self.matrix.tocoo()
        graph = networkx.DiGraph()
        graph.add_nodes_from((node, self.point.layout.unpack(node)) for node in nodes)
        graph.add_weighted_edges_from(
            (nodes[i], nodes[j], p) for i, j, p in zip(edges.row, edges.col, edges.data.tolist())
        )
        return graph


class Escaped(ModelError):
    """A replay reached a state outside the space: a derivative makes a new path possible."""

    def __init__(self, paths: Paths) -> None:
        super().__init__("The step gave different paths when it was run again.")
        self.paths = paths


def explore(
    point: Point,
    limits: NDArray[np.int64] | None = None,
    *,
    states: NDArray[np.int32] | None = None,
    method: str = "auto",
    **options: Any,
) -> StateSpace:
    """Build the chain on all that the start, or the given states, can reach within the limits.

    The `options` are those of a `Search`, such as `max_states`.
    """
    ordered, start, (matrix, rewards, cuts, _) = Search(limits, **options).find(point, states)
    kept_limits = None if cuts is None else limits
    space = StateSpace(point, ordered, start, matrix, rewards, kept_limits, cuts, method)
    return _at_least_rate(space) if point.own_rate == UNBOUNDED else space


def _at_least_rate(space: StateSpace) -> StateSpace:
    """Uniformise at a rate just above the fastest state's, in place of UNBOUNDED."""
    matrix = space.matrix.copy()
    stays = np.flatnonzero(matrix.indices == entry_rows(matrix))  # each state has a step at rest
    matrix.data[stays] = 0
    leaving = np.add.reduceat(matrix.data, matrix.indptr[:-1])
    fastest = (leaving if space.cuts is None else leaving + space.cuts.sum(axis=1)).max()
    share = 1.0625 * float(fastest) or 1 / UNBOUNDED
    matrix.data *= 1 / share
    matrix.data[stays] = 1 - leaving / share
    matrix.eliminate_zeros()
    cuts = None if space.cuts is None else space.cuts / share
    point = space.point.with_own_rates(share * UNBOUNDED)
    return replace(space, point=point, matrix=matrix, cuts=cuts)


def first_limits(point: Point, hold_asked: bool = True) -> NDArray[np.int64]:
    """Return limits just above every size that the parameters or the start mention."""
    sizes = [abs(k) for law in point.laws.values() for k in law.points if k < 2**31]
    sizes += [abs(size) for size in (*point.fixed_numbers(), *point.layout.initial)]
    sizes += point.implied_sizes
    sizes += point.model.asked_sizes if hold_asked else ()
    return np.full(point.layout.width, min(max([7, *sizes]) + 1, 2**31 - 1), dtype=np.int64)


class Outgrown(Exception):
    """The states pass the first limits, and the caller has another way to deal with that."""


def finite_space(
    point: Point, max_states: int, method: str = "auto", may_grow: bool = True
) -> StateSpace | None:
    """Return the whole state space, or None if it seems to have no end.

    One whose end only the step knows, and that is too large, is left to a truncation as well.
    """
    whole = partial(explore, point, max_states=max_states, method=method, stop_at_cut=True)
    limits = first_limits(point, may_grow) if point.model.data is None else None  # a matrix ends
    try:
        return whole(limits)
    except Stopped as cut:
        if not may_grow:
            raise Outgrown from None
        found = cut.states
    except TooManyStates as error:
        raise too_large(error) from None
    if limits is None or (math.inf in point.values.values() and not _ends(point, found, limits)):
        return None

    def ends_within_probe(found: NDArray[np.int32]) -> bool:
        with suppress(TooManyStates, ModelError):
            ends = _ends(point, found, limits)
            if ends and all(end < limits[k] + _PROBE_LIMIT for k, end in ends.items()):
                require_room_to_grow(point, found, limits + _PROBE_LIMIT, max_states)
                return True
        return False

    try:
        return whole(limits + _PROBE_LIMIT, pause_at=_PROBE_STATES, goes_on=ends_within_probe)
    except Stopped as cut:
        found = cut.states
    except TooManyStates:
        return None
    # A step that fails far out is left to a truncation, which may never go there.
    with suppress(TooManyStates, ModelError):
        for _ in range(_MOST_BOUNDS_TRIED):
            if not (ends := _ends(point, found, limits)):
                break
            wider = limits + _PROBE_LIMIT
            wider[list(ends)] = np.minimum(2 * np.array(list(ends.values())), LARGEST_INTEGER)
            require_room_to_grow(point, found, wider, max_states)
            try:
                return whole(np.maximum(wider, limits + _PROBE_LIMIT))
            except Stopped as cut:
                found = cut.states
    return None


def _ends(point: Point, found: NDArray[np.int32], limits: NDArray[np.int64]) -> dict[int, int]:
    """Return the bound of each integer that reached its first limit, if all of them have one."""
    ends = {}
    if point.model.rewards_may_grow_past_cut:  # else the parameters hold every bound
        for column in np.flatnonzero(np.abs(found).max(axis=0) >= limits).tolist():
            ends[column], has_end = bound_of(point, found, column)
            if not has_end:
                return {}
    return ends


def too_large(error: TooManyStates) -> TooLargeError:
    """Add the remedy to a refusal."""
    remedy = (
        f"Simulate it instead, make it smaller, or raise {option('max_states')} if you have the "
        "memory: about 700 bytes a state."
    )
    return TooLargeError(Notice(str(error), Kind.TOO_LARGE, remedy))


def state_space(
    model: ModelLike,
    parameters: Mapping[str, Any] | None = None,
    *,
    limit: int | None = None,
    max_states: int = MAX_STATES,
) -> StateSpace:
    """Return a model's states and matrices.

    For an unbounded model, `limit` says where to cut off each integer of the state.

    Examples
    --------
    >>> import markovembed as me
    >>> space = me.state_space(me.load_model("geo-geo"), {"C": 1.25})
    >>> space.names, len(space)
    (('waiting', 'busy'), 4)
    >>> [(part.design["C"], part.weight) for part in space.components()]
    [(1, 0.75), (2, 0.25)]
    """
    point = as_model(model).at(parameters).needing_no_bound()
    max_states = whole_number("max_states", max_states, most=10**9)
    if limit is not None:
        limits = np.full(point.layout.width, whole_number("limit", limit, most=2**31 - 1))
        try:
            return explore(point, limits, max_states=max_states)
        except TooManyStates as error:
            raise too_large(error) from None
    space = finite_space(point, max_states)
    if space is None:
        raise ParameterError(
            f"The states of {point} seem to have no end. Say where to cut them off with limit=, "
            "or take solve(...).space, which is cut where the answer settles."
        )
    return space
