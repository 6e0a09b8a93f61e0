"""The route to exact answers by a network's closed form, where its chain is out of easy reach."""

import math
from functools import lru_cache, partial
from typing import Any

import numpy as np

from markovembed.errors import GradientError, ModelError, ParameterError, TooLargeError
from markovembed.exact.forecast import roughly
from markovembed.exact.results import ExactMeasure, Solution
from markovembed.exact.routes.on_states import OnStates
from markovembed.exact.routes.route import Wanted
from markovembed.exact.truncation import MOST_TRUNCATED_STATES, Budget
from markovembed.modeling.point import Point
from markovembed.modeling.sums import WeightedSum
from markovembed.networks.definition import RATE_KEYS, NetworkDefinition
from markovembed.networks.features import Feature
from markovembed.networks.theory.closed_forms import PRODUCT_FORM, ClosedForm, closed_form
from markovembed.support.dual import Dual, partials_of, value_of
from markovembed.support.notices import Kind, Notice, listed, option

# A chain is preferred while it is small, since it gives states and every derivative.
_EASY_STATES = 300_000
_HOPELESS_STATES = 25 * MOST_TRUNCATED_STATES  # past this, part of an answer is better than none
_NEGLIGIBLE_TAIL = 1e-11
_SMALL_CHAINS = {  # other features make a state wide and a step slow
    *(Feature.SERVERS, Feature.CAPACITY, Feature.PRIORITY, Feature.FCFS),
    *(Feature.ERLANG, Feature.HYPEREXPONENTIAL),
}


class FormulaRoute:
    """Gives long-run measures and laws, and their derivatives in the rates, with no states."""

    def obstacle(self, point: Point, wanted: Wanted) -> Notice | None:
        if found := wanted.obstacle("gradient", "asked"):
            return found
        try:
            network = _whole_network(point)
        except ParameterError as error:
            return Notice(str(error), Kind.UNSUPPORTED)
        if point.replaced or not (formula := closed_form(network)):
            return Notice("The network has no closed form.", Kind.UNSUPPORTED)
        states = _states_needed(point, network)
        if _between_integers(point):  # with no chain in reach either, `solve` says why
            is_hopeless = _HOPELESS_STATES < states < math.inf and not wanted.quickest
            return None if is_hopeless else Notice("A formula needs integers.", Kind.UNSUPPORTED)
        if states <= _easy_states(network, formula) and not (wanted.quickest or wanted.asked):
            return Notice("The chain is within easy reach.")
        if states <= _HOPELESS_STATES and (
            {*wanted.gradient} - _smooth_rates(network, formula)
            or {*wanted.measures} - {*_answers(point, wanted.measures, wanted.gradient)}
        ):
            return Notice("The chain may give what the formula does not.")
        return None

    def solve(self, point: Point, wanted: Wanted, budget: Budget) -> Solution:
        formula = closed_form(network := _whole_network(point))
        assert formula is not None
        if between := listed(_between_integers(point)):
            raise TooLargeError(
                f"The {formula.name} holds at whole values of {between} only, and the chain that "
                f"lies between them would have about {roughly(_states_needed(point, network))} "
                "states. Give whole values, or simulate."
            )
        over = [name for name in wanted.gradient if name in _smooth_rates(network, formula)]
        values = _answers(point, wanted.measures, wanted.gradient)
        measures = {name: _exact(value, over, formula.name) for name, value in values.items()}
        warnings = []
        if rest := listed(name for name in wanted.measures if name not in values):
            text = f"The {formula.name} does not determine {rest}, and the chain is too large."
            advice = f"Simulate with {option('time')}, or force a chain by {option('max_states')}."
            warnings.append(Notice(text, Kind.TOO_LARGE, advice))
            if not measures:
                raise TooLargeError(warnings[-1])
        if rest := listed(name for name in wanted.gradient if name not in over):
            text = f"The {formula.name} has no derivative in {rest}, and no chain is within reach."
            advice = "Compare neighbouring values in a sweep, or simulate a rate's gradient."
            warnings.append(Notice(text, Kind.NO_GRADIENT, advice))
            if not over:
                raise GradientError(warnings[-1])
        chain = partial(OnStates().solve, point, Wanted(point.model.own_measures), budget)
        is_small = not wanted.quickest and _states_needed(point, network) <= _EASY_STATES
        return Solution(point, measures, tuple(warnings), build_chain=chain if is_small else None)


def _exact(value: Any, over: list[str], method: str) -> ExactMeasure:
    number = float(value_of(value))
    slopes = np.full(len(over), number) if math.isnan(number) else partials_of(value, len(over))
    return ExactMeasure(number, 0.0, method, gradient=dict(zip(over, slopes.tolist())))


def _between_integers(point: Point) -> list[str]:
    return [name for name in point.model.integers if 0 < point.values[name] % 1 < 1]


@lru_cache(2)
def _whole_network(point: Point) -> NetworkDefinition:
    whole = {name: math.ceil(point.values[name]) for name in _between_integers(point)}
    return point.model.network.with_parameters({**point.values, **whole})


@lru_cache(2)  # `obstacle` must know what `solve` will give
def _answers(point: Point, names: tuple[str, ...], gradient: tuple[str, ...]) -> dict[str, Any]:
    """Return those of the measures that the formula determines."""
    formula = closed_form(network := _whole_network(point))
    assert formula is not None
    over = [name for name in gradient if name in _smooth_rates(network, formula)]
    seeds = {name: Dual(point.values[name], row) for name, row in zip(over, np.eye(len(over)))}
    values, laws = formula.measures(network, seeds, further=True), {}
    asked = {each.text: each for each in point.model.asked if each.law}
    defined = {*network.measure_names, *network.further_measure_names}
    sums = {each.text: each for each in point.model.asked if isinstance(each, WeightedSum)}
    for name in names:
        if name in sums:
            if all(term in values for term, _ in sums[name].terms):
                values[name] = sums[name](values)
        elif name in asked:
            kind, dot, group = (of := asked[name].law).partition(".")
            if of not in laws:
                laws[of] = formula.law(network, network.parameters | seeds, kind, dot + group)
            if laws[of] is not None:
                values[name] = asked[name].value_in(laws[of])
        elif name not in defined:  # as for a class that nobody reaches at these rates
            values[name] = math.nan
    return {name: values[name] for name in names if name in values}


def _smooth_rates(network: NetworkDefinition, formula: ClosedForm) -> set[str]:
    """Return the rates that can move with the formula intact."""
    rates = {name for name in network.parameters if name.rpartition(".")[2] in RATE_KEYS}
    return rates - {f"{list(network.classes)[k]}.service" for k in formula.tied(network)}


def _easy_states(network: NetworkDefinition, formula: ClosedForm) -> int:
    if network.obstacle(_SMALL_CHAINS):
        return 0
    is_jackson = formula is PRODUCT_FORM and Feature.PRIORITY not in network.disciplines.values()
    return _EASY_STATES if is_jackson else MOST_TRUNCATED_STATES


def _states_needed(point: Point, network: NetworkDefinition) -> float:
    """Estimate the size of the chain, or of the truncation at which the answer settles."""
    try:
        point.layout  # noqa: B018
    except (ModelError, TooLargeError):
        return math.inf
    kinds, works = list(network.classes.values()), network.flows / network.service_rates
    laws = (kind.service for kind in kinds)
    phases = [len(law.phases.rates) if law and law.phases else 0 for law in laws]
    states = 1.0
    for own in network.closed_groups.values():
        size, places = int(network.populations[list(own)].sum()), sum(phases[k] for k in own)
        states *= min(math.comb(size + places - 1, size), 10**100)
    for name, members in network.members.items():
        station, work = network.stations[name], (works * ~network.closed)[[*members]]
        if not work.any():
            continue
        crowd = math.ceil(work.sum() + 7 * math.sqrt(work.sum()) + 7)
        servers, first = station.most_servers, kinds[members[0]]
        servers = crowd if servers == math.inf else int(servers)
        ways = math.comb(servers + phases[members[0]], servers)
        states *= min(ways, 10**100) / (servers + 1)
        # Under priority each class has a count of its own, and feels the load of those above it.
        ranked = network.disciplines[name] not in (None, Feature.FCFS)
        for load in (work.cumsum()[work > 0] if ranked else work.sum(keepdims=True)) / servers:
            if first.patience and first.arrival:
                queue = 7 * math.sqrt(patient := first.arrival.rate / first.patience.rate) + 7
                queue += patient * max(1 - 1 / load, 0)
            elif not station.capacity:
                queue = math.log(_NEGLIGIBLE_TAIL, load) * (1 + first.service.scv) / 2
            states *= station.capacity or servers + queue
    return min(states, 1e300)
