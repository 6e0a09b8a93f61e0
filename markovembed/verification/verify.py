"""Holding a simulator against a model: at one point, or over its domain."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

from markovembed.errors import ParameterError
from markovembed.execution.threads import usable_cores
from markovembed.modeling.model import Model, ModelLike, with_measures, without_other_properties
from markovembed.modeling.parameters import UNLIMITED
from markovembed.modeling.point import Point
from markovembed.modeling.region import Axis, axis_to_test, fixed_and_searched
from markovembed.support.checks import warn_all, whole_number
from markovembed.support.notices import Kind, of_kind, option
from markovembed.support.seeds import resolve_seed
from markovembed.support.verdicts import FAIL, INCONCLUSIVE, PASS
from markovembed.verification.logs.results import LogVerification
from markovembed.verification.means.examine import Allowance
from markovembed.verification.means.trial import Trial
from markovembed.verification.results import Failure, PointCheck, Verification, too_rare
from markovembed.verification.settings import MAX_STATES, Criteria, describe, repeat_command
from markovembed.verification.subjects.builtin_simulator import own_day, own_run
from markovembed.verification.subjects.records import GaveRecords
from markovembed.verification.subjects.subject import (
    Simulator,
    open_subject,
)
from markovembed.verification.subjects.worker import SimulatorProblem

_SEARCH = option("search", True)


class _Default(float):
    """A default that can be told from the same number given, as a log has another."""


_TOLERANCE = _Default(0.01)


def verify(
    model: ModelLike,
    parameters: Mapping[str, Any] | None = None,
    *,
    simulator: Simulator | str | None = None,
    command: str | Sequence[str] | None = None,
    log: Any = None,
    column: Mapping[str, str] | None = None,
    measures: Iterable[str] | None = None,
    search: bool | None = None,
    integers: bool = False,
    points: int = 16,
    shrink: bool = True,
    tolerance: float = _TOLERANCE,
    absolute_tolerance: float | None = None,
    false_alarm: float = 0.001,
    steps: int | None = None,
    runs: int | None = None,
    warmup: int | str | None = None,
    during: float | None = None,
    cores: int | None = None,
    time_limit: float = 300.0,
    timeout: float | None = 60.0,
    max_states: int = MAX_STATES,
    seed: int | None = None,
) -> Verification | LogVerification:
    """Test whether a simulator follows a model. The result is true only if it passes.

    Parameters
    ----------
    parameters
        The point to test. A value may be a range to search, as `(1, 5)` or `"1:5"`.
    simulator, command
        A `function(parameters, steps, seed) -> dict` of time averages (or `"F.py:function"`), or a
        shell command that reads those three as JSON and prints the dict. An unlimited parameter is
        left out of `parameters`. With neither, markovembed's own simulator is tested. A function
        may take `time` or `customers` in place of `steps`, and leave out `parameters`.
        For a network it may return its records, which are judged as by `verify_log`.
    log, column
        A list of customers to test in place of a simulator, and the headings of its columns. See
        `verify_log`, which has more options. `tolerance` is then 0.1 unless given.
    measures
        Those to test; all, unless given. The simulator must report each, except that a network's
        measures by class or station, `queue` and `utilisation` are tested only if reported.
    search, integers, points
        Whether to search the parameters that are not given (by default, if none is), whether to
        keep to integers, and at how many points. A network is tested at its own values by default.
    shrink
        Whether to look for the simplest parameters at which a failure shows.
    tolerance, absolute_tolerance
        A pass rules out any bias above both this share of the value and this amount. The amount
        follows each measure's own unit unless it is given, and is 0.001 for a probability.
    false_alarm
        The chance that a correct simulator fails, over all measures and points.
    steps
        The length of each run, if not the one that the variance constant suggests.
    runs
        The least number of runs at each point. 700 meet a fault that strikes one run in 100.
    warmup
        What the simulator discards before the steps that it averages: 0, 1000 or "10%". It is only
        needed where the start is never forgotten, and the verdict then asks for it.
    during
        Every run lasts this long from the model's start, and is held against the exact averages
        over that time.
    cores
        The most runs at a time; all cores, unless given. Give 1 if runs write to one file.
    time_limit, timeout
        Seconds for all runs, and for one. With `timeout=None` a function runs in this process.
    max_states
        A larger chain is not solved; markovembed's own simulator stands in for it.

    Examples
    --------
    >>> import random
    >>> import markovembed as me
    >>> @me.model(state=dict(up=1), parameters=dict(p=me.Probability(0.5)), measures=["up"])
    ... def coin(s, x, draw, out):
    ...     out.up = s.up = int(draw.bernoulli(x.p))
    >>> def bent(parameters, steps, seed):
    ...     rng = random.Random(seed)
    ...     return {"up": sum(rng.random() < 0.97 * parameters["p"] for _ in range(steps)) / steps}
    >>> result = me.verify(coin, {"p": 0.5}, simulator=bent, seed=1)
    >>> result.verdict, result.failure.measure, round(result.failure.expected, 9)
    ('fail', 'up', 0.5)
    """
    for_logs: dict[str, Any] = {} if tolerance is _TOLERANCE else {"tolerance": tolerance}
    for_logs["column"] = column
    if log is not None:
        from markovembed.verification.logs.verify import verify_log

        if any(each is not None for each in (simulator, command, measures, steps, runs, warmup)):
            raise ParameterError("A log is tested as it is: give no simulator, measures or length.")
        return verify_log(model, parameters, log=log, false_alarm=false_alarm, **for_logs)
    model, names = with_measures(model, measures)
    model = without_other_properties(model, names)
    settings = Criteria(
        resolve_seed(seed),
        tolerance,
        absolute_tolerance,
        false_alarm,
        steps,
        warmup,
        time_limit,
        timeout,
        max_states,
        runs,
        during,
    )
    cores = usable_cores() if cores is None else whole_number("cores", cores, most=1024)
    count = whole_number("points", points, most=10_000)
    if search is None:
        # A network's description is itself a point; a model that follows a network has a domain.
        search = not parameters and not model.is_design
    fixed, axes = fixed_and_searched(model, parameters, search, integers)

    def own(point: Point, steps: int, seed: int) -> Mapping[str, float]:
        if during is not None:
            return own_day(point, during, seed)
        return own_run(point, steps, seed, settings.discarded(steps))

    with open_subject(simulator, command, timeout, own, cores=cores, during=during) as subject:
        per_point = replace(settings, false_alarm=false_alarm / count) if axes else settings
        trial = Trial(model, names, subject, per_point, () if measures else model.optional_measures)
        if searched := bool(axes):
            checks, skipped = trial.search(fixed, axes, count)
        else:
            try:
                checks, skipped = [trial.at(fixed, Allowance(time_limit))], []
            except GaveRecords:
                from markovembed.verification.logs.simulated import verify_records

                point = model.at(fixed)
                try:
                    return verify_records(point, subject, settings, **for_logs)
                except SimulatorProblem as problem:
                    repeat = repeat_command(point, subject.options, names, settings.changes())
                    checks, skipped = [PointCheck.broken(point.values, problem, repeat)], []
                    shrink = False
            axes = {
                name: axis_to_test(name, model.parameters[name], None, integers) for name in fixed
            }
        failure = checks[-1].failure
        simplest = trial.simplest(failure, axes) if failure and shrink else None
        hints = []
        if failure:
            telling = simplest or failure
            hints = _ignoring(trial, telling, axes, searched) if shrink else []
            hints = hints or _hints(model, telling, fixed, checks[0])

    verdict, reservations = _overall(checks, names if measures else ())
    result = Verification(
        model.name,
        verdict,
        tuple(check for check in checks if check.parameters or not axes),
        settings.seed,
        false_alarm,
        failure,
        simplest,
        tuple(skipped),
        (*reservations, *hints),
    )
    warn_all(result.warnings)
    return result


def _overall(checks: list[PointCheck], asked: Sequence[str]) -> tuple[str, list[str]]:
    """Return the verdict over all points, and what limits it."""
    if checks[-1].failure:
        return FAIL, []
    passed = [check for check in checks if check.verdict == PASS]
    doubts = [check.doubt for check in checks if check.doubt]
    limits: list[str] = []
    if len(passed) < len(checks) > 1:
        limits.append(
            f"{len(checks) - len(passed)} of {len(checks)} points were not judged, though none "
            "failed. To judge one, give it as the point."
        )
    # A point that is off, or was never reached, is not outweighed by any number of others.
    grave = of_kind(doubts, Kind.INACCURATE) or [c.doubt for c in checks if c.doubt and not c.runs]
    if grave or 2 * len(passed) <= len(checks):
        return INCONCLUSIVE, [*limits, (grave or doubts)[0]]
    judged = {name for c in passed for name, m in c.measures.items() if m.verdict == PASS}
    if unjudged := [name for name in asked if name not in judged]:
        return INCONCLUSIVE, [*limits, too_rare(unjudged)]
    return PASS, limits


def _ignoring(
    trial: Trial, failure: Failure, axes: Mapping[str, Axis], searched: bool
) -> list[str]:
    """Name the parameters that the simulator ignores, if one of them may cause the failure."""
    defaults = {name: trial.model.parameters[name].default for name in axes}
    moved = {name for name in axes if failure.parameters[name] != defaults[name]}
    if failure.kind not in ("bias", "scatter") or trial.subject.is_own or not moved:
        return []
    usual = {**failure.parameters, **{name: axis.default for name, axis in axes.items()}}
    try:
        ignored = trial.ignored([failure.parameters, usual], axes)
    except ParameterError:  # the defaults do not go with the values that are held
        return []
    if moved.isdisjoint(ignored):
        return []
    held = describe({name: defaults[name] for name in ignored})
    remedy = f" If that is intended, search the rest: add {held} {_SEARCH}" if searched else ""
    return [
        f"The simulator seems to ignore {', '.join(ignored)}: with one seed, other values give "
        f"the same answer.{remedy}"
    ]


def _hints(
    model: Model, failure: Failure, fixed: Mapping[str, Any], first: PointCheck
) -> list[str]:
    if failure.kind in ("seed", "scatter", "missing"):
        return []
    absent = [name for name, value in failure.parameters.items() if value == UNLIMITED]
    if failure.kind == "crash" and any(repr(name) in failure.message for name in absent):
        return [f"An unlimited parameter is not passed to the simulator: {', '.join(absent)}."]
    laws = model.at(failure.parameters).laws
    if any(len(law.points) > 1 and name not in fixed for name, law in laws.items()):
        whole = option("integers", True)
        return [f"It fails between integers. If it is not meant to work there, add {whole}."]
    if first.verdict == PASS:
        return [
            "It passes at the first point. If it is not meant to support some parameter, give that "
            f"one a value and add {_SEARCH}."
        ]
    return []
