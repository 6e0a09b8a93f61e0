"""The default optimiser on three-node, and Table 3 of Karanjkar, Desai and Bhatnagar redone."""

import argparse

import markovembed as me
from markovembed.support.tables import Table
from validation.report import IMAGES, report

# Best, mean, deviation and evaluations. Each published value is one sample of 10,000 slots.
PUBLISHED = {
    "cobyla": (-0.7130, -0.5240, 0.2930, 52.7),
    "spsa": (-0.7108, -0.1994, 0.3481, 1000),
    "discrete-spsa": (-0.6842, -0.1964, 0.3358, 1000),
}
FRESH_RUNS = 4000


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--starts", type=int, default=100)
    parser.add_argument("--store", help="A file that keeps finished runs.")
    arguments = parser.parse_args()
    study = me.study_optimizers(
        me.load_model("three-node"),
        minimize="objective",
        methods=["auto", *PUBLISHED],
        starts=arguments.starts,
        budget=10**7,
        horizon=10_000,
        seed=1,
        store=arguments.store,
    )
    rows = []
    for row in study.summaries:
        below = sum(value < -0.70 for value in row.true_values) / len(row.runs)
        ours = (row.best, row.mean, row.deviation, f"{below:.0%}", row.cost("evaluations"))
        name = "default" if row.method == "auto" else row.method
        rows.append([name, *ours, *PUBLISHED.get(row.method, [None] * 4)])
    default = study.summaries[0]
    winner = min(default.runs, key=lambda run: run.true_value)
    runs = dict(steps=10_000, warmup=0, replications=FRESH_RUNS, seed=2)
    fresh = me.simulate(me.load_model("three-node"), winner.best, **runs)["objective"]
    columns = ["method", "best", "mean", "deviation", "below −0.70", "runs"]
    columns += [f"published {name}" for name in ("best", "mean", "deviation", "runs")]
    notes = [
        study.table().notes[0],
        f"The default's best answer is {tuple(winner.best.values())}. In {FRESH_RUNS:,} further "
        f"runs it gives {fresh.value:.4f}, with a standard error of {fresh.stderr:.1g}. Runs are "
        "the simulations that one search uses. The published values are single samples, so their "
        "best is a lucky one.",
    ]
    title = "three-node over 10,000 slots: the true objective of each method's answers"
    command = f"python -m validation.optimize_three_node --starts {arguments.starts}"
    report(Table(columns, rows, title, notes, digits=4), command=command)
    me.plot(study, IMAGES / "optimize_three_node.png")


if __name__ == "__main__":
    main()
