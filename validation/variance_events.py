"""The combined estimator of the event simulator: its real error, its time and its coverage."""

import argparse
import time
import warnings
from collections.abc import Iterator
from functools import partial

import markovembed as me
from markovembed.networks.theory.stability import stability
from markovembed.simulation.estimates import Estimate
from markovembed.support.tables import Table
from validation import equal_time
from validation.report import ROOT, report
from validation.single_server import wait_of

LOADS, SPREAD = (0.8, 0.9), 1.5
# Mean jobs where no exact value is known: what `--references 20000000` prints.
REFERENCES: dict[tuple[str, float], float] = {
    ("M/G/4", 0.8): 6.78821,  # ± 0.0017
    ("line of 3", 0.8): 20.5788,  # ± 0.0049
    ("line of 5", 0.8): 36.4482,  # ± 0.0083
    ("M/G/4", 0.9): 14.7318,  # ± 0.0039
    ("line of 3", 0.9): 49.0437,  # ± 0.019
    ("line of 5", 0.9): 86.6375,  # ± 0.051
}
REFERENCE_SEED = 10**6


def lognormal(mean: float) -> me.Lognormal:
    return me.Lognormal(mean=mean, sd=SPREAD * mean)


def line(stations: int, load: float, servers: int = 1, arrival: object = 1.0) -> me.Network:
    """Equal stations in a row, with lognormal service. One customer comes in a unit of time."""
    classes = {
        f"step{k}": me.CustomerClass(
            f"S{k}",
            lognormal(load * servers),
            None if k else arrival,
            {f"step{k + 1}": 1} if k + 1 < stations else None,
        )
        for k in range(stations)
    }
    return me.Network({f"S{k}": me.Station(servers=servers) for k in range(stations)}, classes)


def networks() -> Iterator[tuple[str, float, me.Network]]:
    for load in LOADS:
        yield "M/G/1", load, line(1, load)
        yield "G/G/1", load, line(1, load, arrival=lognormal(1))
        yield "M/G/4", load, line(1, load, servers=4)
        yield "line of 3", load, line(3, load)
        yield "line of 5", load, line(5, load)


def mean_jobs(name: str, load: float) -> float:
    if name == "M/G/1":
        return load + load**2 * (1 + SPREAD**2) / (2 * (1 - load))
    if name == "G/G/1":
        return load + wait_of(lognormal(1), lognormal(load)).mean
    return REFERENCES[name, load]


def estimate(
    network: me.Network, measure: str, customers: int, estimator: str, seed: int
) -> Estimate:
    options = {"customers": customers, "estimator": estimator, "measures": measure, "seed": seed}
    return me.simulate(network, **options)[measure]


def compared(network: me.Network, measure: str, truth: float, customers: int, count: int) -> list:
    runs = (partial(estimate, network, measure, customers, e) for e in ("standard", "combined"))
    return equal_time.compare(*runs, truth, count).cells()


def means(customers: int, count: int) -> Table:
    rows = [
        [name, load, truth, *compared(network, "jobs", truth, customers, count)]
        for name, load, network in networks()
        for truth in [mean_jobs(name, load)]
    ]
    title = f"Mean jobs, lognormal sd {SPREAD} × mean: {count} runs of {customers:,} customers"
    note = (
        "A step is a customer. The values of one server are exact. The others are from one "
        "controlled run of 20,000,000 customers with another seed."
    )
    columns = ["network", "load", "value", *equal_time.COLUMNS]
    return Table(columns, rows, title, [equal_time.METHOD, note], digits=5)


def tails(customers: int, count: int) -> Table:
    rows, light = [], (lognormal(1), lognormal(0.8))
    heavy = (me.Exponential(1), me.Pareto(shape=3.3, scale=1).with_rate(1 / 0.8))
    for name, laws, limit in (("G/G/1, lognormal", light, 20), ("M/G/1, Pareto 3.3", heavy, 5)):
        job = me.CustomerClass("A", laws[1], arrival=laws[0])
        network, wait = me.Network({"A": me.Station()}, {"job": job}), wait_of(*laws)
        truths = {"waiting": wait.mean, f"tail(waiting,{limit})": wait.tail(limit)}
        truths["quantile(waiting,0.9)"] = wait.quantile(0.9)
        for measure, truth in truths.items():
            rows.append(
                [name, measure, truth, *compared(network, measure, truth, customers, count)]
            )
    title = f"Waits at load 0.8, against exact values: {count} runs of {customers:,} customers"
    return Table(["network", "measure", "value", *equal_time.COLUMNS], rows, title, digits=4)


def timed(network: me.Network, customers: int, estimator: str) -> tuple[float, me.EventSimulation]:
    start = time.perf_counter()
    run = me.simulate(network, customers=customers, estimator=estimator, seed=1)
    return time.perf_counter() - start, run


def examples(seconds: float) -> Table:
    rows = []
    for file in sorted((ROOT / "examples").glob("*.toml")):
        network = me.read_network(file)
        if stability(network).refused:
            continue
        timed(network, 500_000, "combined")  # which compiles
        customers = int(500_000 * seconds / timed(network, 500_000, "standard")[0])
        (quick, plain), (slow, run) = (
            timed(network, customers, e) for e in ("standard", "combined")
        )
        varied = [name for name in run if 0 < run[name].stderr < float("inf")]
        totals = varied if network.closed.any() else [name for name in varied if "." not in name]
        factors = {name: (plain[name].stderr / run[name].stderr) ** 2 for name in totals}
        worst, ratio = min(factors, key=factors.__getitem__), slow / quick
        gains = [factor / ratio for factor in (max(factors.values()), factors[worst])]
        rows.append([file.stem, run.controls, *(float(f"{x:.2g}") for x in (ratio, *gains)), worst])
    note = (
        "One run each, so the gains at equal time are from the runs' own standard errors. They are "
        "of the network's totals, or of every measure if it is closed. Unstable networks run plain."
    )
    columns = ["example", "controls", "time", "best gain", "worst gain", "worst measure"]
    return Table(columns, rows, f"The examples, where a plain run takes {seconds:g} s", [note])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--customers", type=int, default=500_000)
    parser.add_argument("--replications", type=int, default=24)
    parser.add_argument("--seconds", type=float, default=1.0)
    parser.add_argument("--only", choices=["means", "tails", "examples"], help="and do not save")
    parser.add_argument("--references", type=int, help="print those from runs of this length")
    given = parser.parse_args()
    warnings.simplefilter("ignore", me.MarkovEmbedWarning)
    if given.references:
        for name, load, network in networks():
            if not name.endswith("/1"):
                found = estimate(network, "jobs", given.references, "combined", REFERENCE_SEED)
                print(f'("{name}", {load}): {found.value:.6g},  # ± {found.stderr:.2g}', flush=True)
        return
    tables = {
        "means": partial(means, given.customers, given.replications),
        "tails": partial(tails, given.customers, given.replications),
        "examples": partial(examples, given.seconds),
    }
    made = [make() for name, make in tables.items() if given.only in (None, name)]
    report(*made, save=not given.only)


if __name__ == "__main__":
    main()
