"""`reduce_variance`: simulation with control variates, by steps or by events."""

from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from typing import Any

from markovembed.modeling.model import ModelLike
from markovembed.simulation.controls.choose import Controls
from markovembed.simulation.controls.simulate import simulate_controlled
from markovembed.simulation.runs import Runs
from markovembed.simulation.simulate import runs_only_by_events, simulate
from markovembed.support.checks import warn_all


class _Usual(int):
    """A default that can be told from the same number given by the user."""


_USUAL = _Usual(20)  # with no controls, the usual number is that of a plain run


def reduce_variance(
    model: ModelLike,
    parameters: Mapping[str, Any] | None = None,
    *,
    estimator: str = "combined",
    steps: int | None = None,
    customers: int | None = None,
    time: float | None = None,
    precision: float | str | None = None,
    measures: str | Sequence[str] | None = None,
    seed: int | None = None,
    replications: int = 1,
    warmup: int | None = None,
    batches: int = _USUAL,
    confidence: float = 0.95,
    norm: float | str = 2,
    zero_constraints: bool = False,
    controls: Controls = None,
    degree: int | None = None,
    truncation: int | None = None,
    executor: Executor | None = None,
) -> Any:
    """Estimate long-run averages with control variates. It is a form of `simulate`.

    The estimator is "combined" unless given. On a network of single exponential servers under
    priorities, "standard" takes the same fast loop, and so the same path, as the others. The result
    is a `Simulation`, or an `EventSimulation` for `customers`, `time` or a network with no chain.

    Examples
    --------
    The exact mean is 2.776692. A plain run of this length errs by about 0.1.

    >>> import markovembed as me
    >>> line = me.load_model("reentrant-line")
    >>> jobs = me.reduce_variance(line, {"load": 0.6}, steps=100_000, seed=1)["jobs"]
    >>> jobs.covers(2.776692), jobs.stderr < 0.005
    (True, True)
    """
    common = dict[str, Any](steps=steps, precision=precision, warmup=warmup, seed=seed)
    common.update(replications=replications, confidence=confidence, executor=executor)
    options = dict[str, Any](norm=norm, zero_constraints=zero_constraints)
    options.update(controls=controls, degree=degree, truncation=truncation)
    options.update(batches=None if batches is _USUAL else batches)
    if (
        customers is not None
        or time is not None
        or runs_only_by_events(model, parameters, measures)
    ):
        options.update(customers=customers, time=time, norm=None if norm == 2 else norm)
        return simulate(
            model, parameters, estimator=estimator, measures=measures, **common, **options
        )
    result = simulate_controlled(
        model, parameters, Runs.of(**common), measures, estimator, **options
    )
    warn_all(result.warnings)
    return result
