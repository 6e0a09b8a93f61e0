"""The interpolated objective in this checkout and in a release: elapsed time, and agreement.

Each job runs in a new process, as a user's program would, once its machine code is on disk.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from typing import Any, NamedTuple

from markovembed.support.tables import Table
from validation.report import ROOT, report

DESIGN = "dict(C1=2.5, C2=3.5, C3=1.5, T1=1.5, T3=4.5, K2=2.5, K3=3.5)"
NODES = "me.load_model('three-node')"
ADMISSION = "me.load_model('admission-four-level')"


class Job(NamedTuple):
    """`warm_up` compiles what the job needs, and is the job itself unless that is long."""

    call: str
    warm_up: str = ""
    is_long: bool = False


SOLVE = f"me.solve({NODES}, {DESIGN})"
JOBS = {
    "three-node, 37,604 states": Job(SOLVE),
    "16 points in its cell": Job(
        f"me.sweep({NODES}, {{k: v for k, v in {DESIGN}.items() if k not in ('C1', 'T3')}}, "
        "vary={'C1': '2.2:2.8:0.2', 'T3': '4.2:4.8:0.2'})",
        SOLVE,
    ),
    "289 gradients of geo-geo": Job(
        "me.sweep(me.load_model('geo-geo'), {'timing': 'late'}, "
        "vary={'C': '1:5:0.25', 'K': '1:5:0.25'}, gradient=True)"
    ),
    "289 gradients of geo-d": Job(
        "me.sweep(me.load_model('geo-d'), vary={'C': '1:5:0.25', 'T': '2:6:0.25'}, gradient=True)"
    ),
    "admission-four-level": Job(
        f"me.solve({ADMISSION})", f"me.solve({ADMISSION}, {{'p': 0.05, 'B': 30}})", is_long=True
    ),
}
PROGRAM = """
import json, resource, sys, time, warnings
import markovembed as me
me.solve, me.sweep, me.load_model("geo-geo")
warnings.simplefilter("ignore")
started = time.perf_counter()
result = eval(sys.argv[1])
seconds = time.perf_counter() - started
rows = [row["exact"] for row in getattr(result, "points", ())] or [result.to_dict()["measures"]]
peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
print(json.dumps([seconds, peak / (1e9 if sys.platform == "darwin" else 1e9 / 1024), rows]))
"""


class Run(NamedTuple):
    whole: float
    call: float
    gigabytes: float
    rows: list[dict[str, Any]]


def run(checkout: str, cache: str, call: str) -> Run:
    environment = os.environ | {"PYTHONPATH": checkout, "MARKOVEMBED_CACHE": cache}
    started = time.perf_counter()
    output = subprocess.check_output(
        [sys.executable, "-c", PROGRAM, call], cwd=checkout, env=environment, text=True
    )
    return Run(time.perf_counter() - started, *json.loads(output))


def difference(ours: Run, theirs: Run) -> float:
    """Return the largest difference in a value or a slope, against the size of the value."""
    found = 0.0
    for mine, other in zip(ours.rows, theirs.rows, strict=True):
        for name, measure in other.items():
            pairs = [(mine[name]["value"], measure["value"])]
            for key in ("gradient", "gradient_left", "gradient_right"):
                pairs += [(mine[name][key][k], v) for k, v in measure.get(key, {}).items()]
            size = max(abs(theirs) for _, theirs in pairs) or 1.0
            found = max(found, *(abs(a - b) / size for a, b in pairs))
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("checkout", help="A clone at the release's commit.")
    parser.add_argument("--rounds", type=int, default=1)
    parser.add_argument("--only", default="", help="Run the jobs with this in their name.")
    parser.add_argument("--long", action="store_true", help="Add the job that takes minutes.")
    parser.add_argument("--cache", help="A folder that keeps machine code from run to run.")
    options = parser.parse_args()
    ask = ["git", "-C", options.checkout, "rev-parse", "--short", "HEAD"]
    commit, rows = subprocess.check_output(ask, text=True).strip(), []
    with tempfile.TemporaryDirectory() as scratch:
        cache, warmed = os.path.abspath(options.cache or scratch), set()
        sides = [(str(ROOT), f"{cache}/ours"), (os.path.abspath(options.checkout), f"{cache}/old")]
        for name, job in JOBS.items():
            if options.only not in name or (job.is_long and not options.long):
                continue
            for side in () if (warm_up := job.warm_up or job.call) in warmed else sides:
                run(*side, warm_up)
            warmed.add(warm_up)
            turns = [[run(*side, job.call) for side in sides] for _ in range(options.rounds)]
            now, then = (min(runs, key=lambda each: each.call) for runs in zip(*turns))
            if (gap := difference(now, then)) > 1e-9:
                raise SystemExit(f"{name}: the values differ by {gap:.1e}.")
            times = [now.call, then.call, then.call / now.call]
            start_up = [now.whole - now.call, then.whole - then.call, then.whole / now.whole]
            rows.append([name, *times, *start_up, now.gigabytes, then.gigabytes, f"{gap:.0e}"])
    columns = ["job", "now", "release", "times faster", "start-up", "release's", "faster with it"]
    notes = [
        f"Elapsed seconds, best of {options.rounds}, in a new process with machine code on disk.",
        "Start-up is Python and the package's import; loading Numba counts towards the job.",
        f"Both sides may use all cores. The release is commit {commit}.",
        "The difference is the largest in any value or slope, relative to the measure's largest.",
    ]
    columns += ["peak GB", "release's GB", "difference"]
    table = Table(columns, rows, "The interpolated objective", notes, digits=3)
    command = "python -m validation.objective_speed CLONE" + " --long" * options.long
    report(table, command=command, save=not options.only)


if __name__ == "__main__":
    main()
