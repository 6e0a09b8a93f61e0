"""From a PRISM file to a long-run answer, by the clock: markovembed and Storm at its best.

The folder is that of `validation.prism_language`. Storm runs under another Python, since stormpy 2
no longer takes settings:

    python -m venv storm && storm/bin/pip install stormpy==1.14.0
    python -m validation.prism_speed FOLDER --storm-python storm/bin/python

Each run is a new process, free to use all cores. Storm is tried with several settings, and
stopped once it is behind its best so far. Its quickest setting that is accurate is then repeated,
by turns with markovembed.
"""

import argparse
import json
import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from statistics import median
from typing import NamedTuple

import numpy as np

import markovembed as me
from markovembed.support.tables import Table
from validation.report import report

ACCURACY = 1e-9
LONGEST = 120.0  # seconds for a run, until one has been accurate


class Case(NamedTuple):
    title: str
    model: str
    constants: dict[str, int]
    properties: str


CASES = {
    "kanban": Case("kanban t=4", "kanban.sm", {"t": 4}, "throughput.csl"),
    "cluster": Case("cluster N=128", "cluster.sm", {"N": 128}, "premium_steady.csl"),
    "polling": Case("polling, 14 stations", "poll14.sm", {}, "s1.csl"),
    "tandem": Case("tandem c=511", "tandem.sm", {"c": 511}, "customers.csl"),
}
_ILU = "--eqsolver gmm++ --gmm++:method bicgstab --gmm++:precond ilu"
SOLVERS = {  # "gb" solves for the gain and the bias, and "distr" for the distribution
    "gb-ilu": f"--lra:detmethod gb {_ILU}",
    "distr-ilu": f"--lra:detmethod distr {_ILU}",
    "gb-gauss-seidel": "--lra:detmethod gb --eqsolver native --native:method gaussseidel",
    "value-iteration": "--lra:detmethod vi",
}
ENGINES = ("sparse", "hybrid", "dd-to-sparse")
SETTINGS = [f"{engine}:{solver}" for solver in SOLVERS for engine in ENGINES]
USUAL = [
    "sparse:gb-ilu",
    "dd-to-sparse:distr-ilu",
    "hybrid:gb-ilu",
    "dd-to-sparse:gb-ilu",
    "hybrid:distr-ilu",
    "hybrid:gb-gauss-seidel",
]

# Each child prints its answer, its states, the time of day at that answer, and its seconds of work.
STORM = """
import json, sys, time, stormpy
model, constants, properties, engine, settings = json.loads(sys.argv[1])
# Decision diagrams were quicker on one thread than on all.
stormpy.set_settings([*settings.split(), "--precision", "1e-10", "--sylvan:threads", "1"])
started = time.time()
program = stormpy.parse_prism_program(model, prism_compat=True)
asked = stormpy.parse_properties(open(properties).read(), program)
given = ",".join(f"{name}={value}" for name, value in constants.items())
program, asked = stormpy.preprocess_symbolic_input(program, asked, given)
build = stormpy.build_model if engine == "sparse" else stormpy.build_symbolic_model
chain = build(program.as_prism_program(), asked)
if engine == "dd-to-sparse":  # which keeps the file's labels, but no condition in a property
    chain = stormpy.transform_to_sparse_model(chain)
if engine != "hybrid":
    result = stormpy.model_checking(chain, asked[0], only_initial_states=True)
    value = result.at(chain.initial_states[0])
else:
    result = stormpy.check_model_hybrid(chain, asked[0], only_initial_states=True)
    result.filter(stormpy.create_filter_initial_states_symbolic(chain))
    value = result.min
print(json.dumps([value, chain.nr_states, time.time(), time.time() - started]))
"""
# Imports and machine code are loaded when first needed, so the work is timed in a second round.
OURS = """
import json, sys, time, markovembed as me
model, constants, properties = json.loads(sys.argv[1])
def answer():
    solution = me.solve(me.load_model(model), constants, properties=properties)
    return [measure.value for measure in solution.measures.values()] + [solution.states]
first, answered = answer(), time.time()
assert answer() == first
print(json.dumps([*first, answered, time.time() - answered]))
"""


class Run(NamedTuple):
    value: float
    states: int
    whole: float  # seconds from the launch of the process to its answer
    work: float


def run(python: str, script: str, *arguments: object, limit: float = LONGEST) -> Run | None:
    """Return a child's answer and times, or None if it fails or takes too long."""
    launched = time.time()
    try:
        command = [python, "-c", script, json.dumps(arguments, default=str)]
        done = subprocess.run(command, capture_output=True, text=True, timeout=limit, check=True)
    except subprocess.TimeoutExpired:
        return None
    except subprocess.CalledProcessError as error:
        print(error.stderr.strip()[-200:], file=sys.stderr)
        return None
    value, states, answered, work = json.loads(done.stdout.splitlines()[-1])
    return Run(value, states, answered - launched, work)


def with_stations(text: str, count: int) -> str:
    """Extend the polling model of 8 stations, by repeating the lines of its seventh."""
    text = re.sub(r"(?<![\d.])8\b|(?<=[a-z])8|(?<=\.\.)8", str(count), text)
    for pattern in (r"(?:.*\[(?:loop|serve)7.*\n)+", r"module station7 .*\n"):
        (lines,) = re.findall(pattern, text)
        text = text.replace(lines, "".join(lines.replace("7", str(k)) for k in range(7, count)))
    return text


def reference(model: Path, constants: dict[str, int], properties: Path) -> tuple[float, float]:
    """Return the answer and a bound on its relative error, which holds whatever solver found h.

    For any h, a long-run mean of r lies between the least and the greatest entry of r + Qh.
    """
    asked = me.load_model(model).with_properties(properties=properties)
    chain = me.state_space(asked, constants).time_chain
    (rewards,), rates = chain.rewards.values(), chain.matrix.tocoo()
    gains = rewards.astype(np.longdouble)
    for _ in range(2):  # the second h mends the first
        h = chain.poisson((gains - gains.mean()).astype(float))[1].astype(np.longdouble)
        gains += np.add.reduceat(
            rates.data * (h[rates.col] - h[rates.row]), chain.matrix.indptr[:-1]
        )
    low, high = gains.min(), gains.max()
    return float((low + high) / 2), max(float((high - low) / abs(high + low)), 2**-53)


def span(numbers: list[float]) -> str:
    return f"{median(numbers):.2f} ({min(numbers):.2f} to {max(numbers):.2f})"


def compare(case: Case, files: tuple, options: argparse.Namespace) -> tuple[list, list]:
    """Return a row of times and a row of errors."""
    truth, doubt = reference(*files)

    def error(found: Run) -> float:
        return abs(found.value / truth - 1)

    def storm(setting: str, limit: float = LONGEST) -> Run | None:
        engine, solver = setting.split(":")
        return run(options.storm_python, STORM, *files, engine, SOLVERS[solver], limit=limit)

    best, limit = None, LONGEST
    for setting in options.settings:
        found = storm(setting, limit)
        print(case.title, setting, found and (found, error(found)), file=sys.stderr)
        if found and error(found) <= ACCURACY and found.whole < limit:
            best, limit = setting, found.whole
    if best is None:
        sys.exit(f"No setting of Storm gave {case.title} to {ACCURACY:g}.")
    run(sys.executable, OURS, *files)  # which fills the cache of machine code
    pairs = [(run(sys.executable, OURS, *files), storm(best)) for _ in range(options.repeats)]
    if not all(own and other and own.states == other.states for own, other in pairs):
        sys.exit(f"A run of {case.title} failed, or the states differ: {pairs}")
    sides = list(zip(*pairs))
    times = [
        f"{median(r.work for r in side):.2f} + {median(r.whole - r.work for r in side):.2f}"
        for side in sides
    ]
    ratios = [span([other[k] / own[k] for own, other in pairs]) for k in (3, 2)]
    errors = [f"{number:.0e}" for number in (doubt, *(max(map(error, side)) for side in sides))]
    return (
        [case.title, f"{pairs[0][0].states:,}", *times, *ratios],
        [case.title, f"{truth:.14g}", *errors, best],
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0], epilog=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--storm-python", required=True, help="a Python that has stormpy 1.14")
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--settings", nargs="+", choices=SETTINGS, default=USUAL)
    parser.add_argument("--repeats", type=int, default=3)
    options, rows = parser.parse_args(), []
    with tempfile.TemporaryDirectory() as scratch:
        for name in options.cases:
            case, folder = CASES[name], options.folder / name
            model = folder / case.model
            if name == "polling" and not model.exists():
                model = Path(scratch, case.model)
                model.write_text(with_stations((folder / "poll8.sm").read_text(), 14))
            files = (model, case.constants, folder / case.properties)
            rows.append(compare(case, files, options))
    times, errors = map(list, zip(*rows))
    report(
        Table(
            ["model", "states", "markovembed", "Storm", "times faster", "with start-up"],
            times,
            "From the PRISM file to the answer: elapsed seconds of work + start-up",
            [
                f"Medians of {options.repeats} runs, with the range of the ratios. Start-up is "
                "Python, imports and loading machine code from a full cache. Storm 1.14 has the "
                f"quickest setting that is within {ACCURACY:g}, at a precision of 1e-10, among "
                f"{', '.join(options.settings)}. Those with ILU use BiCGSTAB."
            ],
        ),
        Table(
            ["model", "reference", "its bound", "markovembed", "Storm", "Storm's best setting"],
            errors,
            "Relative errors of those answers",
            [
                "For any vector h, the answer lies between the least and the greatest entry of "
                "r + Qh. The reference is the middle of those, summed in extended precision on "
                "markovembed's matrix, so it rests on no solver."
            ],
        ),
        command="python -m validation.prism_speed FOLDER --storm-python PYTHON",
        save=options.cases == list(CASES),
    )


if __name__ == "__main__":
    main()
