"""Setting an estimator up for a model: the network's own controls, or those for any model."""

from collections.abc import Callable, Collection, Mapping, Sequence
from functools import partial
from typing import Any

from markovembed.errors import ParameterError
from markovembed.modeling.model import ModelLike, as_model
from markovembed.modeling.sums import WeightedSum
from markovembed.networks.network import Network, network_at
from markovembed.networks.theory.stability import require_stable
from markovembed.simulation.controls.combined import by_draws, for_model, for_network, goes_by_jumps
from markovembed.simulation.controls.model_scheme import ModelScheme
from markovembed.simulation.controls.network_scheme import NetworkScheme, network_obstacle
from markovembed.simulation.controls.point_scheme import PointScheme
from markovembed.simulation.controls.scheme import DRAWS, ESTIMATORS, Scheme
from markovembed.simulation.steps.simulate import title_of
from markovembed.support.checks import require_known, whole_number

Controls = Callable[..., Any] | Sequence[Callable[..., Any]] | None

MAX_TRUNCATION = 10**6
MAX_DEGREE = 8
_NORMS = {"1": 1.0, "1.0": 1.0, "2": 2.0, "2.0": 2.0, "inf": float("inf"), "∞": float("inf")}


def choose_scheme(
    model: ModelLike,
    parameters: Mapping[str, Any] | None,
    estimator: str,
    steps: float,
    *,
    measures: Collection[str] = (),
    work: float = 0,
    norm: float | str = 2,
    zero_constraints: bool = False,
    controls: Controls = None,
    degree: int | None = None,
    truncation: int | None = None,
) -> Scheme:
    """Check the options and return the scheme, with as many controls as `steps` can fit.

    The combined estimator chooses for the `measures`, or else for the model's totals, and for runs
    of `work` steps in all if they will go on beyond `steps`. Its scheme has a `choice`.
    """
    require_known("estimator", estimator, ESTIMATORS)
    if str(norm).lower() not in _NORMS:
        raise ParameterError(f'norm must be 1, 2 or "inf", not {norm!r}.')
    functions = _as_functions(controls)
    chosen = bool(functions) or degree is not None or truncation is not None
    if chosen and estimator != "combined":
        raise ParameterError(
            "controls, degree and truncation choose what the combined estimator combines. "
            f"The {estimator} estimator takes none of them."
        )
    model = as_model(model)
    point = model.at(parameters)
    title = title_of(point)
    network, obstacle = _priority_network(model, parameters)
    model.require_means(f"The {estimator} estimator")
    sums = [each for each in model.asked if isinstance(each, WeightedSum)]
    own = {*network.measure_names} if network else set()
    linear = [each for each in sums if own >= {term for term, _ in each.terms}]
    if network and (others := [each.text for each in model.asked if each not in linear]):
        network, obstacle = None, f"It has no control for {others[0]}."
    work = max(work, steps)
    if network is not None and not chosen and estimator != DRAWS:
        require_stable(network)
        options = dict[str, Any](title=title, offered=model.measure_names, steps=steps, sums=sums)
        options.update(norm=_NORMS[str(norm).lower()], zero_constraints=bool(zero_constraints))
        scheme = NetworkScheme(network, estimator, wanted=measures, **options)
        if estimator != "combined":
            return scheme
        plain = partial(NetworkScheme, network, "standard", **options)
        return for_network(scheme, plain, measures, work)
    if estimator == "fluid":
        raise ParameterError(
            f"The fluid estimator does not fit {point.model.name}. {obstacle} "
            "The combined estimator works on any model."
        )
    point.require_stable()
    if estimator == "standard":
        return PointScheme(point, estimator, steps, goes_by_jumps(point, work))
    if estimator == DRAWS:
        return by_draws(point, steps)
    if estimator == "combined" and not chosen:
        return for_model(point, measures, steps, work)
    degree = 2 if estimator == "quadratic" else whole_number("degree", degree or 0, 0, MAX_DEGREE)
    truncation = whole_number("truncation", truncation or 0, 0, MAX_TRUNCATION)
    return ModelScheme.of(point, estimator, steps, functions, degree, truncation)


def _as_functions(controls: Controls) -> tuple[Callable[..., Any], ...]:
    if controls is None:
        return ()
    functions: Any = controls if isinstance(controls, list | tuple) else [controls]
    for function in functions:
        if not callable(function):
            raise ParameterError(
                f"controls must be functions of the state, as `lambda s: s.jobs**2` is, "
                f"not {function!r}."
            )
    return tuple(functions)


def _priority_network(
    model: ModelLike, parameters: Mapping[str, Any] | None
) -> tuple[Network | None, str | None]:
    """Return the network if it has controls of its own, and otherwise the reason why not."""
    try:
        network = network_at(as_model(model), parameters)
    except ParameterError as error:  # servers between integers
        return None, str(error)
    if network is None:
        return None, "It is no queueing network, so it has no fluid model."
    obstacle = network_obstacle(network)
    return (None if obstacle else network), obstacle


def choose_schemes(
    model: ModelLike,
    parameters: Mapping[str, Any] | None,
    estimators: str | Sequence[str] | None,
    steps: float,
    *,
    norm: float | str,
    zero_constraints: bool,
    **combined: Any,
) -> dict[str, Scheme]:
    """Return the standard scheme and those asked for, or all that fit the model."""
    if estimators is None:
        is_network = _priority_network(model, parameters)[0] is not None
        estimators = ["quadratic", *["fluid"] * is_network, "combined"]
    names = ["standard", *([estimators] if isinstance(estimators, str) else estimators)]
    return {
        name: choose_scheme(
            *(model, parameters, name, steps),
            norm=norm,
            zero_constraints=zero_constraints,
            **(combined if name == "combined" or "combined" not in names else {}),
        )
        for name in dict.fromkeys(names)
    }
