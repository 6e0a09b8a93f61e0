"""A network as a Markov model."""

import copy
import dataclasses
import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from markovembed.errors import ModelError, ParameterError
from markovembed.exact.routes.route import Route
from markovembed.modeling.asked import MEAN, START, Asked
from markovembed.modeling.counts import Count
from markovembed.modeling.layout import Layout
from markovembed.modeling.model import Model
from markovembed.modeling.parameters import UNLIMITED, UNLIMITED_IN_STEP, Integer, Rate
from markovembed.modeling.point import Point
from markovembed.networks.definition import RATE_KEYS, NetworkDefinition
from markovembed.networks.features import ANY_LAW, Feature
from markovembed.networks.markov import steps
from markovembed.networks.markov.following import with_tag
from markovembed.networks.markov.formula_route import FormulaRoute
from markovembed.networks.markov.general import GeneralChain, shift_obstacle
from markovembed.networks.markov.lines import INSTEAD, SIMPLE, SUPPORTED, chain_obstacle
from markovembed.networks.markov.lumped_route import LumpedRoute
from markovembed.networks.markov.simple import SimpleChain
from markovembed.networks.markov.tokens import (
    NONE,
    hides_classes,
    lay_out_tokens,
    servers_parameter,
)
from markovembed.networks.markov.twins import Twins, twins_at, with_twins
from markovembed.networks.measures import Tallies
from markovembed.networks.schedules import Shifts
from markovembed.networks.start import start_counts
from markovembed.support.fingerprint import digest

# With these alone nobody waits for room: whoever finds a station full is lost.
_FREE_OF_DEADLOCK = {*SUPPORTED, *ANY_LAW, Feature.SPT, Feature.INFINITE_VARIANCE} - {
    Feature.BLOCKING
}
_TIME_AVERAGES = ("jobs", "queue", "busy", "servers", "clock")  # the other rewards count events


class Variant(NamedTuple):
    """The form of a network's chain. Some questions need more of the state than means do."""

    general: bool = False  # count tokens, even in a simple network
    hides: bool = True  # let a line of Poisson streams hide its classes
    delays: bool = False  # give the further measures
    twins: Twins = ()


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class NetworkModel(Model):
    """A model that checks its parameters as its network does, and lists measures in its order."""

    variant: Variant = Variant()  # noqa: RUF009  (it is immutable)
    chain: Any = None

    @property
    def own_measures(self) -> tuple[str, ...]:
        return self.network.measure_names

    @property
    def times(self) -> tuple[str, ...]:
        parts = [name.partition(".") for name in self.own_measures]
        groups = [dot + group for kind, dot, group in parts if kind == "waiting"]
        return tuple(kind + group for group in groups for kind in ("waiting", "sojourn", START))

    @cached_property
    def countable(self) -> Mapping[str, Count]:
        classes = list(self.network.classes)
        return {
            kind + group: Count(tuple(f"{kind}.{classes[k]}" for k in members), whole=True)
            for group, members in self.network.groups.items()
            for kind in ("jobs", "queue")
        }

    @property
    def routes(self) -> tuple[Route, ...]:
        return (FormulaRoute(), LumpedRoute())

    @property
    def may_deadlock(self) -> bool:
        return self.network.obstacle(_FREE_OF_DEADLOCK) is not None

    def is_stuck(self, rewards: Any, states: Any) -> bool:
        """Tell whether a station holds customers and serves none, though others may go on."""
        if not self.may_deadlock:
            return False
        earned, classes = dict(zip(self.measures, rewards[states].any(0))), [*self.network.classes]
        return any(
            any(earned[f"jobs.{classes[k]}"] for k in members)
            and not any(earned[f"throughput.{classes[k]}"] for k in members)
            for members in self.network.members.values()
        )

    @property
    def is_design(self) -> bool:
        return True

    @cached_property
    def _hidden_classes(self) -> list[str]:
        """The classes whose numbers the chain knows only on average."""
        network = self.network
        lines = [name for name in network.stations if hides_classes(network, name)]
        return [name for name, kind in network.classes.items() if kind.station in lines]

    def in_variant(self, **changes: Any) -> "NetworkModel":
        """Return this model, with the measures that were asked for, on another form of chain."""
        variant = self.variant._replace(**changes)
        if variant == self.variant:
            return self
        chain = _chain(self.network, self.parameters, variant)
        plain = dataclasses.replace(self, asked=(), **_dynamics(self.network, chain, variant))
        return Model.extended(plain, self.asked)  # type: ignore[return-value]

    def extended(self, asked: Iterable[Asked]) -> Model:
        asked, model = list(asked), self
        if any(each.kind == MEAN for each in asked):
            model = model.in_variant(delays=True)
        counts = {f"{kind}.{name}" for kind in ("jobs", "queue") for name in self._hidden_classes}
        if any(each.of in counts for each in asked):
            model = model.in_variant(hides=False)
        return Model.extended(model, asked)

    def asked_about(self, *arguments: Any, **options: Any) -> Model:
        model: Any = super().asked_about(*arguments, **options)
        start, until = (dict(model.when.start), model.when.until or "") if model.when else ({}, "")
        if any(name in start or f".{name}" in until for name in self._hidden_classes):
            return model.in_variant(hides=False)
        return model

    def start_state(self, point: Any, start: Mapping[str, Any]) -> Sequence[int]:
        """Return the state with these customers by class. Groups that go unnamed start as usual."""
        return point.state_with(point.own_layout, start)

    def follow(self, point: Point, law: str, over: Collection[str] = ()) -> tuple[Point, Point]:
        """Return two points: the network, and the network with one customer tagged.

        `law` is one of `times`. The second's state is the first's, followed by the tag. Its rewards
        are in `tagging`. `over` names the parameters in which derivatives will be taken.
        """
        network = self.network
        twins = twins_at(point, over)
        variant = Variant(general=True, twins=twins)
        chain = _chain(network, self.parameters, variant)
        leader = dataclasses.replace(
            self, asked=(), when=None, **_dynamics(network, chain, variant)
        )
        leading = _NetworkPoint(leader, point.values, point.replaced)
        leading.layout  # noqa: B018  (it refuses a network that has no chain)
        if chain.schedule:
            timed = (Feature.SCHEDULE, Feature.SHIFTS)
            obstacle = network.obstacle({*Feature} - {*timed}, f"the exact law of {law}")
            raise ModelError(f"{obstacle} {INSTEAD}")
        _, dot, group = law.partition(".")
        members = network.groups[dot + group]
        watched = [*members, *(k for own in twins if members[0] in own for k in own)]
        laws = [(key, point.laws[key].points) for key in (f"{n}.servers" for n in network.stations)]
        servers = [
            points[0] if len(points) == 1 and (key not in over or points[0] > 1) else NONE
            for key, points in laws
        ]
        tagged = GeneralChain(
            network, with_tag(network, chain.tokens, law, watched, servers), chain.reals
        )
        fields = _dynamics(network, tagged, variant)
        fields.update(derived={}, hidden=())
        follower = dataclasses.replace(leader, **fields)
        return leading, _NetworkPoint(follower, point.values, point.replaced)

    def rate_on(self, point: Point, states: np.ndarray) -> float:
        """Return a bound on the races of a follower, whose leader has these states."""
        most = {name: law.points[-1] for name, law in point.laws.items()}
        return self.chain.rate_on({**point.values, **most}, states)

    def _definition(self) -> dict[str, Any]:
        """The network's description, and whatever the user has changed since it was built."""
        fresh = build_model(self.network, self.variant)
        parts, built = super()._definition(), Model._definition(fresh)
        changed = {
            name: parts.get(name)
            for name in parts | built
            if name != "chain" and digest(parts.get(name)) != digest(built.get(name))
        }
        return changed | {"network": (self.network.stations, self.network.classes)}

    def at(self, parameters: Mapping[str, Any] | None = None) -> Point:
        values = super().at(parameters).values
        for name in self.network.classes:
            if values.get(f"{name}.service") == 0:
                raise ParameterError(f"{name}.service must be above 0.")
        for name in self.network.stations:
            servers, capacity = values.get(f"{name}.servers", 0), values[f"{name}.capacity"]
            if servers < UNLIMITED and math.floor(servers) >= capacity + 1:
                raise ParameterError(
                    f"{name}.capacity ({capacity:g}) is below {name}.servers ({servers:g}). It "
                    "counts customers in service too, so it must be at least as large."
                )
        if self.network.closed_groups:
            _with_whole_servers(self.network, values)  # which checks that the groups fit
        return _NetworkPoint(self, values)


class _NetworkPoint(Point):
    @cached_property
    def own_layout(self) -> Layout:
        model: Any = self.model
        layout = Point.own_layout.func(self)  # type: ignore[attr-defined]
        if model.state != model.chain.state:  # a user has put in a state of their own
            return layout
        layout = model.chain.named(layout)
        if not model.network.closed_groups:
            return layout
        return dataclasses.replace(layout, initial=tuple(self.state_with(layout, {})))

    @property
    def implied_sizes(self) -> list[int]:
        network, most = self.model.network, {n: law.points[-1] for n, law in self.laws.items()}
        keys = [f"{name}.population" for name in network.classes]
        return [sum(most.get(keys[k], 0) for k in own) for own in network.closed_groups.values()]

    def state_with(self, layout: Layout, start: Mapping[str, Any]) -> list[int]:
        """Return the state in which these customers have just come. Counts are rounded down."""
        model: Any = self.model
        values = {name: int(min(UNLIMITED_IN_STEP, self.values[name])) for name in model.integers}
        counts = start_counts(_with_whole_servers(model.network, self.values), start).tolist()
        first_period = self.cycle()[0][1] if model.schedule else {}
        return model.chain.start(layout, values | first_period, counts)

    @property
    def warnings(self) -> tuple[str, ...]:
        """The doubts about stability that every long-run result at this point carries."""
        from markovembed.networks.theory.stability import stability

        return stability(_with_whole_servers(self.model.network, self._means())).warnings

    def require_stable(self) -> None:
        _require_stable(self.model.network, self._means())

    def _means(self) -> dict[str, Any]:
        # The chain mixes its neighbours' generators, so it is the mean of the servers that counts.
        means = {name: float(np.dot(law.points, law.weights)) for name, law in self.laws.items()}
        return {**self.values, **means}


class _Size(Integer):
    """Servers or a capacity. The range searched by default keeps each on its side of the other."""

    within: tuple[int, float]

    def __init__(self, default: float, least: int, most: float, *, unlimited: bool) -> None:
        super().__init__(1, default=default, unlimited=unlimited)
        vars(self)["within"] = (least, most)

    @property
    def span(self) -> tuple[int, int]:
        least, most = self.within
        return least, int(min(max(super().span[1], 2 * least), most))

    def with_coefficients(self, coefficients: Any) -> Integer:
        changed = copy.copy(self)
        vars(changed)["coefficients"] = coefficients
        return changed


def build_model(network: NetworkDefinition, variant: Variant = Variant()) -> Model:  # noqa: B008
    """Return a network's model. One that has no Markov chain says so when its state is needed."""
    rates = {n: v for n, v in network.parameters.items() if n.rpartition(".")[2] in RATE_KEYS}
    parameters: dict[str, Any] = {name: Rate(value) for name, value in rates.items()}
    for name, station in network.stations.items():
        servers, room = station.most_servers, station.capacity or UNLIMITED
        if isinstance(station.servers, Shifts):
            parameters[servers_parameter(network, name)] = Integer(int(servers), int(servers))
        else:
            parameters[f"{name}.servers"] = _Size(servers, 1, room, unlimited=servers == UNLIMITED)
        least = 1 if servers == UNLIMITED else int(servers)
        parameters[f"{name}.capacity"] = _Size(room, least, UNLIMITED, unlimited=True)
    for name, kind in network.classes.items():
        if kind.population:
            parameters[f"{name}.population"] = Integer(1, default=kind.population)
        if kind.shortest:
            parameters[f"{name}.sample"] = Integer(1, len(kind.shortest), default=kind.sample)
    stations, classes = len(network.stations), len(network.classes)
    return NetworkModel(
        parameters=parameters,
        stable=lambda x: _require_stable(network, x),
        name=network.name,
        description=f"A network of {stations} station{'s' * (stations > 1)} and {classes} "
        f"class{'es' * (classes > 1)}, in continuous time.",
        network=network,
        **_dynamics(network, _chain(network, parameters, variant), variant),
    )


def _chain(network: NetworkDefinition, parameters: Mapping[str, Any], variant: Variant) -> Any:
    """Return the parts of a network's chain, or of a model that says why it has none."""
    if obstacle := chain_obstacle(network) or shift_obstacle(network):
        return _NoChain(network, f"{obstacle} {INSTEAD}")
    reals = [name for name, kind in parameters.items() if isinstance(kind, Rate)]
    if not (variant.general or network.obstacle(SIMPLE)):
        return SimpleChain(network, reals, variant.hides, variant.delays)
    integers = [name for name in parameters if name not in reals]
    tokens = lay_out_tokens(network, reals, integers, variant.hides)
    return GeneralChain(network, with_twins(network, tokens, variant.twins), reals)


class _NoChain:
    """Has the measures of a network, and says why there is no chain when its state is needed."""

    schedule = None

    def __init__(self, network: NetworkDefinition, reason: str) -> None:
        by_class = (f"{reward}.{name}" for name in network.classes for reward in steps.BY_CLASS)
        self.rewards = [*steps.TOTALS, *by_class]

        def refuse(*_: Any) -> None:
            raise ModelError(reason)

        self.step = self.state = self.rate = refuse


def _dynamics(network: NetworkDefinition, chain: Any, variant: Variant) -> dict[str, Any]:
    """Return the fields of a model that follow from its chain."""
    rewards, shown = chain.rewards, {*network.measure_names}
    further = network.further_measure_names if variant.delays else ()
    names = [name for name in (*network.measure_names, *further) if name not in rewards]
    return {
        "step": chain.step,
        "state": chain.state,
        "rate": chain.rate,
        "schedule": chain.schedule,
        "measures": rewards,
        "derived": _derived(network, names),
        "hidden": [name for name in (*rewards, *further) if name not in shown],
        "counts": [name for name in rewards if name.partition(".")[0] not in _TIME_AVERAGES],
        "variant": variant,
        "chain": chain,
    }


def _require_stable(network: NetworkDefinition, values: Mapping[str, Any]) -> bool:
    from markovembed.networks.theory.stability import require_stable

    require_stable(_with_whole_servers(network, values))
    return True


def _with_whole_servers(network: NetworkDefinition, values: Mapping[str, Any]) -> NetworkDefinition:
    """Return the network with whole servers that has the same loads as these values give."""
    whole = dict(values)
    owners = list(network.classes)
    for name in values:
        if name.endswith((".population", ".sample")):
            whole[name] = math.floor(values[name] + 1e-12)
    for name, members in network.members.items():
        servers, capacity = values.get(f"{name}.servers", 0), values[f"{name}.capacity"]
        count = 1
        if isinstance(network.stations[name].servers, Shifts):
            count = whole.pop(servers_parameter(network, name))
        elif servers >= UNLIMITED_IN_STEP:
            whole[f"{name}.servers"] = UNLIMITED
        else:
            whole[f"{name}.servers"] = count = math.ceil(servers - 1e-12)
            for k in members:
                whole[f"{owners[k]}.service"] *= servers / count
        limited = capacity < UNLIMITED_IN_STEP
        whole[f"{name}.capacity"] = max(count, math.floor(capacity)) if limited else None
    return network.with_parameters(whole)


def _derived(network: NetworkDefinition, names: Iterable[str]) -> dict[str, Any]:
    classes, kinds = list(network.classes), list(network.classes.values())
    derived = {}
    for name in names:
        measure, dot, group = name.partition(".")
        members = network.groups[dot + group]
        stations = [str(kinds[members[0]].station)] if dot else list(network.stations)
        derived[name] = _from_rewards(measure, [classes[k] for k in members], stations, not dot)
    return derived


def _from_rewards(measure: str, classes: list[str], stations: list[str], whole: bool) -> Any:
    """Return a measure of a group of classes, as a function of the rewards."""

    def function(m: Any, x: Any) -> Any:
        def tally(kind: str) -> Any:
            rewards = (f"{kind}.{name}" for name in classes)
            return sum(m[name] for name in rewards)

        def has(kind: str) -> bool:
            return f"{kind}.{classes[0]}" in m

        jobs, queue, served, admitted, lost = map(tally, steps.BY_CLASS)
        # In a simple network whoever is routed is admitted or lost.
        routed = served - m["throughput"] if whole else 0
        return Tallies(
            jobs,
            queue,
            busy=tally("busy") if has("busy") else jobs - queue,
            served=m["throughput"] if whole else served,
            tried=m["tried"] if whole and has("busy") else admitted + lost - routed,
            admitted=m["admitted"] if whole else admitted,
            lost=lost,
            servers=sum(
                m[f"servers.{n}"] if f"servers.{n}" in m else x[f"{n}.servers"] for n in stations
            ),
            abandoned=tally("abandoned") if has("abandoned") else 0,
            delayed=(m["late"] if whole else tally("late")) if has("late") else None,
        ).measure(measure)

    return function
