"""One function for the three comparisons."""

import inspect
from collections.abc import Iterable, Mapping
from typing import Any

from markovembed.errors import ParameterError
from markovembed.modeling.model import ModelLike
from markovembed.studies.comparison import MethodComparison
from markovembed.support.notices import option


def study(
    model: ModelLike,
    parameters: Mapping[str, Any] | None = None,
    *,
    vary: Mapping[str, Any] | None = None,
    estimator: str | Iterable[str] | None = None,
    gradient: bool | str | Iterable[str] | None = None,
    minimize: Any = None,
    maximize: Any = None,
    method: str | Iterable[str] | None = None,
    **options: Any,
) -> MethodComparison[Any]:
    """Compare estimators, gradient methods or optimisers over many runs.

    It compares optimisers if there is an objective, gradient methods if `gradient` is given, and
    otherwise estimators. With `customers` or `time` it compares gradient methods, unless
    `estimator` or `versus` is given. `row(method, point=...)` picks a row of the result.

    Parameters
    ----------
    vary
        Lists of values by parameter. The comparison is made at each combination.
    estimator, gradient, method
        The estimators, gradient methods or optimisers: one name, several, or "all".
    minimize, maximize
        The objective, as for `optimize`.
    options
        Those of `study_estimators`, `study_gradients` or `study_optimizers`. One that does not
        apply is refused. All three take `seed`, `executor` and `store`: a file that keeps finished
        work, from which the same call resumes, or grows by more points, methods or runs.

    Examples
    --------
    >>> import markovembed as me
    >>> queue = me.Network({"A": me.Station()}, {"job": me.CustomerClass("A", 2.0, arrival=1.0)})
    >>> found = me.study(queue, gradient="ipa", replications=3, seed=1)
    >>> found.row("ipa", "job.service").exact
    -1.0
    """
    options |= {"estimator": estimator, "gradient": gradient or None, "method": method}
    options |= {"minimize": minimize, "maximize": maximize}
    given = {name: value for name, value in options.items() if value is not None}
    # Each kind loads its own machinery, and only when it is used.
    compare: Any
    if given.keys() & {"minimize", "maximize"}:
        from markovembed.studies.optimizers import study_optimizers as compare

        kind, chooser, keyword = "optimisers", "method", "methods"
    elif "gradient" in given or (
        given.keys() & {"customers", "time"} and not given.keys() & {"estimator", "versus"}
    ):
        from markovembed.studies.gradients import study_gradients as compare

        kind, chooser, keyword = "gradients", "gradient", "methods"
    else:
        from markovembed.studies.estimators import study_estimators as compare

        kind, chooser, keyword = "estimators", "estimator", "estimators"
    if names := _named(given.pop(chooser, True)):
        given[keyword] = names
    if others := [name for name in given if name not in inspect.signature(compare).parameters]:
        raise ParameterError(f"{option(others[0])} does not apply to a study of {kind}.")
    return compare(model, parameters, vary=vary, **given)


def _named(chosen: Any) -> list[Any] | None:
    """Return the chosen names, or None for all."""
    names = [chosen] if isinstance(chosen, str) or not isinstance(chosen, Iterable) else [*chosen]
    if not names:
        raise ParameterError("Name at least one method.")
    return None if names in ([True], ["all"]) else names
