"""What the combined estimator chooses and gains on the catalogue and the examples."""

import argparse
import time
import warnings
from functools import partial
from typing import Any

import markovembed as me
from markovembed.catalog.index import NAMES
from markovembed.simulation.steps.simulate import variance_ratio
from markovembed.support.tables import Table
from validation.report import ROOT, report

_FIRST_STEPS = 2_000_000
CASES = [
    *((name, None) for name in NAMES),
    ("reentrant-line", "tail(jobs,10)"),
    *((f"examples/{file.name}", None) for file in sorted((ROOT / "examples").glob("*.toml"))),
    ("examples/call-centre.toml", "tail(jobs,20)"),
]


def timed(run: Any) -> tuple[Any, float]:
    start = time.perf_counter()
    return run(), time.perf_counter() - start


def gains(name: str, measure: str | None, seconds: float) -> list[Any]:
    """Return a row of the table, for a plain run of about so many seconds."""
    model = me.load_model(name if name in NAMES else ROOT / name)
    run = partial(me.simulate, model, measures=measure, seed=1)
    run(steps=_FIRST_STEPS // 10)  # which compiles
    pace = _FIRST_STEPS / timed(partial(run, steps=_FIRST_STEPS))[1]
    run = partial(run, steps=int(float(f"{pace * seconds:.1g}")))
    run(estimator="combined")
    (plain, quick), (controlled, slow) = timed(run), timed(partial(run, estimator="combined"))
    totals = [key for key in controlled if key in plain and (measure or "." not in key)]
    reductions = {
        key: variance_ratio(plain[key].stderr ** 2, controlled[key].stderr ** 2)
        for key in totals
        if plain[key].stderr > 0
    }
    worst, choice = min(reductions, key=reductions.__getitem__), controlled.choice
    figures = [reductions[worst], slow / quick, choice.cost, reductions[worst] * quick / slow]
    about = [name, plain.steps, ", ".join(choice.kept) or "none", choice.every, worst]
    return [*about, *(float(f"{figure:.2g}") for figure in figures)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=1, help="of each plain run")
    parser.add_argument("--only", nargs="+", help="words in the names of some models")
    options = parser.parse_args()
    warnings.simplefilter("ignore", me.MarkovEmbedWarning)
    rows, refused = [], []
    for name, measure in CASES:
        try:
            if not options.only or any(word in name for word in options.only):
                rows.append(gains(name, measure, options.seconds))
        except (me.ModelError, me.UnstableError):
            refused.append(name)
    columns = ["model", "steps", "kept", "one step in", "measure that gains least", "per step"]
    notes = [
        "One run of each, so a reduction is a ratio of squared standard errors, good to a factor "
        "of 2. It is inf where only rounding is left. Time is that of the whole controlled call "
        "over the plain one's, with the pilot, the set-up and the fit, but not compiling. Counted "
        "is what the estimator reckoned that to be. Measures of one class or station are left out.",
        f"These have no long run by steps: {', '.join(refused)}." * bool(refused),
    ]
    title = f"The combined estimator in runs of about {options.seconds:g} s"
    table = Table([*columns, "time", "counted", "at equal time"], rows, title, notes)
    report(table)


if __name__ == "__main__":
    main()
