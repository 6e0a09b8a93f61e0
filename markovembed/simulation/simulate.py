"""`simulate`: the options of a simulation, and the kind of run that they call for."""

import dataclasses
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import Executor
from typing import Any

from markovembed.errors import ModelError, ParameterError
from markovembed.modeling.model import (
    Model,
    ModelLike,
    as_model,
    asked_for,
    with_measures,
    without_other_properties,
)
from markovembed.networks.network import network_at
from markovembed.simulation.batches import BATCHES_WITH_CONTROLS
from markovembed.simulation.doubts import pointing_to_rare
from markovembed.simulation.length import Length
from markovembed.simulation.runs import MAX_PLAIN_REPLICATIONS, Runs
from markovembed.simulation.steps.simulate import simulate_point
from markovembed.simulation.versus import Design, Versus, compare, compare_to_precision, designs_of
from markovembed.support.atomic import PathLike
from markovembed.support.checks import warn_all
from markovembed.support.notices import option
from markovembed.support.seeds import resolve_seed

_LENGTHS = ("steps", "customers", "time")
_CONTROLS = ("estimator", "batches", "norm", "zero_constraints", "controls", "degree", "truncation")


def simulate(
    model: ModelLike,
    parameters: Mapping[str, Any] | None = None,
    *,
    steps: int | None = None,
    customers: int | None = None,
    time: float | None = None,
    precision: float | str | None = None,
    at: float | str | Iterable[float] | None = None,
    during: float | None = None,
    start: Mapping[str, Any] | None = None,
    until: str | None = None,
    seed: int | None = None,
    replications: int = 1,
    warmup: float | None = None,
    confidence: float = 0.95,
    measures: str | Iterable[str] | None = None,
    distribution: str | None = None,
    executor: Executor | None = None,
    log: PathLike | None = None,
    path: bool | int = False,
    estimator: str | None = None,
    batches: int | None = None,
    norm: float | str | None = None,
    zero_constraints: bool = False,
    controls: Callable[..., Any] | Sequence[Callable[..., Any]] | None = None,
    degree: int | None = None,
    truncation: int | None = None,
    importance: str | Callable[[Any], float] | None = None,
    gradient: str | bool | None = None,
    over: str | Iterable[str] | None = None,
    window: float | None = None,
    step: float | None = None,
    versus: Mapping[str, Any] | ModelLike | Sequence[Mapping[str, Any] | ModelLike] | None = None,
    property: str | Iterable[str] | None = None,
    properties: Any = None,
) -> Any:
    """Estimate each measure by simulation, with an interval.

    An option that does not apply to the kind of run is refused by name.

    Parameters
    ----------
    steps, customers, time
        The length of each run; give one. Any model runs by steps. A network also runs event by
        event, until that many customers have left, served or lost, or for that long.
    precision
        Run until no interval reaches further from its value than this: 0.01, or "1%" of the
        value. A length is then the most that a run may be.
    at, during, start, until
        As for `solve`. The estimates come from `replications` runs from the start, 1,000 unless
        given, and are an `OverTime`. With `until`, `steps` is the most that a run may take.
    seed
        The same seed gives the same result, on any number of cores. Random if not given.
    replications
        Independent runs from the model's start. They share this machine's cores.
    warmup
        What is run first and not counted, in the unit of the length: a tenth of the length, or of
        the first look for a precision, unless given. With 0 and ten or more replications, the
        interval is for the mean over that horizon, stable or not.
    measures
        Those to report and to hold to the precision. All unless given. They may include tails,
        quantiles and service levels, as for `solve`; those of times need customers or time.
    distribution
        Tabulate this measure's whole distribution, beside the exact one if that is within reach.
    executor
        Where the replications run, if not on this machine's cores.
    log
        For customers or time: F.csv, or a folder. Each run writes its events to a file of its own.
    path
        For customers or time: keep the first run's first 2,000 changes, or this many, for `plot`.
    estimator
        Control variates: "standard" (none), "quadratic", "fluid", "draws", or "combined", which
        keeps those that pay for their time and reports them in the result's `choice`. On a
        model that is no priority network, "quadratic" takes the polynomials of degree 2, and
        "fluid" is refused. An event simulation takes "combined", under any law. With it, a network
        that can run only by events does so, and `steps` counts its customers.
        "rare" estimates a tail, a loss or `reached` by splitting. A length is then the work of
        all copies and the pilot together, and with none it runs to a precision of 10%.
    importance
        For "rare": a formula in text, or a function of the state, that rises towards the event.
        It is learned unless given.
    batches
        For steps: the number of long batches, over all replications, from which the error is
        judged. It is 32, or 20 with controls, unless given.
    norm, zero_constraints
        For a network's quadratic estimator: the norm (1, 2 or "inf"; 2 unless given) that chooses
        its control, and whether that norm skips the terms that the priorities keep at 0.
    controls, degree, truncation
        What the combined estimator combines, in place of its own choice: functions `h(s)` or
        `h(s, x)`, polynomials of the state up to a degree, and the Poisson solution on this many
        states nearest the start.
    gradient
        Estimate derivatives too, by "ipa" (perturbation analysis), "wd" (weak derivatives), "lr"
        (the likelihood ratio), "fd" (finite differences), or with True the first that is valid.
        A method that would be biased raises GradientError, which names one that works.
    over
        The parameters to differentiate in. By default a network's rates for customers or time,
        and every real and integer parameter for steps.
    window
        For "wd" and "lr": for how much time, or how many steps, a draw's effect is followed.
        By default a pilot run decides.
    step
        For "fd": the step, relative to the parameter. By default it shrinks as runs lengthen.
    versus
        Another design, or a list of them: the parameters that differ, or another model. All run on
        common random numbers, and each measure gains a `difference`: the other's value less this
        one's. A precision is then that of the differences, or for "rare" of each design.
    property, properties
        For a PRISM model: the texts and the files of long-run means, as for `solve`.

    Returns
    -------
    A `Simulation` for steps, an `EventSimulation` for customers or time, or a `GradientEstimate`.
    With `distribution`, a `DistributionTable`, and with `versus` a `Versus`. Index any of them by
    a measure's name. `runs[name]` holds each replication's own value.

    Examples
    --------
    >>> import markovembed as me
    >>> run = me.simulate(me.load_model("geo-geo"), {"C": 1}, steps=20_000, seed=1)
    >>> run["blocking"].covers(0.245 / 0.755)
    True
    """
    if property or properties:
        model = as_model(model).with_properties(property, properties)
    own = dict[str, Any](steps=steps, customers=customers, time=time, precision=precision, log=log)
    own.update(path=path, estimator=estimator, batches=batches, norm=norm, controls=controls)
    own.update(zero_constraints=zero_constraints, degree=degree, truncation=truncation)
    own.update(over=over, window=window, step=step, importance=importance)
    given = {name: value for name, value in own.items() if value is not None and value is not False}
    if estimator == "standard":  # what every kind of run uses unless told
        del given["estimator"]
    common = dict[str, Any](seed=seed, replications=replications, warmup=warmup)
    common.update(confidence=confidence, executor=executor)
    others = dict[str, Any](gradient=gradient, distribution=distribution)
    given.update({name: value for name, value in others.items() if value not in (None, False)})
    when = (at, during, start, until)
    if versus is None:
        result = simulate_design(model, parameters, measures, when, common, given)
    else:
        result = _versus(designs_of(model, parameters, versus), measures, when, common, given)
    if "gradient" not in given:  # which has warned already
        warn_all(result.warnings)
    return result


def simulate_design(
    model: ModelLike, parameters: Any, measures: Any, when: tuple, common: dict, given: dict
) -> Any:
    """Simulate one design, and leave the warnings in the result.

    `when` holds `at`, `during`, `start` and `until`; `common` the options that any run takes; and
    `given` those of the others that are set.
    """
    common, given = dict(common), dict(given)
    if measures and isinstance(model, Model) and model.beyond_rewards:
        model, measures = asked_for(model, measures)
        model = without_other_properties(model, measures)
    if given.get("estimator") == "rare":
        return _by_splitting(
            as_model(model).asked_about(*when), parameters, measures, common, given
        )
    if "importance" in given:
        raise ParameterError(f"{option('importance')} needs {option('estimator', 'rare')}.")
    if any(asked is not None for asked in when):
        model = as_model(model).asked_about(*when)
        if model.when is not None and not model.when.is_long_run:
            return _over_time(model, parameters, measures, common, given)
        if model.when is not None and ("steps" not in given or "estimator" in given):
            raise ParameterError(f"A long run from {option('start')} takes {option('steps')}.")
    # Each kind of run imports its own compiler only when it is used.
    if gradient := given.pop("gradient", None):
        from markovembed.simulation.gradients.estimate import estimate_gradient

        _refuse_others("a gradient", given, *_LENGTHS, "over", "window", "step", "log")
        method: Any = None if gradient is True else gradient
        return estimate_gradient(
            model, parameters, method=method, measures=measures, **common, **given
        )
    distribution, by_events = given.pop("distribution", None), bool({*given} & {*_LENGTHS[1:]})
    only_precision = "precision" in given and not {*given} & {"steps", "estimator"}
    is_combined = given.get("estimator") == "combined"
    common.update({name: given.pop(name, None) for name in (*_LENGTHS, "precision")})

    def running(measures: Any) -> Any:
        if by_events or (only_precision and _needs_events(model, parameters, measures)):
            return _by_events(model, parameters, measures, common, given)
        if is_combined and runs_only_by_events(model, parameters, measures):
            lengths = {"steps": None, "customers": common["steps"]}
            return _by_events(model, parameters, measures, common | lengths, given)
        return _by_steps(model, parameters, measures, common, dict(given))

    if distribution is None:
        result = running(measures)
        return dataclasses.replace(result, warnings=pointing_to_rare(result.warnings))
    from markovembed.simulation.distribution import simulated_table

    model, keys = with_measures(model, measures, default=())
    return simulated_table(model, parameters, distribution, running, keys)


def _versus(designs: list[Design], measures: Any, when: tuple, common: dict, given: dict) -> Versus:
    for name in {*given} & {"gradient", "distribution", "log", "path"}:
        raise ParameterError(f"{option(name)} does not apply to a comparison of designs.")
    common = common | {"seed": resolve_seed(common["seed"])}
    estimator, (_, model, parameters) = given.get("estimator"), designs[0]
    if {*given} & {*_LENGTHS[1:]} or not all(_is_network(*each[1:]) for each in designs):
        by_events = bool({*given} & {*_LENGTHS[1:]})
    elif "steps" in given:
        needs_events = (_needs_events(*each[1:], measures) for each in designs)
        by_events = estimator == "combined" and any(needs_events)
    else:  # customers bring their random numbers with them, so less noise is left than by steps
        by_events = estimator in (None, "combined") and not {*given} & {*_CONTROLS[1:]}
    if by_events and "steps" in given and not {*given} & {*_LENGTHS[1:]}:
        given = {"customers" if name == "steps" else name: x for name, x in given.items()}
    if estimator not in (None, "rare") and not by_events:
        given = {"batches": BATCHES_WITH_CONTROLS} | given  # even where a design keeps no control

    def running(length: Length | None = None) -> dict[str, Any]:
        own, shared = given, common
        if length is not None:
            own = {name: x for name, x in given.items() if name not in (*_LENGTHS, "precision")}
            own, shared = own | {length.unit: length.measured}, common | {"warmup": length.warmup}
        return {
            label: simulate_design(model, parameters, measures, when, shared, own)
            for label, model, parameters in designs
        }

    if "precision" not in given or estimator == "rare" or any(x is not None for x in when):
        return compare(running(), common["confidence"])[0]
    lengths: dict[str, Any] = {name: given.get(name) for name in (*_LENGTHS, "precision")}
    if by_events:
        from markovembed.simulation.events.source import network_of, runs_of

        runs = runs_of(network_of(model, parameters), **common, **lengths)
    else:
        runs = Runs.of(**common, **lengths)
    return compare_to_precision(runs, running)


def _over_time(model: Any, parameters: Any, measures: Any, common: dict, given: dict) -> Any:
    from markovembed.simulation.over_time.simulate import simulate_over_time

    if (warmup := common.pop("warmup")) is not None:
        given["warmup"] = warmup
    _refuse_others("runs from the start", given, "steps")
    own = dataclasses.replace(model, when=None)
    by_events = _needs_events(own, parameters, None if model.when.until else measures)
    network = network_at(own, parameters) if by_events else None
    return simulate_over_time(model, parameters, measures, network, **common, **given)


def _by_splitting(model: Model, parameters: Any, measures: Any, common: dict, given: dict) -> Any:
    from markovembed.simulation.rare.simulate import simulate_rare

    del given["estimator"]
    _refuse_others("the rare estimator", given, *_LENGTHS, "precision", "importance")
    own, network = dataclasses.replace(model, when=None), None
    if {*given} & {*_LENGTHS[1:]}:
        from markovembed.simulation.events.source import network_of

        network = network_of(own, parameters)
    elif _is_network(own, parameters):
        asked = None if model.when and model.when.until else measures
        if own.schedule is not None or _needs_events(own, parameters, asked):
            network = network_at(own, parameters)
    return simulate_rare(model, parameters, measures, network, **common, **given)


def _by_events(model: ModelLike, parameters: Any, measures: Any, common: dict, given: dict) -> Any:
    from markovembed.simulation.events.simulate import simulate_network
    from markovembed.simulation.events.source import network_of, runs_of

    _refuse_others("an event simulation", given, "log", "path", "estimator")
    if common["precision"] is not None:
        _refuse_others("a run for a precision", given, "estimator")
    network = network_of(model, parameters)
    return simulate_network(network, runs_of(network, **common), measures, **given)


def _by_steps(model: ModelLike, parameters: Any, measures: Any, common: dict, given: dict) -> Any:
    point, estimator = as_model(model).at(parameters), given.pop("estimator", "standard")
    if estimator == "standard" and (common["precision"] is None or point.model.lacks_rate):
        runs = Runs.of(most=MAX_PLAIN_REPLICATIONS, **common)
        _refuse_others("a plain run of steps", given, "batches")
        return simulate_point(point, runs, measures, **given)
    from markovembed.simulation.controls.simulate import simulate_controlled

    _refuse_others(f"the {estimator} estimator", given, *_CONTROLS)
    if estimator == "standard":
        measures = measures or point.model.measure_names
    return simulate_controlled(model, parameters, Runs.of(**common), measures, estimator, **given)


def runs_only_by_events(model: ModelLike, parameters: Any, measures: Any) -> bool:
    """Tell whether a model is a network that cannot give these measures by steps."""
    return _is_network(model, parameters) and _needs_events(model, parameters, measures)


def _is_network(model: ModelLike, parameters: Any) -> bool:
    try:
        return network_at(model, parameters) is not None
    except ParameterError:  # servers between integers
        return False


def _needs_events(model: ModelLike, parameters: Any, measures: Any) -> bool:
    """Tell whether a network's laws or disciplines, or its measures, leave only events."""
    if asked_for(model, measures)[0].follows_customers:
        return True
    try:
        return not as_model(model).at(parameters).layout
    except ModelError:
        if network_at(model, parameters) is None:
            raise
        return True


def _refuse_others(case: str, given: Mapping[str, Any], *allowed: str) -> None:
    for name in given:
        if name not in allowed:
            raise ParameterError(f"{option(name)} does not apply to {case}.")
