"""The exact variance of each estimator, wherever the chain can be solved."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtri

from markovembed.errors import ModelError, ParameterError
from markovembed.exact.solve import solve_point
from markovembed.exact.space import MAX_STATES, StateSpace
from markovembed.exact.truncation import Budget
from markovembed.modeling.model import Model, ModelLike, as_model, asked_for
from markovembed.simulation.controls.choose import Controls, choose_schemes
from markovembed.simulation.controls.network_scheme import NetworkScheme
from markovembed.simulation.controls.regression import whitening
from markovembed.simulation.controls.scheme import BEST_QUADRATIC, DRAWS, Scheme
from markovembed.simulation.estimates import check_confidence
from markovembed.simulation.precision import Precision
from markovembed.simulation.steps.simulate import variance_ratio
from markovembed.support import progress
from markovembed.support.checks import chosen_names, warn_all, whole_number
from markovembed.support.tables import ByMeasure, Table, Tabular

_TOLERANCE = 1e-7
_ROUNDING = 1e-10
_BLOCK_NUMBERS = 2**22
_SUSPICIOUSLY_GOOD = 1e5


@dataclass(frozen=True)
class ExactEstimator:
    """One estimator of one measure. The variance of a long run is the constant over its steps.

    `weights` are the best multiples of each Ph - h to add, by the name of h. `steps` is the length
    of run that gives the precision, if one was asked for.
    """

    variance_constant: float
    reduction: float
    weights: Mapping[str, float]
    steps: int | None


@dataclass(frozen=True)
class ExactReduction(ByMeasure[Mapping[str, ExactEstimator]], Tabular):
    """Exact figures. `result["jobs"]["fluid"]` is an `ExactEstimator`."""

    title: str
    values: Mapping[str, float]
    measures: Mapping[str, Mapping[str, ExactEstimator]]
    states: int
    precision: str | None
    confidence: float
    warnings: tuple[str, ...]

    def table(self) -> Table:
        rows = (
            {
                "measure": name,
                "value": self.values[name],
                "estimator": estimator,
                "variance constant": figures.variance_constant,
                "reduction": figures.reduction,
                "steps": figures.steps,
            }
            for name, by_estimator in self.measures.items()
            for estimator, figures in by_estimator.items()
        )
        notes = [f"{self.states:,} states. Each estimator has its best weights."]
        if self.precision:
            level = f"{100 * self.confidence:g}%"
            notes.append(f"Steps are for a {level} interval of ±{self.precision}, in a long run.")
        return Table.from_records(rows, title=self.title, notes=notes, digits=6)

    def contents(self) -> dict[str, Any]:
        measures = {
            name: {
                "value": self.values[name],
                "variance_constant": figures["standard"].variance_constant,
                "estimators": {estimator: vars(each) for estimator, each in figures.items()},
            }
            for name, figures in self.measures.items()
        }
        return {"measures": measures, "states": self.states, "warnings": self.warnings}


class Figures(NamedTuple):
    """Exact values by measure, and constants and weights by estimator and then measure."""

    values: dict[str, float]
    constants: dict[str, dict[str, float]]
    weights: dict[str, dict[str, dict[str, float]]]
    states: int
    error: float  # of the values, relative
    warnings: tuple[str, ...]


def exact_reduction(
    model: ModelLike,
    parameters: Mapping[str, Any] | None = None,
    *,
    estimators: str | Sequence[str] | None = None,
    measures: str | Sequence[str] | None = None,
    precision: float | str | None = None,
    confidence: float = 0.95,
    max_states: int = MAX_STATES,
    norm: float | str = 2,
    zero_constraints: bool = False,
    controls: Controls = None,
    degree: int | None = None,
    truncation: int | None = None,
) -> ExactReduction:
    """Return each estimator's variance constant, best weights and reduction, without simulating.

    With a `precision` (0.01, or "1%" of the value) it also gives the steps that each needs. On a
    priority network, "best quadratic" is the most that the quadratic controls can do together.
    The other options are those of `reduce_variance`.

    Examples
    --------
    >>> import markovembed as me
    >>> line = me.load_model("reentrant-line")
    >>> jobs = me.exact_reduction(line, {"load": 0.2}, precision=0.001)["jobs"]
    >>> round(jobs["standard"].variance_constant, 3), round(jobs["quadratic"].reduction)
    (14.998, 134)
    """
    target = None if precision is None else Precision.parse(precision)
    check_confidence(confidence)
    max_states = whole_number("max_states", max_states, most=10**9)
    options: dict[str, Any] = {"controls": controls, "degree": degree, "truncation": truncation}
    options.update(norm=norm, zero_constraints=zero_constraints)
    model, measures = asked_for(model, measures)
    schemes = choose_schemes(model, parameters, estimators, math.inf, **options)
    standard = schemes["standard"]
    if DRAWS in schemes:
        raise ParameterError(f"The {DRAWS} estimator has no exact figures. Compare it in a study.")
    if estimators is None and isinstance(standard, NetworkScheme):
        schemes[BEST_QUADRATIC] = NetworkScheme(
            standard.network, BEST_QUADRATIC, title="", offered=standard.names, steps=math.inf
        )
    names = chosen_names("measure", measures, standard.names)
    figures = exact_figures(model, parameters, schemes, max_states)
    spread = float(ndtri((1 + confidence) / 2))

    def summary(estimator: str, name: str) -> ExactEstimator:
        constant = figures.constants[estimator][name]
        width = spread * math.sqrt(constant)
        steps = target.factor(figures.values[name], width) if target else math.inf
        return ExactEstimator(
            variance_constant=constant,
            reduction=variance_ratio(figures.constants["standard"][name], constant),
            weights=figures.weights[estimator][name],
            steps=max(1, math.ceil(steps)) if steps < math.inf else None,
        )

    result = ExactReduction(
        title=standard.title,
        values={name: figures.values[name] for name in names},
        measures={name: {each: summary(each, name) for each in schemes} for name in names},
        states=figures.states,
        precision=None if target is None else str(target),
        confidence=confidence,
        warnings=figures.warnings,
    )
    warn_all(result.warnings)
    return result


def exact_figures(
    model: ModelLike,
    parameters: Mapping[str, Any] | None,
    schemes: Mapping[str, Scheme],
    max_states: int,
) -> Figures:
    """Solve the chain, and work out each scheme's figures from its Poisson solution g.

    Adding θᵀ(Ph - h) to a measure turns g into g - θᵀh, and the variance constant of a function of
    the state is the mean square of its Poisson solution's surprise, g(X') - Pg(X).
    """
    networked = [scheme for scheme in schemes.values() if isinstance(scheme, NetworkScheme)]
    model = as_model(model)
    budget = Budget(max_states, tolerance=_TOLERANCE)
    solution = solve_point(
        model.at(parameters), variance=len(networked) < len(schemes), states=True, budget=budget
    )
    space = solution.space
    law = space.chain.limit(space.start)
    if sum(law[members].sum() > 0 for members in space.chain.closed_classes) > 1:
        raise ModelError(
            f"{model.name} can end in several closed classes, so runs disagree however long they "
            "are, and it has no variance constant."
        )
    measures = [solution[name] for name in model.measure_names]
    errors = [abs((each.truncation_error or 0) / each.value) for each in measures if each.value]
    figures = Figures({}, {}, {}, len(law), max([_ROUNDING, *errors]), tuple(solution.warnings))
    bases: dict[Any, tuple[np.ndarray, np.ndarray, np.ndarray]] = {}
    for estimator, scheme in schemes.items():
        if not scheme.is_by_drifts:
            continue
        kind = isinstance(scheme, NetworkScheme), scheme.prior.shape[1]
        if kind not in bases:
            bases[kind] = _poisson(model, scheme, space, law)
        states, means, solutions = bases[kind]
        values, slopes = scheme.shown(means)
        covariance, weights = _best_weights(scheme, space.matrix, law, states, solutions)
        constants = np.maximum(np.einsum("ij,jk,ik->i", slopes, covariance, slopes), 0).tolist()
        if not scheme.controls and not networked:  # its rewards belong to transitions
            constants = [solution[name].variance_constant for name in scheme.names]
        figures.values.update(zip(scheme.names, values.tolist()))
        figures.constants[estimator] = dict(zip(scheme.names, constants))
        figures.weights[estimator] = {
            name: {h: w for h, w in zip(scheme.labels, row.tolist()) if w or not scheme.paired}
            for name, row in zip(scheme.names, slopes @ weights.T)
        }
    return figures


def _poisson(
    model: Model, scheme: Scheme, space: StateSpace, law: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the states as the scheme reads them, and its responses' means and solutions."""
    if not isinstance(scheme, NetworkScheme):
        return space.states, law @ space.rewards, space.chain.poisson(space.rewards)[1]
    jobs = space.states
    if jobs.shape[1] != scheme.classes:
        raise ModelError(f"The state of {model.name} must be the jobs in each class, in order.")
    solutions = space.chain.poisson(jobs.astype(float))[1]
    return jobs, law @ jobs @ scheme.costs, solutions @ scheme.costs


def _best_weights(
    scheme: Scheme, matrix: Any, law: np.ndarray, states: np.ndarray, solutions: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the long-run covariance of the responses under their best weights, and those."""
    count = solutions.shape[1]
    functions = scheme.functions(states)
    joint = _covariance(matrix, law, np.hstack([solutions, functions]))
    plain, cross, gram = joint[:count, :count], joint[count:, :count], joint[count:, count:]
    if not scheme.controls:
        return plain, cross
    if scheme.paired:
        own = np.diag(gram)
        weights = np.diag(np.divide(np.diag(cross), own, out=np.zeros(count), where=own > 0))
    else:
        basis = whitening(gram)
        weights = basis @ (basis.T @ cross)
    # A second pass, since subtracting the variance explained would lose the digits that matter.
    covariance = _covariance(matrix, law, solutions - functions @ weights)
    tiny = np.diag(covariance) * _SUSPICIOUSLY_GOOD < np.diag(plain)
    if tiny.any():
        varies = ~(tiny & _solved_exactly(scheme))
        covariance *= np.outer(varies, varies)
    return covariance, weights


def _covariance(matrix: Any, law: np.ndarray, functions: np.ndarray) -> np.ndarray:
    """Return the stationary covariance of the surprises h(X') - Ph(X) of some functions."""
    columns = functions.shape[1]
    expected, total = matrix @ functions, np.zeros((columns, columns))
    source = np.repeat(np.arange(len(law), dtype=np.int32), np.diff(matrix.indptr))
    size = _BLOCK_NUMBERS // columns
    with progress.task("Adding up variances", matrix.nnz) as report:
        for start in range(0, matrix.nnz, size):
            block = slice(start, start + size)
            surprises = functions[matrix.indices[block]] - expected[source[block]]
            surprises *= np.sqrt(law[source[block]] * matrix.data[block])[:, None]
            total += surprises.T @ surprises
            report(len(surprises))
    return total


def _solved_exactly(scheme: Scheme) -> np.ndarray:
    """Tell which responses the controls make constant, so that only the cut leaves a variance."""
    probes = scheme.probes()
    assert probes is not None
    responses, controls, _ = probes
    exact = []
    for j, response in enumerate(responses.T):
        design = np.c_[np.ones(len(response)), controls[:, j] if scheme.paired else controls]
        design /= np.maximum(np.abs(design).max(axis=0), 1e-300)
        misfit = response - design @ np.linalg.lstsq(design, response)[0]
        exact.append(np.abs(misfit).max() <= 1e-9 * np.abs(response).max())
    return np.array(exact)
