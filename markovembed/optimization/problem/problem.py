"""What is optimised: the goal, the constraints and the region, and how designs compare."""

import math
import numbers
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from markovembed.errors import MarkovEmbedError, ModelError, ParameterError, UnstableError
from markovembed.modeling.asked import CALL, without_spaces
from markovembed.modeling.model import Model, ModelLike, as_model
from markovembed.modeling.parameters import Choice
from markovembed.modeling.point import Point, Values
from markovembed.modeling.region import Axis
from markovembed.modeling.when import When
from markovembed.optimization.problem.region import Design, Floats, Region, region_of
from markovembed.optimization.problem.rules import EQUAL_WITHIN, Rule
from markovembed.support.checks import whole_number
from markovembed.support.dual import Dual, partials_of
from markovembed.support.formulas import Formula
from markovembed.support.functions import accepting_duals, failing_line
from markovembed.support.notices import option
from markovembed.support.numerals import read_number

Function = Callable[[Any, Any], Any]
Measures = Mapping[str, float]

_ROUNDING = 1e-12  # of a limit: what an exact value may exceed it by
_BARRED = 1e9  # added to the violation of a design that is not even evaluated
_DESIGNS_TRIED = 64
_RELATION = re.compile(r"(<=|>=|==|≤|≥|<|>|=)")


class Score(NamedTuple):
    """How good a design is. The smaller is the better: feasibility first, then the loss."""

    violation: float
    loss: float


UNUSABLE = Score(math.inf, math.inf)


class Barred(Exception):
    """A design is unstable, invalid or against a constraint on the parameters alone."""

    def __init__(self, reason: str, score: Score = UNUSABLE) -> None:
        super().__init__(reason)
        self.score = score


@dataclass(frozen=True)
class Quantity:
    """A function of the measures and the parameters, and its name for people."""

    label: str
    function: Function

    @property
    def uses(self) -> set[str] | None:
        """The measures in a formula. None for a function, which may read any."""
        return self.function.measures if isinstance(self.function, Formula) else None

    @property
    def needs_measures(self) -> bool:
        return self.uses is None or bool(self.uses)

    @property
    def measure(self) -> str:
        """The name of the measure that this quantity simply is, or else no name."""
        return self.label if self.uses == {self.label} else ""


@dataclass(frozen=True)
class Constraint:
    """`quantity relation limit`. It `is_rule` if it reads no measure, and so needs no solving."""

    label: str
    quantity: Quantity
    relation: str
    limit: float
    is_rule: bool = False

    @property
    def is_equality(self) -> bool:
        return self.relation == "=="

    @property
    def scale(self) -> float:
        """The change of `excess` for a unit of the quantity."""
        return (1 if self.relation.startswith("<") else -1) / (abs(self.limit) or 1)

    def gap(self, value: Any) -> Any:
        """Return `excess` with no allowance for rounding, and for an equality with its sign."""
        return (value - self.limit) * self.scale

    def excess(self, value: float) -> float:
        """Return how far a value is beyond the limit, relative to it. Above 0 is infeasible."""
        if self.is_equality:
            return abs(self.gap(value)) - EQUAL_WITHIN
        leeway = _ROUNDING if self.limit else 1e-300
        return self.gap(value) + (-leeway if "=" in self.relation else leeway)


@dataclass(frozen=True)
class DesignProblem:
    """A model, what to make least in it, and where. `sign` is -1 for a maximum."""

    model: Model
    parameters: Mapping[str, Any]
    region: Region
    goal: Quantity
    sign: int
    constraints: tuple[Constraint, ...]
    horizon: int | None

    @property
    def quantities(self) -> list[Quantity]:
        """The goal, then what each constraint limits."""
        return [self.goal, *(constraint.quantity for constraint in self.constraints)]

    def may_use(self, measure: str) -> bool:
        """Tell whether the goal or a constraint may depend on a measure."""
        return any(each.uses is None or measure in each.uses for each in self.quantities)

    def values(self, design: Design) -> dict[str, Any]:
        """Return every parameter's value."""
        return {**self.parameters, **self.region.named(design)}

    def point(self, design: Design) -> Point:
        """Return the model at a design, or raise Barred."""
        try:
            point = self.model.at(self.values(design))
            for constraint in self.constraints:
                if constraint.is_rule:
                    excess = constraint.excess(self.read(constraint.quantity, design, {}))
                    if excess > 0:
                        score = Score(_BARRED + excess, math.inf)
                        raise Barred(f"It breaks {constraint.label}.", score)
            if self.horizon is None and (self.model.when or When()).is_long_run:
                point.require_stable()
        except (ParameterError, UnstableError) as reason:
            raise Barred(str(reason)) from None
        return point

    @contextmanager
    def excusing_ends(self, design: Design) -> Iterator[None]:
        """Bar a design that fails at the very end of a real's domain, as 1 / p does at p = 0."""
        try:
            yield
        except ModelError as error:
            for place in self.region.reals:
                kind: Any = self.model.parameters[self.region.names[place]]
                if design[place] in (kind.low, kind.high):
                    raise Barred(str(error)) from None
            raise

    def read(self, quantity: Quantity, design: Design, measures: Measures) -> float:
        """Return a quantity, or say at which design it failed."""
        try:
            value = quantity.function(Values(measures), Values(self.values(design)))
        except Exception as error:
            line = "" if isinstance(quantity.function, Formula) else failing_line(error)
            fault = f"failed{line} with {type(error).__name__}: {str(error).rstrip('.')}"
            raise self._fault(quantity, design, fault) from error
        if isinstance(value, np.ndarray) and value.size == 1:
            value = value.item()
        if not isinstance(value, numbers.Real):
            raise self._fault(quantity, design, f"is {value!r}, which is not a real number")
        if math.isnan(value) or (quantity is self.goal and self.sign * value == -math.inf):
            raise self._fault(quantity, design, f"is {value}".replace("nan", "NaN"))
        return float(value)

    def _fault(self, quantity: Quantity, design: Design, fault: str) -> MarkovEmbedError:
        role = "objective" if quantity is self.goal else "constraint"
        return ModelError(
            f"At {self.region.describe(design)} the {role} ({quantity.label}) {fault}. "
            "Correct it, or narrow the bounds to where it is defined."
        )

    def readings(self, design: Design, measures: Measures) -> list[float]:
        """Return each of `quantities`."""
        return [self.read(quantity, design, measures) for quantity in self.quantities]

    def score(self, readings: Iterable[float]) -> Score:
        """Return the score of a design with these readings."""
        value, *limited = readings
        if math.isinf(value):
            return UNUSABLE
        excesses = (max(c.excess(reading), 0.0) for c, reading in zip(self.constraints, limited))
        return Score(min(sum(excesses, 0.0), _BARRED), self.sign * value)

    def gradient(
        self, quantity: Quantity, design: Design, measures: Measures, slopes: Mapping[str, Measures]
    ) -> Floats:
        """Apply the chain rule, given `slopes[parameter][measure]`, in the order of `slopes`."""
        function = quantity.function
        function = function if isinstance(function, Formula) else accepting_duals(function)
        values, gradient = self.values(design), []
        for name, own in slopes.items():
            m = {key: Dual(value, np.array([own[key]])) for key, value in measures.items()}
            x = {**values, name: Dual(values[name], np.ones(1))}
            try:
                gradient.append(partials_of(function(Values(m), Values(x)), 1)[0])
            except Exception:  # it calls what dual numbers cannot enter, so take differences
                gradient.append(self._difference(quantity, design, measures, name, own))
        return np.array(gradient, dtype=float)

    def _difference(
        self, quantity: Quantity, design: Design, measures: Measures, name: str, slopes: Measures
    ) -> float:
        """Differentiate the function alone along the measures' tangent: nothing is solved again."""
        place = self.region.names.index(name)
        axis, here = self.region.axes[place], design[place]
        step = 1e-6 * (abs(here) or axis.high - axis.low)
        ends = max(here - step, axis.low), min(here + step, axis.high)
        low, high = (
            self.read(
                quantity,
                (*design[:place], end, *design[place + 1 :]),
                {key: value + (end - here) * slopes[key] for key, value in measures.items()},
            )
            for end in ends
        )
        return (high - low) / (ends[1] - ends[0])


def pose(
    model: ModelLike,
    parameters: Mapping[str, Any] | None,
    minimize: Any,
    maximize: Any,
    over: Any,
    constraints: Any,
    horizon: int | None,
) -> DesignProblem:
    """Check what a user asks for."""
    model = as_model(model)
    if (minimize is None) == (maximize is None):
        raise ParameterError(
            f"Give one of {option('minimize')} and {option('maximize')}. The measures of "
            f"{model.name} are: {', '.join(model.measure_names[:20])}."
        )
    constraints = _listed(constraints)
    model = _with_mentioned(model, [minimize, maximize, *constraints])
    parameters = _with_starts(model, parameters, over)
    values = model.at(parameters).values
    problem = DesignProblem(
        model,
        values,
        region_of(model, parameters or {}, over),
        _quantity(model, maximize if minimize is None else minimize),
        -1 if minimize is None else 1,
        tuple(_constraint(model, each) for each in constraints),
        None if horizon is None else whole_number("horizon", horizon),
    )
    marked = tuple(replace(c, is_rule=_reads_no_measure(problem, c)) for c in problem.constraints)
    rules = tuple(_rule(problem, constraint) for constraint in marked if constraint.is_rule)
    return replace(problem, constraints=marked, region=problem.region.under(rules))


def _reads_no_measure(problem: DesignProblem, constraint: Constraint) -> bool:
    """A formula names its measures. A function is tried without any, all over the region."""
    quantity, region = constraint.quantity, problem.region
    if quantity.uses is not None:
        return not quantity.uses
    corners = [region.pick([end] * len(region)) for end in (0, 1)]
    try:
        for design in (region.start, *corners, *region.spread(_DESIGNS_TRIED)):
            quantity.function(None, Values(problem.values(design)))
    except Exception:
        return False
    return True


def _rule(problem: DesignProblem, constraint: Constraint) -> Rule:
    def gap(design: Any) -> Any:
        return constraint.gap(constraint.quantity.function(None, Values(problem.values(design))))

    def holds(design: Any) -> bool:
        try:
            return constraint.excess(problem.read(constraint.quantity, design, {})) <= 0
        except ModelError:  # reported if the search comes to this design
            return True

    return Rule(gap, holds, constraint.is_equality, constraint.quantity.uses is not None)


def _with_starts(model: Model, parameters: Mapping[str, Any] | None, over: Any) -> Any:
    """Give a start to each optimised parameter that has no default."""
    if not (model.required and isinstance(over, Iterable)):
        return parameters
    names = [over] if isinstance(over, str) else over
    bounds = names if isinstance(names, Mapping) else dict.fromkeys(names)
    unset = (name for name in model.required if name in bounds)
    starts = {name: Axis.of(name, model.parameters[name], bounds[name]).default for name in unset}
    return {**starts, **(parameters or {})}


def _with_mentioned(model: Model, given: list[Any]) -> Model:
    """Add the tails, quantiles and further measures that some formulas or constraints name."""
    parts = (part for each in given for part in (each if _is_triple(each) else [each]))
    text = " ".join(part for part in parts if isinstance(part, str))
    further = (
        n for n in model.further_measures if re.search(rf"(?<![\w.]){re.escape(n)}(?![\w.])", text)
    )
    return model.with_measures(*CALL.findall(text), *further)


def _quantity(model: Model, given: Any) -> Quantity:
    if isinstance(given, str):
        numeric = [name for name, kind in model.parameters.items() if not isinstance(kind, Choice)]
        given = CALL.sub(lambda call: without_spaces(call[0]), given)
        return Quantity(given.strip(), Formula(given, model.measure_names, numeric))
    if not callable(given):
        raise ParameterError(f"Expected a measure, a formula or a function (m, x), not {given!r}.")
    name = getattr(given, "__name__", "<lambda>")
    return Quantity("function" if name == "<lambda>" else name, given)


def _is_triple(given: Any) -> bool:
    return (
        isinstance(given, tuple | list)
        and len(given) == 3
        and bool(_RELATION.fullmatch(str(given[1])))
    )


def _listed(constraints: Any) -> list[Any]:
    if constraints is None:
        return []
    single = isinstance(constraints, str | Mapping) or not isinstance(constraints, Iterable)
    return [constraints] if single or _is_triple(constraints) else list(constraints)


def _constraint(model: Model, given: Any) -> Constraint:
    parts = _RELATION.split(given) if isinstance(given, str) else given
    if not _is_triple(parts):
        raise ParameterError(
            'A constraint has one of <=, >=, <, > and ==, as "blocking <= 0.01" or '
            f'(function, "<=", 0.01) has. Cannot read {given!r}.'
        )
    left, relation, right = parts
    relation = {"≤": "<=", "≥": ">=", "=": "=="}.get(relation, relation)
    quantity = _quantity(model, left)
    label = f"{quantity.label} {relation} {str(right).strip()}"
    try:
        return Constraint(label, quantity, relation, read_number("The limit", right))
    except ParameterError:
        if not isinstance(left, str) or not isinstance(right, str):
            raise
    _quantity(model, right)  # so that a mistake is quoted as it was typed
    return Constraint(label, _quantity(model, f"{left.strip()} - ({right.strip()})"), relation, 0.0)
