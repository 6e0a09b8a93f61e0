"""The estimators on networks that they were not written for, and runs to a precision."""

import argparse
import itertools
import warnings
from functools import partial

import numpy as np

import markovembed as me
from markovembed.support.commands import assignments
from markovembed.support.tables import Table
from validation.equal_time import COLUMNS, METHOD, compare
from validation.report import report


def scaled_to(load: float, stations: str, classes: dict, name: str) -> me.Network:
    """Build a network, and scale its arrivals so that its busiest station has the load."""
    network = me.Network({station: me.Station() for station in stations}, classes, name=name)
    factor = load / max(network.loads.values())
    rates = {key: rate for key, rate in network.parameters.items() if key.endswith(".arrival")}
    return network.with_parameters({key: rate * factor for key, rate in rates.items()})


def wafer_line(load: float) -> me.Network:
    """Nine steps, three times round three stations. The last visit has priority."""
    rates = [9, 12, 8, 11, 8, 14, 10, 13, 12]
    classes = {
        f"step{k}": me.CustomerClass(
            "ABC"[k % 3], rates[k], 1 if k == 0 else None, {f"step{k + 1}": 1} if k < 8 else None
        )
        for k in reversed(range(9))
    }
    return scaled_to(load, "ABC", classes, "wafer line")


def job_shop(load: float) -> me.Network:
    """Twelve classes at four stations: three products, with branching and rework."""
    kind = me.CustomerClass
    classes = {
        "cut x": kind("A", 9, 1.0, {"drill x": 0.7, "paint x": 0.3}),
        "drill x": kind("B", 6, None, {"paint x": 0.9, "cut x": 0.1}),
        "paint x": kind("C", 8, None, {"test x": 1}),
        "test x": kind("D", 12, None, {"paint x": 0.15}),
        "drill y": kind("B", 7, 0.8, {"cut y": 1}),
        "cut y": kind("A", 5, None, {"test y": 0.6, "paint y": 0.4}),
        "paint y": kind("C", 4, None, {"test y": 1}),
        "test y": kind("D", 9, None, {"drill y": 0.2}),
        "paint z": kind("C", 6, 0.5, {"test z": 1}),
        "test z": kind("D", 5, None, {"cut z": 0.5, "drill z": 0.3}),
        "cut z": kind("A", 7, None, {"drill z": 0.5}),
        "drill z": kind("B", 4),
    }
    return scaled_to(load, "ABCD", classes, "job shop")


def equal_line(load: float, stations: int = 10) -> me.Network:
    """Equal exponential stations, one after another."""
    names = [f"s{k}" for k in range(stations)]
    classes = {
        name: me.CustomerClass(name, 1, None if k else load, dict.fromkeys(names[k + 1 : k + 2], 1))
        for k, name in enumerate(names)
    }
    return me.Network(dict.fromkeys(names, me.Station()), classes, name=f"line of {stations}")


def random_jackson(seed: int) -> me.Network:
    """Three to eight single-class stations with random routing, the busiest at load 0.7."""
    random = np.random.default_rng(seed)
    names = "ABCDEFGH"[: random.integers(3, 9)]
    classes = {}
    for name in names:
        shares = random.dirichlet(np.ones(len(names))) * random.uniform(0.3, 0.9)
        rates = random.uniform(1, 3), random.uniform(0.1, 1)
        classes[name] = me.CustomerClass(name, *rates, dict(zip(names, shares.tolist())))
    return scaled_to(0.7, names, classes, f"Jackson {seed}")


def _jobs(network: me.Network, estimator: str, steps: float, seed: int) -> me.Estimate:
    options = {"estimator": estimator, "steps": steps, "seed": seed, "measures": "jobs"}
    return me.reduce_variance(network, **options)["jobs"]


def larger_networks(replications: int, lengths: list[float]) -> Table:
    rows = []
    cases = [(make, "combined", lengths) for make in (equal_line, job_shop, wafer_line)]
    for make, estimator, own in [*cases, (equal_line, "fluid", lengths[-1:])]:
        for load, steps in itertools.product((0.8, 0.9), own):
            network = make(load)
            truth = 10 * load / (1 - load) if make is equal_line else None
            runs = (partial(_jobs, network, name, steps) for name in ("standard", estimator))
            figures = compare(*runs, truth, replications).cells()
            rows.append([network.name, load, estimator, int(steps), *figures])
    notes = [
        METHOD,
        "The plain run is the fast loop for priority networks. Errors are from the product form on "
        "the line, and elsewhere from the mean of the controlled runs.",
    ]
    title = f"Total jobs in three larger networks: {replications} replications"
    return Table(["network", "load", "estimator", "steps", *COLUMNS], rows, title, notes)


def product_form(count: int) -> Table:
    rows = []
    networks = [random_jackson(seed) for seed in range(count)]
    truths = [sum(rho / (1 - rho) for rho in network.loads.values()) for network in networks]
    for estimator in ("standard", "quadratic", "fluid", "combined"):
        estimates = [
            me.reduce_variance(network, estimator=estimator, steps=300_000, seed=seed)["jobs"]
            for seed, network in enumerate(networks)
        ]
        errors = np.array(
            [estimate.value / truth - 1 for estimate, truth in zip(estimates, truths)]
        )
        covered = np.mean([estimate.covers(truth) for estimate, truth in zip(estimates, truths)])
        rows.append([estimator, float(np.sqrt(np.mean(errors**2))), float(covered)])
    title = f"{count} random Jackson networks against their product form, 300,000 steps each"
    return Table(["estimator", "relative error (rms)", "coverage"], rows, title, digits=3)


def runs_to_a_precision(replications: int) -> Table:
    line, tandem = me.load_model("reentrant-line"), me.load_model("tandem")
    cases = [
        (line, {"load": 0.6}, "standard", "2%"),
        (line, {"load": 0.6}, "fluid", 0.01),
        (line, {"load": 0.6}, "combined", 0.002),
        (tandem, {"B": 15}, "standard", "2%"),
        (tandem, {"B": 15}, "combined", "1%"),
    ]
    rows = []
    for model, parameters, estimator, precision in cases:
        options = {"precision": precision, "measures": "jobs"}
        exact = me.exact_reduction(model, parameters, estimators=estimator, **options)
        runs = [
            me.reduce_variance(model, parameters, estimator=estimator, seed=seed, **options)
            for seed in range(replications)
        ]
        covered = float(np.mean([run["jobs"].covers(exact.values["jobs"]) for run in runs]))
        steps = [exact["jobs"][estimator].steps, int(np.median([run.steps for run in runs]))]
        rows.append(
            [
                " ".join([model.name, *assignments(parameters)]),
                estimator,
                str(precision),
                *steps,
                covered,
            ]
        )
    columns = ["model", "estimator", "precision", "exact steps", "median steps", "coverage"]
    return Table(columns, rows, f"Running to a precision, {replications} times each", digits=3)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=50)
    parser.add_argument("--steps", type=float, nargs="+", default=[1e5, 1e6, 1e7])
    options = parser.parse_args()
    count = options.replications
    warnings.simplefilter("ignore", me.MarkovEmbedWarning)  # the tables count them
    report(larger_networks(count, options.steps), product_form(count), runs_to_a_precision(count))


if __name__ == "__main__":
    main()
