"""The wait for a new model's first simulation, in this checkout and in a release."""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from markovembed.support.tables import Table
from validation.report import ROOT, report

HEAD = """import markovembed as me
@me.model(state=dict(jobs=0, down=0), parameters=dict(C=me.Integer(1, 10)), measures=["lost"])
def queue(s, x, draw, out):
    arrives = draw.bernoulli({chance})
    out.lost = arrives and s.jobs >= x.C
    s.jobs += arrives and s.jobs < x.C
"""
MODELS = {
    "one server": HEAD + "    s.jobs -= s.jobs > 0 and draw.bernoulli(0.51)\n",
    "two servers that break down": HEAD
    + """    if s.down:
        s.down = not draw.bernoulli(0.2)
    else:
        s.jobs -= draw.binomial(min(s.jobs, 2), 0.3)
        s.down = draw.bernoulli(0.01)
""",
}


def waits(checkout: str, source: str) -> list[float]:
    """Time the command on two new models in turn, from an empty cache."""
    with tempfile.TemporaryDirectory() as folder:
        environment = os.environ | {"PYTHONPATH": checkout, "MARKOVEMBED_CACHE": folder}
        found = []
        for number, chance in enumerate((0.5, 0.4)):
            (file := Path(folder, f"model{number}.py")).write_text(source.format(chance=chance))
            words = ["-m", "markovembed", "simulate", str(file), "C=2.5", "--steps", "1e6"]
            started = time.perf_counter()
            subprocess.check_output([sys.executable, *words], cwd=checkout, env=environment)
            found.append(time.perf_counter() - started)
        return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("checkout", help="A clone at the release's commit.")
    parser.add_argument("--rounds", type=int, default=2)
    options = parser.parse_args()
    sides, rows = (str(ROOT), os.path.abspath(options.checkout)), []
    for name, source in MODELS.items():
        turns = [[waits(side, source) for side in sides] for _ in range(options.rounds)]
        for place, cache in enumerate(("empty", "has served another model")):
            now, then = (min(turn[side][place] for turn in turns) for side in (0, 1))
            rows.append([name, cache, now, then, then / now])
    columns = ["model", "the cache of machine code", "now", "release", "times faster"]
    notes = [f"Elapsed seconds of the whole command, for 10⁶ steps; best of {options.rounds}."]
    table = Table(columns, rows, "The first simulation of a new model", notes, digits=3)
    report(table, command="python -m validation.first_simulation CLONE")


if __name__ == "__main__":
    main()
