"""Small models solved with no rounding: in fractions, or as formulas in some parameters."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from fractions import Fraction
from typing import Any

from markovembed.chain.rational import MAX_DIGITS, exact_limit, exact_mean
from markovembed.embedding.coefficients import IntegerLaw
from markovembed.errors import ModelError, ParameterError, TooLargeError
from markovembed.exact.numbers import Exact, Inexact
from markovembed.exact.sides import GRADIENT_KEYS, SIDE_NAMES, sides_of
from markovembed.exact.solve import differentiated
from markovembed.modeling.interpreter import Interpreter
from markovembed.modeling.model import ModelLike, as_model, with_measures
from markovembed.modeling.parameters import UNLIMITED
from markovembed.modeling.point import Point
from markovembed.support.checks import chosen_names, warn_all
from markovembed.support.numerals import show_value
from markovembed.support.progress import task
from markovembed.support.tables import ByMeasure, Table, Tabular

MAX_STATES = 2_000
MAX_SYMBOLIC_STATES = 100
_BESIDE = Fraction(1, 10**6)  # the formula found this far to one side is that side's


@dataclass(frozen=True)
class RationalMeasure:
    """A Fraction, or a SymPy expression; with the number that it comes to at the given values."""

    value: Any
    number: float
    gradient: dict[str, Any] = field(default_factory=dict)
    gradient_left: dict[str, Any] = field(default_factory=dict)
    gradient_right: dict[str, Any] = field(default_factory=dict)

    def to_dict(self) -> dict[str, Any]:
        """Return the keys that `--json` prints for a measure."""
        slopes = {
            key: {k: str(v) for k, v in getattr(self, key).items()}
            for key in GRADIENT_KEYS.values()
        }
        given = {key: own for key, own in slopes.items() if own}
        return {"value": str(self.value), "number": self.number, **given}


@dataclass(frozen=True, eq=False)
class RationalSolution(ByMeasure[RationalMeasure], Tabular):
    """Measures with no rounding. `ranges` tells between which integers a formula holds."""

    measures: Mapping[str, RationalMeasure]
    point: Point
    states: int
    ranges: Mapping[str, tuple[int, ...]]
    warnings: tuple[str, ...] = ()

    def contents(self) -> dict[str, Any]:
        return {
            "model": self.point.model.name,
            "parameters": dict(self.point.values),
            "measures": {name: measure.to_dict() for name, measure in self.measures.items()},
            "states": self.states,
            "ranges": dict(self.ranges),
            "warnings": list(self.warnings),
        }

    def table(self) -> Table:
        rows = []
        for name, measure in self.measures.items():
            rows.append([name, measure.number, str(measure.value)])
            for side, key in GRADIENT_KEYS.items():
                for k, slope in getattr(measure, key).items():
                    number = float(slope) if isinstance(slope, Fraction) else None
                    heading = f"d{name}/d{k} {SIDE_NAMES.get(side, '')}".rstrip()
                    rows.append([heading, number, str(slope)])
        notes = [f"Long-run averages on {self.states:,} states, with no rounding."]
        notes += [
            f"It holds for {name} between {a} and {b}." for name, (a, b) in self.ranges.items()
        ]
        return Table(["measure", "number", "value"], rows, str(self.point), notes)


def solve_rational(
    model: ModelLike,
    parameters: Mapping[str, Any] | None = None,
    *,
    measures: Iterable[str] | None = None,
    symbols: Iterable[str] = (),
    gradient: bool | Iterable[str] = False,
) -> RationalSolution:
    """Return each measure as a fraction, or as a formula in the parameters named in `symbols`.

    A symbol still has a value. That of an integer parameter picks the two integers between which
    the formula holds, and that of a real one decides any comparison in the step. `gradient` adds
    the derivatives: formulas in the symbols, or with no symbols, fractions.

    Examples
    --------
    >>> import markovembed as me
    >>> queue = me.load_model("geo-geo")
    >>> me.solve_rational(queue, {"C": 1})["blocking"].value
    Fraction(49, 151)
    >>> me.solve_rational(queue, {"C": 1}, symbols=["p", "q"])["blocking"].value
    p*(q - 1)/(p*q - p - q)
    """
    model, wanted = with_measures(model, measures)
    model.require_means("A solution in fractions")
    point = model.at(parameters)
    names = chosen_names("real or integer parameter", symbols, _numeric(point), ())
    over = list(names) if names and gradient is True else differentiated(point, gradient)
    if names and set(over) - set(names):
        raise ParameterError("Beside formulas, a gradient is taken only in their symbols.")
    point.require_stable()
    shown, states = _shown(point, names)
    found = {name: _measure(shown[name], over if names else []) for name in wanted}
    warnings = () if names else tuple(_add_slopes(point, over, found))
    warn_all(warnings)
    domains: dict[str, Any] = point.model.parameters  # type: ignore[assignment]
    ranges = {k: domains[k].domain.stencil(point.values[k], 2) for k in names if k in point.laws}
    return RationalSolution(found, point, states, ranges, warnings)


def _numeric(point: Point) -> tuple[str, ...]:
    return (*point.model.reals, *point.model.integers)


def _shown(point: Point, symbols: Sequence[str]) -> tuple[dict[str, Exact], int]:
    """Return the measures that results show, and the number of states."""
    try:
        numbers, one = _exact_parameters(point, symbols)
        shown, states = _solve(point, numbers, one)
    except Inexact as error:
        raise ModelError(f"{point} has no rational answer: {error}.") from None
    if undefined := [name for name, value in shown.items() if value is math.nan]:
        raise ModelError(f"{point} has no rational answer: {undefined[0]} divides by zero.")
    return {name: one.like(value) for name, value in shown.items()}, states


def _add_slopes(
    point: Point, over: list[str], measures: Mapping[str, RationalMeasure]
) -> Iterator[str]:
    """Differentiate the formula in each parameter alone, and yield a warning where one jumps."""
    for name in over:
        sides = sides_of(point, name)
        for side in (0,) if sides is None else sides:
            at = Exact(Fraction(1)).like(point.values[name]).value
            moved = as_model(point.model).at({**point.values, name: float(at + side * _BESIDE)})
            formulas = _shown(moved, [name])[0]
            for key in measures:
                number = formulas[key]
                [symbol] = number.formula.field.gens
                with suppress(ZeroDivisionError):
                    if _evaluated(number.formula, [(symbol, at)]) == measures[key].value:
                        slope = _evaluated(number.formula.diff(symbol), [(symbol, at)])
                        getattr(measures[key], GRADIENT_KEYS[side])[name] = slope
                        continue
                yield f"{key} jumps to the {SIDE_NAMES[side]} of {name} = {at}, so it has no slope."


def _exact_parameters(point: Point, symbols: Sequence[str]) -> tuple[dict[str, Exact], Exact]:
    finite = [name for name in _numeric(point) if point.values[name] != UNLIMITED]
    for name in symbols:
        if sides_of(point, name) is not None:
            raise ParameterError(
                f"The symbol {name} has the value {show_value(point.values[name])}. Give it one "
                "inside the range where the formula should hold, such as 2.5 for between 2 and 3."
            )
    one, formulas = Exact(Fraction(1)), {}
    if symbols:
        import sympy

        ratios, *generators = sympy.field([sympy.Symbol(name) for name in symbols], sympy.QQ)
        one, formulas = Exact(Fraction(1), ratios.one), dict(zip(symbols, generators))
    numbers = {name: one.like(point.values[name]) for name in finite}
    return numbers | {name: Exact(numbers[name].value, f) for name, f in formulas.items()}, one


def _exact_law(point: Point, name: str, y: Exact | None) -> IntegerLaw:
    law = point.laws[name]
    if y is None or len(law.points) == 1:
        return law
    coefficients = point.model.parameters[name].coefficients  # type: ignore[union-attr]
    if coefficients.function is not None:
        own = coefficients.function(y)
        weights: Any = [y.like(own[k]) for k in law.points]
    else:
        shift, skew, spread = 1 - law.points[0], coefficients.skew, coefficients.spread
        gaps = [abs((y + shift) ** skew - y.like(k + shift) ** skew) for k in law.points]
        nearness = [gap**-spread for gap in gaps]
        weights = [own / sum(nearness) for own in nearness]
    return IntegerLaw(law.points, tuple(weights), law.slopes)


def _endless(*_: Any, **__: Any) -> None:
    raise Inexact("a draw with endless outcomes has to be cut, so the answer cannot be rational")


def _solve(point: Point, numbers: dict[str, Exact], one: Exact) -> tuple[dict[str, Any], int]:
    model = point.model
    reals = {name: numbers[name] for name in model.reals}
    rate = one.like(point.rate_with(reals)) if model.continuous else None
    laws = {name: _exact_law(point, name, numbers.get(name)) for name in model.integers}
    interpreter = Interpreter(point, point.reals(reals, rate), laws, one=one)
    interpreter.replace_draws(geometric=_endless, poisson=_endless)
    most = MAX_STATES if one.formula is None else MAX_SYMBOLIC_STATES

    index = {point.layout.initial: 0}
    states = list(index)
    rows, rewards = [], []
    with task("Finding states") as advance:
        for state in states:
            row: dict[int, Any] = {}
            expected = [0 * one] * len(model.measures)
            for target, probability, amounts in interpreter.paths(state):
                number = index.setdefault(target, len(index))
                if number == len(states):
                    states.append(target)
                row[number] = row.get(number, 0) + probability
                for k, amount in enumerate(amounts):
                    if isinstance(amount, Exact) or amount:
                        expected[k] += probability * amount
            if sum(row.values(), 0 * one).result != one.result:
                raise Inexact(
                    f"from the state {point.layout.describe(state)} the probabilities do not "
                    "sum to exactly 1"
                )
            if len(states) > most:
                raise TooLargeError(
                    f"{point} has more than {most:,} states, the limit for this kind of exact "
                    "arithmetic. Make it smaller, or solve it in floating point."
                )
            rows.append({number: probability.result for number, probability in row.items()})
            rewards.append(expected)
            advance(1)

    law = exact_limit(rows, 0)
    at = [(number.formula, number.value) for number in numbers.values()]
    means = {}
    for k, name in enumerate(model.measures):
        mean = exact_mean(law, [own[k].result for own in rewards])
        means[name] = Exact(mean) if one.formula is None else Exact(_evaluated(mean, at), mean)
        means[name] *= rate if name in model.counts else 1
    return point.derive(means, numbers), len(states)


def _evaluated(formula: Any, at: list[tuple[Any, Fraction]]) -> Fraction:
    values = [next(v for f, v in at if f == generator) for generator in formula.field.gens]
    top, bottom = (
        sum(
            Fraction(int(c.numerator), int(c.denominator)) * math.prod(map(pow, values, powers))
            for powers, c in polynomial.terms()
        )
        for polynomial in (formula.numer, formula.denom)
    )
    return Fraction(top) / bottom


def _measure(number: Exact, over: list[str]) -> RationalMeasure:
    value = number.value
    if max(abs(value.numerator), value.denominator).bit_length() > 3.3 * MAX_DIGITS:
        raise TooLargeError(
            f"The fractions have more than {MAX_DIGITS:,} digits. Use fewer states."
        )
    if number.formula is None:
        return RationalMeasure(value, float(value))
    generators = {str(generator): generator for generator in number.formula.field.gens}
    slopes = {name: number.formula.diff(generators[name]).as_expr().factor() for name in over}
    return RationalMeasure(number.formula.as_expr().factor(), float(value), slopes)
