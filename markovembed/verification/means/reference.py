"""What a correct simulator gives at one point, and how long its runs should be."""

import math
from contextlib import suppress
from dataclasses import dataclass, field, replace

import numpy as np

from markovembed.errors import (
    AccuracyError,
    ModelError,
    ParameterError,
    TooLargeError,
    UnstableError,
)
from markovembed.exact.horizon import over_horizon
from markovembed.exact.results import Solution
from markovembed.exact.routes.route import Wanted
from markovembed.exact.solve import solve_point
from markovembed.exact.truncation import Budget, settle
from markovembed.modeling.point import Point
from markovembed.modeling.workspace import Derivatives
from markovembed.support.notices import Kind, Notice, option
from markovembed.verification.means.sequential import PLANNED_RUNS, SLACK, Expectation, steps_needed
from markovembed.verification.means.sizes import natural_sizes
from markovembed.verification.settings import Criteria
from markovembed.verification.subjects.builtin_simulator import has_chain, own_run
from markovembed.verification.subjects.subject import run_seed

# Runs leave room for a simulator's own warm-up, yet a slow one still ends each in seconds.
SHORTEST, _LONG, _LONGEST = 20_000, 250_000, 2_000_000
_HORIZONS = (10_000, 1_000, 100_000)  # for a chain that never forgets its start, the best first
_MOST_SHORT_RUNS = 2_500
_STEPS_PER_CALL, _AFFORDABLE = 10_000, 2 * 10**8  # starting a run costs about that many steps
_MOST_WORK = 3 * 10**9  # products with a transition's probability: a few seconds
_TWO_SAMPLE_STEPS = 100_000
_PILOT_RUNS = 32
_MOST_FOR_VARIANCE = 256
_BESIDE_FORMULA = 20_000  # states: a larger chain is not worth solving where a formula applies
_START_RUNS, _START_SHORTER = 128, 16  # short runs show the start-up bias, that many times larger
_MEMORIES = 3  # a run must last this many times the model's memory
_UNSOLVED = (TooLargeError, UnstableError, AccuracyError)


@dataclass
class Reference:
    """The law of a run of `steps` steps. What is None is estimated by markovembed's own runs."""

    point: Point
    names: tuple[str, ...]
    settings: Criteria
    steps: int
    sizes: np.ndarray
    value: np.ndarray | None = None
    variance: np.ndarray | None = None
    drift: np.ndarray | float = 0.0  # from `value` to the long run, where that is a short way
    error: np.ndarray | float = 0.0
    long_run: np.ndarray | None = None  # where it is a long way
    notes: tuple[str, ...] = ()
    doubt: Notice | None = None  # why runs that agree with it still cannot pass
    slack: float = SLACK
    _runs: list[list[float]] = field(default_factory=list)

    @property
    def method(self) -> str:
        return "two-sample" if self.value is None else "exact"

    def tolerances(self, values: np.ndarray) -> np.ndarray:
        """Return the bias in each value that must not go unseen."""
        return self.settings.tolerances(values, self.sizes)

    def _own(self, label: str, index: int, warmup: int, shorter: int = 1) -> list[float]:
        seed = run_seed(self.settings.seed, self.point, label, index)
        measures = own_run(self.point, max(self.steps // shorter, 1), seed, warmup)
        return [measures[name] for name in self.names]

    def own_runs(self, count: int) -> np.ndarray:
        """Return that many runs of the model's own step, one row each."""
        warmup = self.settings.discarded(self.steps)
        while len(self._runs) < count:
            self._runs.append(self._own("reference", len(self._runs), warmup))
        return np.array(self._runs[:count])

    def expect(self, runs: int) -> Expectation:
        """Return what to hold that many runs against."""
        value, variance = self.value, self.variance
        if value is None or variance is None:
            own = self.own_runs(2 * runs if value is None else min(2 * runs, _MOST_FOR_VARIANCE))
            value = own.mean(axis=0) if value is None else value
            variance = own.var(axis=0, ddof=1)
        return Expectation(
            value,
            variance,
            self.drift + np.zeros_like(value),
            error=self.error + 1e-9 * np.abs(value),
            runs=2 * runs if self.value is None else 0,
            variance_is_exact=self.variance is not None,
            continuous=self.point.model.continuous,
        )

    def runs_needed(self) -> float:
        """Return the number of runs after which a correct simulator has usually passed."""
        expected = self.expect(_PILOT_RUNS // 2)
        return steps_needed(expected.variance, self.tolerances(expected.value))

    def has_rare_measure(self) -> bool:
        """Tell whether some measure is so small, yet not 0, that it would hardly be tested."""
        if self.value is None:
            return False
        values = np.abs(self.value)
        return bool(np.any((values > 0) & (values < 10 * self.tolerances(0 * values))))

    def varies(self) -> bool:
        """Tell whether correct runs differ so plainly that 16 equal ones cannot be chance."""
        if self.variance is not None and not self.variance.any():
            return False
        own = self.own_runs(_PILOT_RUNS)
        visible = own.std(axis=0) > self.tolerances(own.mean(axis=0)) / 50
        commonest = np.unique(own[:, visible], axis=0, return_counts=True)[1].max(initial=0)
        return bool(visible.any() and commonest <= _PILOT_RUNS // 4)

    def after_warmup(self, value: np.ndarray) -> np.ndarray:
        """Return where an undeclared warm-up could take each mean, if `drift` does not say."""
        if self.settings.warmup is not None:
            return value
        if self.value is not None:
            return value if self.long_run is None else self.long_run
        late = np.array([self._own("late", i, 5 * self.steps) for i in range(_PILOT_RUNS)])
        variance = late.var(axis=0, ddof=1) + self.own_runs(_PILOT_RUNS).var(axis=0, ddof=1)
        shift, noise = late.mean(axis=0) - value, 4 * np.sqrt(variance / _PILOT_RUNS)
        return np.where(np.abs(shift) > noise, value + shift + np.sign(shift) * noise, value)

    def too_short(self, value: np.ndarray) -> Notice | None:
        """Say why runs of this length, with this mean, tell too little about the long run."""
        unsettled = (
            self.value is None
            and (np.abs(self.after_warmup(value) - value) > self.tolerances(value)).any()
        )
        return _too_short(self.steps) if unsettled else self.doubt

    def start_up_bias(self, long_run: np.ndarray) -> np.ndarray:
        """Estimate how far the mean of a run from the start lies from the long run."""
        short = np.array([self._own("start", i, 0, _START_SHORTER) for i in range(_START_RUNS)])
        return np.nan_to_num(short - long_run).mean(axis=0) / _START_SHORTER


def _too_short(steps: int, memory: float | None = None) -> Notice:
    how_long = f", which is about {memory:.2g} steps" if memory else ""
    return Notice(
        f"Runs of {steps:,} steps are too short for the model's memory of its start{how_long}. "
        "They agree with it so far, but cannot show what comes later.",
        Kind.SHORT_RUN,
        f"Raise {option('steps')}, or test where the model settles sooner.",
    )


def column(
    solution: Solution, names: tuple[str, ...], part: str, missing: float = math.nan
) -> np.ndarray:
    """Return one field of each named measure."""
    values = [getattr(solution[name], part) for name in names]
    return np.array([missing if value is None else value for value in values], dtype=float)


def reference_at(point: Point, names: tuple[str, ...], settings: Criteria) -> Reference:
    """Return the exact reference if there is one within reach, and a simulated one if not."""
    point.model.require_plain_properties("A comparison with runs")
    point.require_stable()
    wanted = Wanted(names, quickest=True, asked=point.model.asked)
    has_formula = any(route.obstacle(point, wanted) is None for route in point.model.routes)
    most = min(settings.max_states, _BESIDE_FORMULA) if has_formula else settings.max_states
    reason = "The network is no Markov chain"
    try:
        if any(each.of in point.model.countable for each in point.model.beyond_rewards):
            reason, has_formula = (
                "The mean of a count's quantile over runs has no exact value",
                False,
            )
        elif point.model.follows_customers:
            budget = Budget(settings.max_states)
            with suppress(ModelError):  # no chain follows a customer here
                found = solve_point(point, measures=names, quickest=True, budget=budget)
                if set(names) <= set(found):
                    return _by_formula(found, names, settings)
            reason, has_formula = "No chain gives these times", False
        elif has_chain(point):
            return _by_chain(point, names, settings, most)
    except _UNSOLVED as error:
        what = "is too large to solve" if isinstance(error, TooLargeError) else "was not solved"
        reason = f"The chain {what} within {most:,} states"
    if has_formula:
        solution = solve_point(point, measures=names, quickest=True)
        if set(names) <= set(solution):
            return _by_formula(solution, names, settings)
    note = f"{reason}, so this is a two-sample test against markovembed's own simulator."
    lengths = [settings.steps or _TWO_SAMPLE_STEPS]
    if not settings.steps and not point.model.continuous:
        lengths.append(_HORIZONS[0])
    first = Reference(point, names, settings, lengths[0], natural_sizes(point, names))
    names, left_out = _defined(point, names, first.own_runs(_PILOT_RUNS).sum(axis=0))
    sizes = first.sizes[np.isin(first.names, names)]
    long, *shorter = (
        Reference(point, names, settings, n, sizes, notes=(note, *left_out)) for n in lengths
    )
    if not left_out:
        long._runs = first._runs
    # Long runs only cost more where some end in a deadlock and others do not.
    for short in shorter:
        if 4 * short.runs_needed() * short.steps < long.runs_needed() * long.steps > 10**7:
            return short
    return long


def _defined(
    point: Point, names: tuple[str, ...], values: np.ndarray
) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """Return the measures that have a value here, and a note on any others."""
    kept = tuple(name for name, value in zip(names, values) if math.isfinite(value))
    others = ", ".join(name for name in names if name not in kept)
    if not kept:
        raise ParameterError(f"{others} has no value in {point}, so there is nothing to test.")
    return kept, (f"Not tested, as the model gives it no value: {others}.",) if others else ()


def _by_formula(solution: Solution, names: tuple[str, ...], settings: Criteria) -> Reference:
    """A formula gives the long run. The start-up bias and the variance come from own runs."""
    point = solution.point
    names, notes = _defined(point, names, column(solution, names, "value"))
    long_run, sizes = column(solution, names, "value"), natural_sizes(point, names)
    for steps in [settings.steps] if settings.steps else (_TWO_SAMPLE_STEPS, 500_000, _LONGEST):
        reference = Reference(point, names, settings, steps, sizes, notes=notes)
        bias = reference.start_up_bias(long_run)
        share = np.max(np.abs(bias) / reference.tolerances(long_run))
        if share <= 2 * SLACK:
            break
    doubt = _too_short(steps) if share > 1 else None
    return replace(reference, value=long_run + bias, drift=-bias, doubt=doubt)


def _by_chain(point: Point, names: tuple[str, ...], settings: Criteria, most: int) -> Reference:
    budget = Budget(most, tolerance=min(settings.tolerance, 0.01) / 1000)
    solution = solve_point(point, variance=True, states=True, budget=budget)
    if solution.deadlocks and not np.isfinite(column(solution, names, "value")).all():
        return _from_the_start(solution, names, settings, budget)
    names, notes = _defined(point, names, column(solution, names, "value"))
    long_run = column(solution, names, "value")
    constants = column(solution, names, "variance_constant")
    if not np.isfinite(constants).all():
        return _from_the_start(solution, names, settings, budget)

    # The first n steps earn n·g + h(start), up to a term that falls geometrically.
    space, sizes = solution.space, natural_sizes(point, names, solution)
    tolerance = settings.tolerances(long_run, sizes)
    gain, bias = (part[space.start] for part in space.chain.poisson(space.rewards))

    def mean_of_first(steps: int) -> np.ndarray:
        return _shown(point, names, (gain + bias / steps) * point.scales)

    def start_up_bias(steps: int) -> float:
        shares = np.abs(mean_of_first(steps) - long_run) / tolerance
        return float(np.nan_to_num(shares, nan=math.inf).max())

    if start_up_bias(settings.steps or (_HORIZONS[0] if solution.deadlocks else _LONGEST)) > 0.5:
        return _from_the_start(solution, names, settings, budget)
    planned = min(max(steps_needed(constants, tolerance) / PLANNED_RUNS, SHORTEST), _LONG)
    planned = min(planned * max(start_up_bias(round(planned)) / SLACK, 1), _LONGEST)
    steps = settings.steps or math.ceil(planned / 10_000) * 10_000
    value = mean_of_first(steps)
    # What a transient start adds to the variance is of the order of its squared bias.
    variance = constants / steps + (value - long_run) ** 2
    error = column(solution, names, "truncation_error", missing=0.0)
    return Reference(
        point, names, settings, steps, sizes, value, variance, long_run - value, error, notes=notes
    )


def _shown(point: Point, names: tuple[str, ...], rewards: np.ndarray) -> np.ndarray:
    measures = point.derive(dict(zip(point.model.measures, rewards.tolist())))
    return np.array([measures[name] for name in names], dtype=float)


def _rewards_over(point: Point, steps: int, budget: Budget) -> np.ndarray:
    """The mean of every reward, hidden ones too: unlike derived measures, they add up over time."""
    settled = settle(point, lambda space: over_horizon(space, steps, Derivatives()), budget)
    return settled.averages.values * point.scales


def _memory(solution: Solution) -> float:
    """The steps until the start is left for good, or for which a deviation usually lasts."""
    space, law = solution.space, np.asarray(solution.stationary)
    gain, bias = space.chain.poisson(space.rewards)
    deviation = law @ np.abs(space.rewards - gain)
    varies = deviation > 1e-9 * (law @ np.abs(gain))
    lasting = (law @ np.abs(bias - law @ bias))[varies] / deviation[varies]
    return max([(solution.absorbed_after or 0) * (solution.rate or 1), *lasting.tolist()])


def _from_the_start(
    solution: Solution, names: tuple[str, ...], settings: Criteria, budget: Budget
) -> Reference:
    """The reference for runs that still depend on how they began, as before a deadlock."""
    space = solution.space
    work = space.matrix.nnz * (1 + 2 * len(space.point.model.measures))
    lengths = [n for n in _HORIZONS if n * work <= _MOST_WORK] or [min(_HORIZONS)]
    memory = _memory(solution)
    lengths = [n for n in lengths if n + settings.discarded(n) >= _MEMORIES * memory] or lengths
    tried: list[tuple[float, Reference]] = []
    for steps in [settings.steps] if settings.steps else lengths:
        # The longest runs dilute what happens before a deadlock, so they are a last resort.
        if steps == max(_HORIZONS) and tried and min(cost for cost, _ in tried) <= _AFFORDABLE:
            break
        reference = _over_horizon(solution, names, settings, budget, steps)
        if steps + settings.discarded(steps) < _MEMORIES * memory:
            reference.doubt = _too_short(steps, memory)
        runs = reference.runs_needed()
        if runs <= _MOST_SHORT_RUNS:
            return reference
        tried.append((runs * (steps + _STEPS_PER_CALL), reference))
    return min(tried, key=lambda pair: pair[0])[1]


def _over_horizon(
    solution: Solution, names: tuple[str, ...], settings: Criteria, budget: Budget, steps: int
) -> Reference:
    point, warmup = solution.space.point, settings.discarded(steps)
    whole = solve_point(point, horizon=warmup + steps, variance=not warmup, budget=budget)
    names, notes = _defined(point, names, column(whole, names, "value"))
    value = column(whole, names, "value")
    variance = column(whole, names, "variance_constant") / steps
    if warmup:
        sums = [n * _rewards_over(point, n, budget) for n in (warmup + steps, warmup)]
        value = _shown(point, names, (sums[0] - sums[1]) / steps)
    note = (
        f"The start is not forgotten, so this tests the mean of {steps:,} steps, not the long run."
    )
    return Reference(
        point,
        names,
        settings,
        steps,
        natural_sizes(point, names, solution),
        value,
        variance if np.isfinite(variance).all() else None,
        error=column(whole, names, "truncation_error", missing=0.0),
        long_run=column(solution, names, "value"),
        notes=(*notes, note),
    )
