"""What the combined estimator offers its pilot, and what it takes in a run too short for one."""

import math
from collections.abc import Callable, Collection, Sequence
from contextlib import suppress

from markovembed.errors import ModelError
from markovembed.modeling.point import Point
from markovembed.modeling.walk import TooManyStates, Walk
from markovembed.simulation.choice import Choice
from markovembed.simulation.controls.draw_scheme import DrawScheme
from markovembed.simulation.controls.model_scheme import (
    BOUNDARY,
    DEFAULT_TRUNCATION,
    POLYNOMIAL,
    TRUNCATION,
    ModelScheme,
)
from markovembed.simulation.controls.network_scheme import FAMILIES, FLUID, NetworkScheme
from markovembed.simulation.controls.pilot import (
    affordable_pilot,
    cost_per_step,
    least_pilot,
    pilot_cost,
    piloted,
    thinned,
    without_pilot,
)
from markovembed.simulation.controls.point_scheme import PointScheme
from markovembed.simulation.controls.regression import fitting_cost
from markovembed.simulation.controls.scheme import DRAWS, MAX_CONTROLS, STEPS_PER_CONTROL, Scheme
from markovembed.simulation.controls.survey import SHORT_RUN, Survey

_DRIFTS = (POLYNOMIAL, BOUNDARY, TRUNCATION)
_DEAREST_STEP = 5.0  # in plain steps: beyond this, drifts are thinned whatever a pilot may find
_WHOLE_STEP = 1.25  # likewise, where a truncation leaves no variance
_PILOT_SHARE, _FIT_SHARE = 0.05, 0.03  # of a plain run's cost
_NETWORK_PILOT_SHARE = 0.2  # of the cost of the controlled run, which is sure to pay
_PILOT_RELAXATIONS = 20
_BRIEF = 3e8  # a cost that nobody waits for
_LONGEST = 1e15  # steps
_LEAST_ROOM, _FEW_STATES = 120, 200
_FEW_PATHS, _LONG_PLAIN_RUN = 24, 3e9  # draws are tried past either


def for_network(
    scheme: NetworkScheme, plain: Callable[[], Scheme], measures: Collection[str], work: float
) -> Scheme:
    """Choose among a priority network's controls. Where states are few, all are cheap."""
    if not scheme.sampled or work == math.inf:
        return without_pilot(scheme, work)
    fit = fitting_cost(scheme.controls, scheme.prior.shape[1])
    dearest = max(_DEAREST_STEP, 1 + fit / (work * scheme.plain_cost))
    usual = thinned(scheme.keeping({*FAMILIES} - {FLUID}, 1), dearest)
    schemes = [usual, *[thinned(scheme, dearest)] * scheme.with_fluid]
    least = max(least_pilot(schemes), _PILOT_RELAXATIONS * scheme.relaxation)
    if pilot_cost(schemes, least) > _NETWORK_PILOT_SHARE * work * cost_per_step(usual):
        return without_pilot(usual, work, [FLUID] * scheme.with_fluid)
    pilot = affordable_pilot(schemes, _PILOT_SHARE * work * scheme.plain_cost, least)
    return piloted(schemes, plain(), _judged(scheme, measures), work, pilot)


def for_model(point: Point, measures: Collection[str], steps: float, work: float) -> Scheme:
    """Choose among the controls that any model has."""
    if work == math.inf:
        return ModelScheme.of(point, "combined", steps)
    plain = PointScheme(point, "combined", steps, goes_by_jumps(point, work))
    survey = Survey.of(point, plain.by_jumps, work)
    whole, replays = work * survey.plain_cost, not plain.by_jumps and survey.paths < math.inf
    if replays and work <= SHORT_RUN and _cost_at_every_step(survey, work) < _BRIEF:
        return without_pilot(ModelScheme.of(point, "combined", steps).costed(survey), work)
    room, schemes = _room(steps, whole), list[Scheme]()
    if replays:
        if survey.distinct(work) > _FEW_STATES:  # so that no part of the work waits for Python
            list(Walk(point, [point.layout.initial], spread=False).expecting(work))
        drifts = ModelScheme.fitted(survey, work, room, [*measures] or plain.names)
        if drifts.is_whole:
            return without_pilot(thinned(drifts, _WHOLE_STEP), work)
        schemes.append(thinned(drifts, _DEAREST_STEP))
    if not replays or survey.paths > _FEW_PATHS or whole > _LONG_PLAIN_RUN:
        schemes.append(DrawScheme(survey, "combined", work, room))
    untried, schemes = (*_DRIFTS, DRAWS), [scheme for scheme in schemes if scheme.controls]
    if not schemes:
        plain.choice = Choice((), untried)
        return plain
    if least_pilot(schemes) > work / 4 and whole < _BRIEF:
        kept = [family.name for family in schemes[0].families(1)]
        return without_pilot(schemes[0], work, [name for name in untried if name not in kept])
    budget = sum(scheme.setup for scheme in schemes) + max(_PILOT_SHARE * whole, _BRIEF / 6)
    pilot = min(affordable_pilot(schemes, budget), int(work / 4))
    return piloted(schemes, plain, _judged(plain, measures), work, pilot, untried, survey.cost)


def by_draws(point: Point, steps: float) -> Scheme:
    """Return the controls from the draws alone, whether they pay or not."""
    steps = min(steps, _LONGEST)
    survey = Survey.of(point, point.model.lacks_rate, steps)
    scheme = DrawScheme(survey, DRAWS, steps, _room(steps, 10 * steps * survey.plain_cost))
    return scheme if scheme.controls else PointScheme(point, DRAWS, steps, survey.by_jumps)


def goes_by_jumps(point: Point, work: float) -> bool:
    """Tell whether a model with no `rate` is to do without one. Finding one can take long."""
    if not point.model.lacks_rate or work == math.inf:
        return False
    with suppress(ModelError, TooManyStates):
        if work > SHORT_RUN:
            own, start = point.with_own_rates(), [point.layout.initial]
            for _ in Walk(own, start, max_states=DEFAULT_TRUNCATION, as_run=True):
                pass
        return point.rate is None
    return True


def _judged(scheme: Scheme, measures: Collection[str]) -> Sequence[str]:
    """Return the measures to choose for: those named, or else those of no one class or station."""
    return [*measures] or [name for name in scheme.names if "." not in name] or scheme.names


def _room(steps: float, plain_cost: float) -> int:
    """Return the most controls that a run can fit, and afford to."""
    room = _LEAST_ROOM
    while room < MAX_CONTROLS and fitting_cost(room + 20, 3) < _FIT_SHARE * plain_cost:
        room += 20
    return int(max(min(room, steps / STEPS_PER_CONTROL), 6))


def _cost_at_every_step(survey: Survey, steps: float) -> float:
    """Count roughly what polynomials and a truncation would cost, with no step left out."""
    width, rewards = survey.point.layout.width, len(survey.point.model.measures)
    columns = min(width * (width + 3) / 2, MAX_CONTROLS) + 2 * rewards
    replay = survey.paths * (100 + 2 * survey.step_cost + 4 * columns)
    return steps * (40 + survey.step_cost + columns) + survey.distinct(steps) * replay
