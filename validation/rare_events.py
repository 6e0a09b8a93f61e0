"""Rare events by splitting, against exact values.

    python -m validation.rare_events                      # about 15 minutes on two cores
    python -m validation.rare_events --steps 1e7 --seeds 100 --only failure

Each case is run once to a half-width of 10% within 10⁸ steps, and for coverage with `--seeds` seeds
at `--steps` steps.
"""

import argparse
import math
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

import markovembed as me
from markovembed.support.tables import Table
from validation.report import report

DEPTH = 1e-12


class Case(NamedTuple):
    """A model, the options that ask the question, and the exact answer."""

    model: Any
    options: dict[str, Any]
    exact: float


def jackson_line(*loads: float) -> Case:
    """The total is a sum of independent geometric numbers."""
    onward = [{f"c{k + 1}": 1} for k in range(len(loads) - 1)] + [{}]
    classes = {
        f"c{k}": me.CustomerClass(f"S{k}", 1 / load, arrival=None if k else 1.0, next=onward[k])
        for k, load in enumerate(loads)
    }
    law = np.ones(1)
    for load in loads:
        law = np.convolve(law, (1 - load) * load ** np.arange(2000))[:2000]
    tails = law[::-1].cumsum()[::-1][1:]
    level = int(np.argmax(tails < DEPTH))
    network = me.Network({f"S{k}": me.Station() for k in range(len(loads))}, classes)
    return Case(network, {"measures": [f"tail(jobs,{level})"]}, tails[level])


def solved(model: Any, **options: Any) -> Case:
    """A case whose chain can be solved."""
    [name] = options["measures"]
    return Case(model, options, me.solve(model, **options)[name].value)


def shortest_queue() -> Case:
    """Three servers at load 0.6, each with 17 places."""
    classes = {f"at{k}": me.CustomerClass(f"S{k}", 1.0) for k in range(3)}
    door = me.CustomerClass(arrival=1.8, shortest=list(classes))
    stations = {f"S{k}": me.Station(capacity=17) for k in range(3)}
    return solved(me.Network(stations, {"door": door, **classes}), measures=["blocking"])


@me.model(state=dict(down=[0, 0, 0]), parameters=dict(wear=me.Rate(1e-4)), measures=["failed"])
def plant(s, x, draw, out):
    """It fails with all four pumps down, or with five of its six valves."""
    out.failed = s.down[0] == 4 or s.down[1] + s.down[2] >= 5
    pumps, inlets, outlets = 4 - s.down[0], 3 - s.down[1], 3 - s.down[2]
    failures = [x.wear * pumps, 3 * x.wear * inlets, 5 * x.wear * outlets]
    repairs = [1.0 * (pumps < 4), 0.5 * (inlets < 3), 0.2 * (outlets < 3)]
    event = draw.race([failures[0], failures[1], failures[2], repairs[0], repairs[1], repairs[2]])
    if event >= 0:
        s.down[event % 3] += 1 if event < 3 else -1


def queue(service: Any, **station: Any) -> me.Network:
    """One station with Poisson arrivals at the rate 1."""
    job = me.CustomerClass("A", service, arrival=1.0)
    return me.Network({"A": me.Station(**station)}, {"job": job})


def lognormal_loss(mean: float, sd: float, places: int) -> Case:
    """M/G/1/K loses (1 − ρ)E / (1 − ρE), where E is the chance of K or more in M/G/1."""
    law, normal = me.Lognormal(mean, sd), np.linspace(-9, 14, 4001)
    weights = stats.norm.pdf(normal) * (normal[1] - normal[0])
    times = np.exp(law.log_mean + law.log_sd * normal)
    more = np.array([stats.poisson.sf(k, times) @ weights for k in range(2000)])
    jobs = np.zeros(len(more))
    jobs[0] = 1 - mean
    for n in range(1, len(jobs)):  # departures cross each level as often down as up
        jobs[n] = (jobs[0] * more[n - 1] + jobs[1:n] @ more[n - 1 : 0 : -1]) / (1 - more[0])
    beyond = jobs[places:].sum()
    exact = (1 - mean) * beyond / (1 - mean * beyond)
    return Case(queue(law, capacity=places), {"measures": ["blocking"]}, exact)


def erlang_loss(servers: int, law: Any) -> Case:
    """Erlang's formula holds for any law of service."""
    exact = stats.poisson.pmf(servers, law.mean) / stats.poisson.cdf(servers, law.mean)
    return Case(queue(law, servers=servers, capacity=servers), {"measures": ["blocking"]}, exact)


CASES: dict[str, Callable[[], Case]] = {
    "line of 2, loads 0.8": partial(jackson_line, 0.8, 0.8),
    "line of 3, loads 0.5, 0.8, 0.6": partial(jackson_line, 0.5, 0.8, 0.6),
    "line of 5, loads 0.7": partial(jackson_line, *[0.7] * 5),
    "line of 8, loads 0.6": partial(jackson_line, *[0.6] * 8),
    "line of 8, loads 0.8": partial(jackson_line, *[0.8] * 8),
    "line of 8, loads 0.3 to 0.7": partial(jackson_line, 0.4, 0.6, 0.7, 0.3, 0.5, 0.6, 0.4, 0.5),
    "shortest-queue loss": shortest_queue,
    "failure by time 1,000": lambda: solved(
        plant, measures=["reached"], until="failed == 1", at=1000
    ),
    "M/G/1/40 loss, lognormal": partial(lognormal_loss, 0.5, 0.5, 40),
    "M/G/25/25 loss, lognormal": lambda: erlang_loss(25, me.Lognormal(5, 7)),
    "M/M/1 wait, by events": lambda: Case(
        queue(2.0), {"measures": ["tail(waiting,27)"]}, 0.5 * math.exp(-27)
    ),
}


@cache
def case_named(name: str) -> Case:
    """Build a case once in each process."""
    return CASES[name]()


def attempt(name: str, steps: int, seed: int, **more: Any) -> dict[str, Any] | None:
    """Return one run's figures, or None if its steps were refused as too few."""
    (model, options, exact), started = case_named(name), time.process_time()
    with warnings.catch_warnings(action="ignore"):
        try:
            run = me.simulate(model, estimator="rare", steps=steps, seed=seed, **options, **more)
        except me.TooLargeError:
            return None
    found = run[options["measures"][0]]
    return {
        "exact": exact,
        "ratio": found.value / exact,
        "half-width": (found.interval[1] - found.interval[0]) / 2 / exact,
        "covers": found.covers(exact),
        "warned": bool(run.warnings),
        "steps": run.contents()["splitting"]["work"],
        "CPU s": time.process_time() - started,
    }


def widths(names: list[str], pool: Any) -> Table:
    """One run of each case within the full budget."""
    runs = pool.map(partial(attempt, steps=10**8, seed=0, precision="10%"), names)
    records = [{"case": name, **(run or {})} for name, run in zip(names, runs)]
    notes = [
        "The ratio is the estimate over the exact value, and the half-width of the 95% interval is "
        "a share of the exact value. Steps count every copy and the pilot. Seconds include any "
        "compiling. An empty row was refused."
    ]
    return Table.from_records(records, title="To 10% within 10⁸ steps", notes=notes, digits=3)


def coverage(names: list[str], steps: int, seeds: int, pool: Any) -> Table:
    """Many shorter runs of each case, each with a pilot of its own."""
    records = []
    for name in names:
        runs = [run for run in pool.map(partial(attempt, name, steps), range(1, seeds + 1)) if run]
        record = {"case": name, "runs": len(runs)}
        if runs:
            record["mean ratio"] = np.mean([run["ratio"] for run in runs])
            record["half-width"] = np.median([run["half-width"] for run in runs])
            record |= {key: sum(run[key] for run in runs) for key in ("covers", "warned")}
            record["silent misses"] = sum(not (run["covers"] or run["warned"]) for run in runs)
        records.append(record)
    notes = ["The half-width is the median. Runs that were refused as too short are left out."]
    return Table.from_records(records, title=f"Runs of {steps:,} steps", notes=notes, digits=3)


def main() -> None:
    """Run the cases, and save the tables."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=float, default=1e7, help="of each run for coverage")
    parser.add_argument("--seeds", type=int, default=4, help="runs of each case for coverage")
    parser.add_argument("--only", nargs="+", default=[""], help="cases with these in their names")
    parser.add_argument("--no-widths", action="store_true", help="skip the runs to a precision")
    given = parser.parse_args()
    names = [name for name in CASES if any(word in name for word in given.only)]
    with ProcessPoolExecutor() as pool:
        tables = [] if given.no_widths else [widths(names, pool)]
        tables += [coverage(names, int(given.steps), given.seeds, pool)] if given.seeds else []
    report(*tables)


if __name__ == "__main__":
    main()
