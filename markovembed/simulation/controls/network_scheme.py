"""The four estimators on a network of single exponential servers under priorities."""

import copy
import math
from collections.abc import Collection, Sequence
from typing import Any, Self

import numpy as np
from scipy.linalg import block_diag

from markovembed.errors import TooLargeError, UnstableError
from markovembed.modeling.sums import WeightedSum
from markovembed.networks.features import Feature
from markovembed.networks.fluid.paths import fluid_tables
from markovembed.networks.measures import PER_CUSTOMER, lossless
from markovembed.networks.network import Network
from markovembed.networks.theory.stability import stability
from markovembed.simulation.controls import network_walk
from markovembed.simulation.controls.events import (
    MAX_CLASSES,
    network_events,
    total_rate,
)
from markovembed.simulation.controls.network_paths import (
    PLAIN_CHUNK,
    NetworkPath,
    PlainNetworkPath,
    SampledPath,
    SlopePath,
)
from markovembed.simulation.controls.network_samples import (
    Stations,
)
from markovembed.simulation.controls.quadratic import norm_weights, quadratic_controls
from markovembed.simulation.controls.scheme import (
    BEST_QUADRATIC,
    MAX_CONTROLS,
    PLAIN_SPANS,
    STEPS_PER_CONTROL,
    Scheme,
    Sums,
    power_of_two,
)
from markovembed.simulation.controls.selection import Family
from markovembed.support.dual import Dual, partials_of, value_of
from markovembed.support.notices import Notice

SUPPORTED = {Feature.PRIORITY}

# Below these, coverage on the reentrant line is under 92%: the relaxation times that a run must
# span for total jobs and for a part of them, and how many crowds of what size it must see.
_NEEDS = {
    "standard": (PLAIN_SPANS, PLAIN_SPANS, 100, 1),
    "quadratic": (PLAIN_SPANS, PLAIN_SPANS, 200, 2),
    "fluid": (100, 100, 100, 1),
    "combined": (10, 50, 50, 3),
}
_USUAL_MEASURES = ("jobs", "queue", "sojourn", "waiting")  # the others need no run
MAX_REGIONS = 2**20
_SAMPLED_NUMBERS = 2**17
# With no more classes, or no more load in all, a run keeps returning to the same states.
_FEW_CLASSES, _FEW_FOR_FLUID, _LIGHT_LOADS = 3, 6, 0.5
FAMILIES = QUADRATIC, BOUNDARY, FLUID = "quadratic", "boundary", "fluid"


def network_obstacle(network: Network) -> Notice | None:
    """Say why the quadratic and fluid controls do not fit a network, or return None if they do."""
    return network.obstacle(SUPPORTED, "the network controls", most_classes=MAX_CLASSES)


def remaining_work(network: Network) -> np.ndarray:
    """Return the mean work that a job of each class (rows) will yet bring to each station."""
    return np.linalg.solve(np.eye(len(network.classes)) - network.routing, _service(network))


def _service(network: Network) -> np.ndarray:
    return np.eye(len(network.stations))[network.station_of] / network.service_rates[:, None]


def relaxation_time(network: Network) -> float:
    """Return the time scale of the slowest station's workload, as a reflected Brownian motion.

    For M/M/1 it is 2ρ / (μ(1 - ρ)²).
    """
    work, balance = remaining_work(network), np.eye(len(network.classes)) - network.routing
    squared_work = np.linalg.solve(balance, 2 * _service(network) * work)
    spare = 1 - network.arrival_rates @ work
    return float((network.arrival_rates @ squared_work / spare**2).max())


class NetworkScheme(Scheme):
    """Controls for the jobs in total, by class and by station. Other measures follow from those.

    A run sums the drifts of Y_j and Y_j Y_k, then of U_s and U_s Y_k if it is `sampled`, and then
    of V_k. `mixing` turns them into controls. Only the groups that `wanted` names are followed.
    """

    plain_cost = 3.0
    rate: float

    def __init__(
        self,
        network: Network,
        estimator: str,
        *,
        title: str,
        offered: Collection[str],
        steps: float,
        norm: float = 2,
        zero_constraints: bool = False,
        sums: Sequence[WeightedSum] = (),
        wanted: Collection[str] = (),
    ) -> None:
        self.network, self.estimator, self.title, self.steps = network, estimator, title, steps
        self.events, self.stations = network_events(network), Stations.of(network)
        self.rate = total_rate(network)
        self.relaxation = relaxation_time(network) * self.rate
        self.classes = classes = len(network.classes)
        self._norm, self._sums = (norm, zero_constraints), {each.text: each for each in sums}
        self._kind = kind = self._affordable(estimator, steps)
        has_many_states = sum(network.loads.values()) > _LIGHT_LOADS
        self.sampled = kind == "combined" and classes > _FEW_CLASSES and has_many_states
        self.by_levels = self.sampled
        is_long = classes > _FEW_FOR_FLUID and steps < math.inf
        self._by_slopes = kind == "fluid" and is_long and has_many_states
        self.may_use_fluid = kind in ("fluid", "combined") and self._fluid_is_quick()
        if kind == "fluid" and not self.may_use_fluid:
            raise TooLargeError(
                f"The fluid model of {title} has more than {MAX_REGIONS:,} regions, too many for "
                "the fluid control. The combined estimator does without it."
            )
        self.paired = kind in ("quadratic", "fluid")
        suffixes = self._suffixes(wanted if self.sampled else ())
        self._groups = groups = list(dict.fromkeys(network.groups[each] for each in suffixes))
        self.costs = np.column_stack([np.isin(range(classes), group) for group in groups]) * 1.0
        self.blended = range(len(groups))
        usual = (measure + suffix for suffix in suffixes for measure in _USUAL_MEASURES)
        defined = {*offered} & {*network.measure_names}
        self._tabulate([*(n for n in usual if n.startswith("jobs") or n in defined), *self._sums])
        self._keep(FAMILIES, 1)
        total, part, crowds, size = _NEEDS.get(kind, _NEEDS["combined"])
        spans = np.array([total] + [part] * (len(groups) - 1))
        self.enough = np.maximum(spans * self.relaxation, crowds / self._crowd_rate(size))

    def _suffixes(self, wanted: Collection[str]) -> list[str]:
        """Return the groups of classes that some measures are of; all, unless each is known."""
        terms = [term for each in self._sums.values() for term, _ in each.terms]
        names = [*terms, *(name for name in wanted if name not in self._sums)]
        if not wanted or {*names} - {*self.network.measure_names}:
            return list(self.network.groups)
        return list(dict.fromkeys(["", *("".join(name.partition(".")[1:]) for name in names)]))

    def _crowd_rate(self, size: int) -> float:
        """Return roughly how often a step brings an arrival that makes `size` jobs or more.

        In light traffic the controls cancel what lone jobs do, and all the error is in the crowds.
        """
        arrivals = self.network.arrival_rates.sum() / total_rate(self.network)
        return max(arrivals * min(1, sum(self.network.loads.values())) ** (size - 1), 1e-100)

    def _fluid_is_quick(self) -> bool:
        """Past this, the fluid's rates cannot be remembered, and each step solves for them anew."""
        return math.prod(len(group) + 1 for group in self.network.members.values()) <= MAX_REGIONS

    def _affordable(self, estimator: str, steps: float) -> str:
        """A run that sees too little to fit many weights does better with one."""
        if estimator == "combined" and (
            steps * self._crowd_rate(1) < 20 * self.classes or steps * self._crowd_rate(3) < 5
        ):
            heavy = max(self.network.loads.values()) > 0.6
            return "fluid" if heavy and self._fluid_is_quick() else "quadratic"
        return estimator

    def _tabulate(self, names: Collection[str]) -> None:
        values = [self._linear(name) for name in names]
        self.names = tuple(names)
        self._slopes = np.array([partials_of(value, len(self._groups)) for value in values])
        self._offsets = np.array([value_of(value) for value in values])

    def _linear(self, name: str) -> Any:
        """Nobody is lost, so flows and loads are known, and each measure is linear in the jobs."""
        if name in self._sums:
            return self._sums[name](
                {term: self._linear(term) for term, _ in self._sums[name].terms}
            )
        network, (measure, dot, rest) = self.network, name.partition(".")
        members = network.groups[dot + rest]
        flows, rates = network.flows[list(members)], network.service_rates[list(members)]
        busy = (flows / rates).sum()
        flow = flows.sum() if dot else network.arrival_rates.sum()
        queue = Dual(-busy, np.eye(len(self._groups))[self._groups.index(members)])
        tallies = lossless(queue, busy, flow, network.servers_of(dot + rest))
        return math.nan if measure in PER_CUSTOMER and not flow else tallies.measure(measure)

    def add_known(self, names: Collection[str]) -> None:
        """Give these measures too, which follow from the flows and need no run."""
        self._tabulate([*self.names, *names])
        self.exact = names

    def keeping(self, families: Collection[str], every: int) -> Self:
        kept = copy.copy(self)
        kept._keep(families, every)
        return kept

    def _keep(self, families: Collection[str], every: int) -> None:
        network, classes, costs, kind = self.network, self.classes, self.costs, self._kind
        self.every, self.with_fluid = every, self.may_use_fluid and FLUID in families
        work = (classes + 2) ** 2 * (len(self.events.source) if self.with_fluid else 1)
        self.chunk = PLAIN_CHUNK if kind == "standard" else max(16, 2**24 // work)
        if self.sampled:
            self.chunk = every * max(16, _SAMPLED_NUMBERS // (classes + len(network.stations)))
        elif self._by_slopes:
            self.chunk = 2**20
        linear = [f"Y[{name}]" for name in network.classes]
        products = [f"{linear[j]}·{linear[k]}" for j, k in zip(*np.triu_indices(classes))]
        polynomials, responses = len(linear) + len(products), costs.shape[1]
        labels = [kind] * responses
        self._columns = {kind: range(responses)}
        if kind == "standard":
            self.mixing, labels = np.zeros((polynomials, 0)), []
        elif kind == "quadratic":
            self.mixing = self._published(costs)
        elif kind == BEST_QUADRATIC:
            self.mixing, labels = quadratic_controls(network, self.events), products
        elif kind == "fluid":
            self.mixing = np.vstack([np.zeros((polynomials, responses)), costs * self.rate])
        else:
            self._columns, labels, blocks = {}, [], []
            for name, (block, own) in self._combined(linear, products).items():
                own = own if name in families else []
                if own:
                    self._columns[name] = range(len(labels), len(labels) + len(own))
                labels += own
                blocks.append(block[:, : len(own)])
            self.mixing = block_diag(*blocks)
        self.labels = tuple(labels)
        self.prior = np.eye(responses) if self.paired else np.zeros((len(labels), responses))
        if kind == "combined" and self.with_fluid:
            self.prior[-classes:] = costs

    def _published(self, costs: np.ndarray) -> np.ndarray:
        weights = norm_weights(self.network, self.events, costs, *self._norm)
        return quadratic_controls(self.network, self.events) @ weights

    def _combined(self, linear: list[str], products: list[str]) -> dict[str, Any]:
        """Return each family's mixing and labels: all of it, or a summary if room is short."""
        network, unit = self.network, np.eye(self.classes)
        room = min(MAX_CONTROLS, self.steps / STEPS_PER_CONTROL) - self.classes
        quadratic = np.eye(len(linear) + len(products))
        if len(quadratic) > room:
            quadratic = np.hstack([quadratic[:, : self.classes], self._published(unit)])
            products = [f"quadratic[{name}]" for name in network.classes]
        found = {QUADRATIC: (quadratic, [*linear, *products])}
        if self.sampled:
            found[BOUNDARY] = self._boundary(["1", *linear], room - quadratic.shape[1])
        if self.with_fluid:
            found[FLUID] = (unit * self.rate, [f"V[{name}]" for name in network.classes])
        return found

    def _boundary(self, factors: list[str], room: float) -> tuple[np.ndarray, list[str]]:
        """Each U_s times 1 and each class; or times 1, its jobs, its work and all jobs."""
        network, stations = self.network, list(self.network.stations)
        blocks = [np.eye(len(factors))] * len(stations)
        if len(stations) * len(factors) > room:
            factors = ["1", "jobs there", "work", "jobs"][: max(0, int(room // len(stations)))]
            own, work = np.eye(len(stations))[network.station_of], remaining_work(network)
            blocks = [
                block_diag(1, np.column_stack([jobs, ahead * self.rate, np.ones(self.classes)]))
                for jobs, ahead in zip(own.T, work.T)
            ]
        mixing = block_diag(*(block[:, : len(factors)] for block in blocks))
        return mixing, [f"U[{station}]·{factor}" for station in stations for factor in factors]

    def _fluid_cost(self) -> float:
        """Count the cost of the fluid value at a state and at those next to it."""
        neighbours = min(len(self.events.source), 1.5 * len(self.network.stations) + 2)
        return (1 + neighbours) * (40 + 4.5 * self.classes**2)

    def _share_of_steps(self, every: int) -> float:
        """Return the share of steps at which drifts are worked out: those sampled, or the new."""
        return 1 / every if self.sampled else min(1 / 8, self.relaxation / self.steps)

    def families(self, every: int) -> list[Family]:
        fluid = self._fluid_cost() * self._share_of_steps(every)
        return [Family(name, own, fluid * (name == FLUID)) for name, own in self._columns.items()]

    def overhead(self, every: int) -> float:
        width = self.classes + len(self.network.stations)
        each = 20 + 5 * width + len(self.events.source) + 0.08 * width**2
        return each * self._share_of_steps(every) + (0 if self.sampled else 4)

    @property
    def is_by_drifts(self) -> bool:
        return self.every == 1 and not self._by_slopes

    @property
    def block(self) -> int:
        """The steps for which one slope of the fluid value serves, if the control is by slopes."""
        affordable = self._fluid_cost() / (3 * self.plain_cost)
        return power_of_two(min(affordable, self.relaxation / 16))

    def path(self, seed: int = 0) -> NetworkPath:
        if self.sampled or self._by_slopes:
            return (SampledPath if self.sampled else SlopePath)(self, seed)
        return (NetworkPath if self.controls else PlainNetworkPath)(self, seed)

    def shown(self, means: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self._slopes @ means + self._offsets, self._slopes

    def functions(self, states: np.ndarray, fluid: Any = None) -> np.ndarray:
        levels = np.ascontiguousarray(states, dtype=float)
        first, second = np.triu_indices(self.classes)
        parts = [levels, levels[:, first] * levels[:, second]]
        if self.sampled:
            factors = np.column_stack([np.ones(len(levels)), levels])
            parts += [own[:, None] * factors for own in self.stations.at(levels).T]
        if self.with_fluid:
            parts.append(np.empty_like(levels))
            network_walk.fill_fluid_values(fluid or fluid_tables(self.network), levels, parts[-1])
        return self.mixed(np.hstack(parts))

    def mixed(self, columns: np.ndarray) -> np.ndarray:
        """Turn the columns that a run sums into controls."""
        if np.isnan(columns).any():
            raise UnstableError(
                "The fluid model does not drain from a state that the network reached, so the "
                "network may be unstable and it has no fluid control. Change the priorities or "
                "lower the load."
            )
        is_whole = self.sampled and not self.with_fluid and len(self.mixing) == self.controls
        return columns if is_whole else columns @ self.mixing

    def probes(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        # Nothing new happens deep inside the state space, so any well-filled states will do.
        path = NetworkPath(self, 0) if self._by_slopes else self.path()
        path.jobs[:-1] = 8 * (self.network.flows > 0)
        sums = Sums.of(path.advance(np.ones(2000, dtype=np.int64)), self.costs.shape[1])
        return sums.responses, sums.controls, np.ones(len(sums.plain))

    def known_stable(self) -> bool:
        return stability(self.network).verdict == "stable"
