"""Simulating a network of queues event by event."""

from collections.abc import Iterable, Mapping
from concurrent.futures import Executor
from typing import Any

import numpy as np

from markovembed.errors import ParameterError, TooLargeError
from markovembed.modeling.model import ModelLike, with_measures
from markovembed.networks.network import Network
from markovembed.networks.theory.stability import require_stable, stability
from markovembed.simulation.analysis import Assessment
from markovembed.simulation.batches import pieces_per_run
from markovembed.simulation.controls.scheme import ESTIMATORS
from markovembed.simulation.events import layout as at
from markovembed.simulation.events.diagnosis import growth_warnings
from markovembed.simulation.events.log import first_path, logged_paths, path_length
from markovembed.simulation.events.planned import PlannedPath
from markovembed.simulation.events.result import EventSimulation
from markovembed.simulation.events.source import network_of, runs_of
from markovembed.simulation.reductions import reductions_of
from markovembed.simulation.runs import Runs, carry_out
from markovembed.support.atomic import PathLike
from markovembed.support.checks import require_known, warn_all
from markovembed.support.notices import Kind, Notice, of_kind, option

MAX_REPLICATIONS_TIMES_CLASSES = 200_000
MAX_SUMS = 2**26


def simulate_events(
    model: ModelLike,
    parameters: Mapping[str, Any] | None = None,
    *,
    customers: int | None = None,
    time: float | None = None,
    seed: int | None = None,
    replications: int = 1,
    warmup: float | None = None,
    log: PathLike | None = None,
    path: bool | int = False,
    confidence: float = 0.95,
    measures: Iterable[str] | None = None,
    executor: Executor | None = None,
) -> EventSimulation:
    """Simulate a network from empty, for `customers` or `time`. It is a form of `simulate`.

    Examples
    --------
    The mean sojourn of M/M/1 is 1 / (μ − λ).

    >>> import markovembed as me
    >>> queue = me.Network({"A": me.Station()}, {"job": me.CustomerClass("A", 2.0, arrival=1.0)})
    >>> sojourn = me.simulate_events(queue, customers=10**6, seed=1)["sojourn"]
    >>> round(sojourn.value, 1), sojourn.covers(1.0)
    (1.0, True)
    """
    network = network_of(model, parameters)
    common = dict[str, Any](seed=seed, replications=replications, confidence=confidence)
    runs = runs_of(
        network, customers=customers, time=time, warmup=warmup, executor=executor, **common
    )
    result = simulate_network(network, runs, measures, log=log, path=path)
    warn_all(result.warnings)
    return result


def simulate_network(
    network: Network,
    runs: Runs,
    measures: Iterable[str] | None = None,
    *,
    log: PathLike | None = None,
    path: bool | int = False,
    estimator: str = "standard",
) -> EventSimulation:
    """Make the runs, and leave their warnings in the result."""
    kept, plan = path_length(path), planned_path(network, runs, measures, estimator)
    paths, names = logged_paths(plan.path, runs, log), plan.path.names
    paths[0].kept = kept
    outcome = carry_out(runs, paths, names, pieces=plan.pieces)
    reductions = reductions_of(outcome.found, names)
    judged = (reductions.get(name, 1.0) for name in plan.judged if _varied(outcome.found, name))
    tallies = paths[0].tallies(outcome.batches.by_run()[0])
    counted = [at.EXITED, at.LOST, at.ABANDONED] if network.arrival_rates.any() else [at.SERVED]
    warnings = list(outcome.warnings)
    if unstable := _instability(network, tallies):  # then a longer run is no remedy
        warnings = unstable + of_kind(warnings, Kind.UNDEFINED, Kind.INACCURATE)
    warnings += [each.deadlock for each in paths if each.deadlock][:1]
    return EventSimulation(
        network=network,
        measures=outcome.found.estimates,
        runs=outcome.runs,
        length=outcome.length,
        customers=int(tallies[..., counted].sum()),
        time=float(tallies[:, :, 0, at.TIME].sum()),
        unfinished=sum(each.present for each in paths),
        replications=runs.replications,
        seed=runs.seed,
        confidence=runs.confidence,
        logs=tuple(each.file for each in paths if each.file),
        path=paths[0].sample,
        too_short=outcome.found.too_short(names),
        precision_reached=outcome.precision_reached,
        warnings=(*warnings, *stability(network).warnings),
        assessed=(outcome.found,),
        estimator=estimator,
        controls=plan.controls,
        reductions=reductions,
        choice=plan.choice and plan.choice.after(judged),
    )


def planned_path(
    network: Network, runs: Runs, measures: Iterable[str] | None, estimator: str = "standard"
) -> PlannedPath:
    """Return the path, not yet moved, of which the runs are forks. Any pilot is run here."""
    if estimator not in ("standard", "combined"):
        require_known("estimator", estimator, ESTIMATORS)
        raise ParameterError(
            f"{option('estimator')} does not apply to an event simulation unless it is combined or "
            f"rare. For {estimator}, give {option('steps')} if the network has a Markov chain."
        )
    if runs.replications * len(network.classes) > MAX_REPLICATIONS_TIMES_CLASSES:
        raise TooLargeError(
            f"Replications times classes may be at most {MAX_REPLICATIONS_TIMES_CLASSES:,}. "
            "Make fewer and longer runs."
        )
    if runs.precision:
        require_stable(network)
    names, pieces = _chosen(network, measures), pieces_per_run(runs.replications)
    plain = first_path(network, runs, names)
    if plain.width * runs.replications * pieces > MAX_SUMS:
        raise TooLargeError(
            f"{runs.replications:,} replications of so many histograms would keep more than "
            f"{MAX_SUMS:,} sums. Make fewer and longer runs, or ask for fewer quantiles' measures."
        )
    if estimator == "standard":
        return PlannedPath(plain, pieces)
    from markovembed.simulation.events.controls.choose import with_controls

    if measures is None and not network.closed.any():
        names = tuple(name for name in names if "." not in name)
    return with_controls(PlannedPath(plain, pieces, judged=names), runs, MAX_SUMS)


def _varied(found: Assessment, name: str) -> bool:
    return bool(found.jackknife.stderr[found.names.index(name)] > 0)


def _chosen(network: Network, measures: Any) -> tuple[str, ...]:
    if measures is None:
        return network.measure_names
    return with_measures(network, measures)[1]


def _instability(network: Network, tallies: np.ndarray) -> list[Any]:
    if (verdict := stability(network)).refused:
        return [Notice(f"{verdict.reason} These figures describe this run only.", Kind.UNSTABLE)]
    return growth_warnings(network, tallies)
