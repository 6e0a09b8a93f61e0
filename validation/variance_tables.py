"""Henderson and Meyn's Tables 1 to 3 redone on the reentrant line, and the combined estimator."""

import argparse
import math
import time
import warnings

import markovembed as me
from markovembed.networks.network import network_at
from markovembed.plots.estimators import plot_estimators
from markovembed.plots.style import save_figure
from markovembed.simulation.controls.events import empty_state, network_events, run_plain
from markovembed.simulation.length import Length
from markovembed.studies.estimator_comparison import EstimatorStudy
from markovembed.support.tables import Table
from validation.report import IMAGES, report

LINE = me.load_model("reentrant-line")
STEPS = 100_000
LOADS = (0.2, 0.4, 0.6, 0.8, 0.9, 0.95, 0.99)
# Computed outside this package: exactly up to load 0.8, and by simulation above.
MEANS = (0.4759213, 1.259976, 2.776692, 6.89309, 13.851, 25.696, 108.15)
EXACT = {
    "standard": (14.9976, 109.048, 881.52, 17016),  # the variance constant; the rest are reductions
    "quadratic": (134, 57.6, 22.0, 6.1),
    "best quadratic": (2083, 688, 415, 428),
    "fluid": (9.8, 14.7, 26, 68),
}
# As published: the mean, the variance and the reduction.
PUBLISHED = {
    "standard": (
        (0.48, 1.26, 2.8, 6.9, 14, 25, 70),
        (2.1e-4, 1.4e-3, 1.1e-2, 0.19, 2.0, 13, 99),
        (1,) * 7,
    ),
    "quadratic": (
        (0.48, 1.26, 2.8, 6.9, 14, 25, 70),
        (1.7e-6, 2.7e-5, 5.1e-4, 2.6e-2, 0.64, 7.1, 95),
        (120, 52, 22, 7.1, 3.1, 1.9, 1.0),
    ),
    "fluid": (
        (0.47, 1.3, 2.8, 6.9, 14, 26, 110),
        (6.1e-5, 4.0e-4, 3.5e-3, 4.3e-2, 0.17, 0.23, 0.98),
        (3.5, 3.5, 3.1, 4.4, 12, 56, 100),
    ),
}
PUBLISHED_BEST = (
    (14, 88, 670, 1.7e4, 7.1e4),
    (5.7e-3, 0.13, 2.0, 41, 320),
    (2500, 680, 340, 420, 220),
)


def exact_tables() -> tuple[Table, Table]:
    checks, best = [], []
    for place, load in enumerate(LOADS[:5]):
        jobs = me.exact_reduction(LINE, {"load": load}, max_states=2_500_000)["jobs"]
        plain, quadratic = jobs["standard"].variance_constant, jobs["best quadratic"]
        for name, references in EXACT.items() if load <= 0.8 else ():
            ours = plain if name == "standard" else jobs[name].reduction
            figure = "variance constant" if name == "standard" else f"reduction, {name}"
            gap = round(100 * (ours / references[place] - 1), 2)
            checks.append([load, figure, ours, references[place], gap])
        checks.append([load, "reduction, combined", jobs["combined"].reduction, None, None])
        ours_best = (plain, quadratic.variance_constant, quadratic.reduction)
        best.append([load, *(x for a, b in zip(ours_best, PUBLISHED_BEST) for x in (a, b[place]))])
    return (
        Table(
            ["load", "figure", "here", "independent value", "difference, %"],
            checks,
            "Exact figures",
            ["The independent reductions are rounded to the digits shown."],
            digits=6,
        ),
        Table(
            ["load", "standard", "published", "best", "published", "reduction", "published"],
            best,
            "The paper's Table 2: variance constants under the best quadratic weights",
            ["Ours are exact and the paper's simulated."],
            digits=5,
        ),
    )


def beside_the_paper(study: EstimatorStudy, title: str, *estimators: str) -> Table:
    rows = []
    for place, load in enumerate(LOADS):
        for name in estimators:
            row = study.row(name, load=load)
            pairs = zip((row.mean, row.variance, row.reduction), PUBLISHED[name])
            figures = [x for ours, theirs in pairs for x in (ours, theirs[place])]
            rows.append([load, name, *figures, row.reduction_per_time, row.coverage, row.too_short])
    columns = ["mean", "published", "variance", "published", "reduction", "published"]
    columns += ["at equal time", "coverage", "too short"]
    return Table(["load", "estimator", *columns], rows, title, digits=4)


def bare_seconds(load: float) -> float:
    """Time the standard estimator's compiled loop alone, with no interval or diagnosis."""
    network = network_at(LINE, {"load": load})
    assert network is not None
    events, lengths, best = network_events(network), Length("steps", STEPS).pieces(20), math.inf
    for seed in range(50):
        start = time.thread_time()
        run_plain(events, empty_state(3), seed, 0, lengths)
        best = min(best, time.thread_time() - start)
    return best


def combined(study: EstimatorStudy) -> Table:
    rows = []
    for load, independent in zip(LOADS, MEANS):
        row = study.row("combined", load=load)
        truth = independent
        if load > 0.8:
            truth = me.reduce_variance(LINE, {"load": load}, steps=2e8, seed=2)["jobs"].value
        bias = (row.mean - truth) / math.sqrt(row.variance / study.replications)
        per_time = [row.reduction_per_time, row.reduction * bare_seconds(load) / row.seconds]
        reductions = [round(x) for x in (row.reduction, *row.reduction_interval, *per_time)]
        rows.append(
            [load, row.mean, truth, round(bias, 1), *reductions, row.coverage, row.too_short]
        )
    columns = ["load", "mean", "true mean", "bias in standard errors", "reduction", "low", "high"]
    notes = [
        f"{study.replications} replications of {STEPS:,} steps from empty, with no pilot run.",
        "Above load 0.8 the true mean is from a run of 2·10⁸ steps.",
        "Equal time compares whole replications, with set-up, fit and interval. The next column "
        "charges the standard estimator for its compiled loop alone.",
    ]
    columns += ["at equal time", "against the bare loop", "coverage", "too short"]
    return Table(columns, rows, "The combined estimator", notes, digits=6)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=200)
    parser.add_argument("--seed", type=int, default=1)
    options = vars(parser.parse_args())
    warnings.simplefilter("ignore", me.MarkovEmbedWarning)  # the tables count them
    study = me.study_estimators(LINE, vary={"load": LOADS}, steps=STEPS, **options)
    save_figure(plot_estimators(study), IMAGES / "estimators.png")
    checks, best = exact_tables()
    first = beside_the_paper(study, "The paper's Table 1", "standard", "quadratic")
    third = beside_the_paper(study, "The paper's Table 3", "fluid")
    report(combined(study), checks, first, best, third)


if __name__ == "__main__":
    main()
