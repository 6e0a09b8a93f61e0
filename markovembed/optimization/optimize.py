"""The best design of a model: from exact values where they are affordable, else by simulation."""

import dataclasses
from collections.abc import Iterable, Mapping
from typing import Any

from markovembed.errors import ParameterError, TooLargeError
from markovembed.exact.space import MAX_STATES
from markovembed.modeling.model import ModelLike, as_model
from markovembed.optimization import answers
from markovembed.optimization.evaluate.budget import RESERVED_SHARE, checked_budget
from markovembed.optimization.evaluate.deadlock import deadlock_warning
from markovembed.optimization.evaluate.simulated import Simulator
from markovembed.optimization.evaluate.solved import Solver, states_for
from markovembed.optimization.methods import exact_search, registry
from markovembed.optimization.problem.problem import Barred, DesignProblem, pose
from markovembed.optimization.result import OptimizationError, Optimum
from markovembed.support.checks import warn_all, whole_number
from markovembed.support.notices import option
from markovembed.support.progress import task
from markovembed.support.seeds import resolve_seed

_WORK_PER_STEP = 1e-7  # exact values may take a few times as long as the budget would
_LEAST_ALLOWANCE = 10.0
_EXACT_STATES = 2_000_000


def optimize(
    model: ModelLike,
    parameters: Mapping[str, Any] | None = None,
    *,
    minimize: Any = None,
    maximize: Any = None,
    over: Any = None,
    constraints: Any = None,
    method: str = "auto",
    horizon: int | None = None,
    at: float | None = None,
    during: float | None = None,
    start: Mapping[str, Any] | None = None,
    until: str | None = None,
    budget: int | None = None,
    seed: int | None = None,
    settings: Mapping[str, float] | None = None,
    max_states: int | None = None,
    property: str | Iterable[str] | None = None,
    properties: Any = None,
) -> Optimum:
    """Return the best design, with every integer parameter at an integer.

    Unstable designs count as infeasible. If the objective fails or nothing is feasible, it raises
    OptimizationError, whose `result` is the best design so far; so has Ctrl-C's KeyboardInterrupt.

    Parameters
    ----------
    parameters
        The values of the fixed parameters, and the start of the optimised ones.
    minimize, maximize
        Give one: a measure's name, a formula such as "jobs + 2 * C", or a function `(m, x)` of the
        measures and the parameters.
    over
        The parameters to optimise: names, or `{name: (low, high)}`. By default the integer ones.
    constraints
        Each is text such as "blocking <= 0.01" or "B1 + B2 == 12", or a triple
        `(function, "<=", limit)`. A design that breaks one on the parameters alone is never solved.
    method
        "auto" takes "exact" where that is quick, and otherwise "cma". "exhaustive" solves every
        design. The published ones are "cobyla", "spsa", "discrete-spsa", "spsa-c", "spsa-d",
        "sfa-c" and "sfa-d", and for real parameters "ipa", "wd" and "lr".
    horizon
        Optimise the mean over this many steps from the start, and not the long run.
    at, during, start, until
        As for `solve`, with one time. The search then uses exact values alone.
    budget
        The most steps to simulate in all: ten million, or 1,000 horizons if that is more.
    settings
        A published method's constants, such as `{"rhobeg": 2}`.
    max_states
        Pass over a design whose chain is larger than this.
    property, properties
        For a PRISM model: the texts and the files of its measures, as in `Model.with_properties`.

    Examples
    --------
    The least capacity that refuses at most a tenth of the jobs:

    >>> import markovembed as me
    >>> queue = me.load_model("geo-geo")
    >>> found = me.optimize(queue, minimize="jobs", over="C", constraints="blocking <= 0.1")
    >>> found.best, round(found["blocking"].value, 4)
    ({'C': 5}, 0.0813)
    """
    if property or properties:
        model = as_model(model).with_properties(property, properties)
    model, name = as_model(model), registry.method_name(method)
    model = model.asked_about(at, during, start, until)
    if model.when is not None:
        model.when.require_one_time("An optimisation")
        if name not in ("auto", *registry.EXACT):
            raise ParameterError(f"{name} simulates the long run. Use {option('method', 'exact')}.")
    if name == "auto" and (model.when or model.schedule):
        name = "exact"
    over = registry.usual_over(model, name) if over is None else over
    problem = pose(model, parameters, minimize, maximize, over, constraints, horizon)
    result = search(problem, name, budget, resolve_seed(seed), settings, max_states)
    if model.may_deadlock and not result.exact:
        with answers.keeping_the_best(lambda: result):
            if warning := deadlock_warning(model.at(result.parameters)):
                result = answers.with_warning(result, warning, deadlocks=True)
    if model.when is not None:
        result = dataclasses.replace(result, notes=(*result.notes, f"{model.when.describe()}."))
    warn_all(result.warnings)
    return result


def search(
    problem: DesignProblem,
    name: str,
    budget: int | None,
    seed: int,
    settings: Mapping[str, float] | None = None,
    max_states: int | None = None,
) -> Optimum:
    """Do the work of `optimize`, and leave its warnings in the result."""
    method = registry.checked_method(name, problem, settings)
    if budget is not None:
        budget = whole_number("budget", budget)
    if max_states is not None:
        max_states = whole_number("max_states", max_states, most=10**9)
    if name == "exhaustive":
        region = dataclasses.replace(problem.region, most_listed=exact_search.MOST_ENUMERATED)
        problem = dataclasses.replace(problem, region=region)
    if name in registry.EXACT:
        most = max_states or (MAX_STATES if name == "exhaustive" else _EXACT_STATES)
        return _exactly(Solver(problem, most, in_turn=True), name, exact_search.ALLOWANCE)
    if name == "auto":
        result = _exactly_if_quick(problem, budget, seed, max_states)
        if result is not None:
            return result
    if name == "auto" or not problem.region.axes:
        name, method = "cma", registry.SIMULATED["cma"]
    return _by_simulation(problem, name, method, checked_budget(budget, problem.horizon), seed)


def _exactly_if_quick(
    problem: DesignProblem, budget: int | None, seed: int, most: int | None
) -> Optimum | None:
    allowance = exact_search.ALLOWANCE
    if budget is not None:
        allowance = min(max(budget * _WORK_PER_STEP, _LEAST_ALLOWANCE), allowance)
    each = allowance / max(exact_search.solves_needed(problem.region), 10)
    states = min(states_for(2 * each, problem.horizon), most or MAX_STATES)
    if states < 10:
        return None
    solver = Solver(problem, states, in_turn=True)
    with (
        answers.keeping_the_best(lambda: answers.exact_answer(solver, "exact")),
        exact_search.counting(solver, "Sizing the search"),
    ):
        affordable = exact_search.is_affordable(solver, allowance)
    if not affordable:
        guided = budget is None and exact_search.can_finish(solver, allowance)
        return _guided(solver, seed) if guided else None
    try:
        result = _exactly(solver, "exact", allowance)
    except OptimizationError as error:
        if error.__cause__ is None and any(each.unknown for each in solver.outcomes.values()):
            return None  # what could not be solved may be feasible
        raise
    return None if exact_search.borders_the_unknown(solver) else result


def _guided(solver: Solver, seed: int) -> Optimum | None:
    """Let a simulation find the basin, and then descend in it on exact values."""
    problem = solver.problem
    budget = checked_budget(None, problem.horizon)
    rough = _by_simulation(problem, "cma", registry.SIMULATED["cma"], budget, seed)
    start = tuple(rough.best[name] for name in problem.region.names)
    with (
        answers.keeping_the_best(lambda: answers.exact_answer(solver, "exact")),
        exact_search.counting(solver, "Solving the designs nearby"),
    ):
        exact_search.ExactSearch(solver, 0).descend(start, 0)
    result = answers.exact_answer(solver, "exact")
    if result is None or exact_search.borders_the_unknown(solver):
        return rough
    note = f"The descent began at the answer of {rough.steps_used:,} simulated steps; seed {seed}."
    changes: Any = {"steps_used": rough.steps_used, "seed": seed, "notes": (*result.notes, note)}
    return answers.require_feasible(dataclasses.replace(result, **changes), None)


def _exactly(solver: Solver, name: str, allowance: float) -> Optimum:
    region, exhaustive = solver.problem.region, name == "exhaustive"
    if exhaustive and region.reals:
        raise ParameterError(
            f"{region.names[region.reals[0]]} is real, so its values cannot all be tried. "
            f"Use {option('method', 'exact')}."
        )
    if exhaustive and region.count > exact_search.MOST_ENUMERATED:
        raise TooLargeError(
            f"There are {region.count:,} designs, and at most {exact_search.MOST_ENUMERATED:,} "
            "can all be solved. Narrow the bounds, or use the default method."
        )
    with answers.keeping_the_best(lambda: answers.exact_answer(solver, name)):
        if exhaustive:
            exact_search.enumerate_designs(solver)
        else:
            exact_search.ExactSearch(solver, allowance).run()
    outcomes = sorted(solver.outcomes.values(), key=lambda each: (not each.unknown, each.score))
    return answers.require_feasible(answers.exact_answer(solver, name), outcomes[0].obstacle)


def _by_simulation(
    problem: DesignProblem, name: str, method: registry.Method, budget: int, seed: int
) -> Optimum:
    for constraint in problem.constraints:
        if constraint.is_equality and not constraint.is_rule:
            raise ParameterError(
                f"A simulation cannot show that {constraint.label} holds, as its measures are "
                f"estimates. Give two inequalities, or use {option('method', 'exact')}."
            )
    simulator, result = Simulator(problem, budget, seed), None
    if simulator.budget.reserve < simulator.least_steps:
        raise ParameterError(
            f"A budget of {budget:,} steps is too small for this network. "
            f"Give at least {RESERVED_SHARE * simulator.least_steps:,}."
        )
    with (
        answers.keeping_the_best(lambda: answers.answer_so_far(simulator, name)),
        task("Optimising", budget) as report,
    ):
        simulator.budget.report = report
        design = method.search(simulator, method.settings)
        try:
            if design is not None:
                simulator.incumbent = design
                result = answers.simulated_answer(simulator, name, design, simulator.budget.reserve)
        except Barred as reason:
            raise OptimizationError(
                f"{name} ended at a design that is not feasible. {reason} Start elsewhere, narrow "
                "the bounds, or use the default method."
            ) from None
    return answers.require_feasible(result, simulator.obstacle)
