"""The stationary law of four PRISM benchmarks: markovembed against plain Gauss-Seidel in C.

The folder holds kanban.sm, cluster.sm, tandem.sm and a polling model (poll*.sm, of which the last
by number is taken) from prismmodelchecker/prism-benchmarks, which are not part of this repository.
Both sides start from the same sparse matrix of rates, and are timed by the clock. The loop in C is
told how many sweeps it needs, so it pays for no test of convergence. It is built with `cc -O3`.
"""

import argparse
import ctypes
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from scipy import sparse

import markovembed as me
from markovembed.support.tables import Table
from validation.report import report

ACCURACY = 1e-10
SMALLEST = 1e-250  # probabilities below this are not compared
MODELS = {"kanban.sm": {"t": 4}, "cluster.sm": {"N": 128}, "poll*.sm": {}, "tandem.sm": {"c": 511}}
SOURCE = """
void sweep(int size, const int *starts, const int *sources, const double *rates,
           const double *holding, double *x, int sweeps) {
    while (sweeps--)
        for (int i = 0; i < size; i++) {
            double inflow = 0;
            for (int at = starts[i]; at < starts[i + 1]; at++) inflow += rates[at] * x[sources[at]];
            x[i] = inflow * holding[i];
        }
}
"""


def build_sweep():
    with tempfile.TemporaryDirectory() as folder:
        library = str(Path(folder) / "sweep.so")
        command = ["cc", "-O3", "-shared", "-fPIC", "-o", library, "-x", "c", "-"]
        subprocess.run(command, input=SOURCE, text=True, check=True)
        return ctypes.CDLL(library).sweep


class GaussSeidel:
    def __init__(self, sweep, rates):
        inward, diagonal = rates.T.tocsr(), rates.diagonal()
        inward.data[inward.data < 0] = 0
        inward.eliminate_zeros()
        self.x, self._sweep = np.ones(len(diagonal)), sweep
        starts, sources = (np.asarray(part, np.int32) for part in (inward.indptr, inward.indices))
        self._arrays = starts, sources, inward.data, -1 / diagonal, self.x

    def run(self, sweeps):
        pointers = (ctypes.c_void_p(array.ctypes.data) for array in self._arrays)
        self._sweep(len(self.x), *pointers, sweeps)
        return self

    def law(self):
        return self.x / self.x.sum()


def gap(law, reference):
    shown = reference > SMALLEST
    return float(np.abs(law[shown] / reference[shown] - 1).max())


def timed(job):
    begun = time.perf_counter()
    return job(), time.perf_counter() - begun


def converged(loop, most):
    """Sweep until nothing but rounding changes. Return the law and None, or None and the time."""
    seconds = 0.0
    while seconds < most:
        before = loop.law()
        seconds += timed(lambda: loop.run(50))[1]
        if gap(before, loop.law()) < 1e-13:
            return loop.law(), None
    return None, seconds


def compare(rates, sweep, repeats, most):
    def solve():
        chain = me.Chain(rates)
        return chain.stationary, chain.accuracy.error

    (law, estimate), _ = timed(solve)  # loads the kernels
    reference, spent = converged(GaussSeidel(sweep, rates), most)
    if reference is None:
        own = min(timed(solve)[1] for _ in range(repeats))
        return [None, estimate, own, "unsettled", f"over {spent:.0f}", f"over {spent / own:.0f}"]
    loop, sweeps = GaussSeidel(sweep, rates), 0
    while not gap(loop.law(), reference) <= ACCURACY:
        step = 1 + sweeps // 50
        loop, sweeps = loop.run(step), sweeps + step
    jobs = solve, lambda: GaussSeidel(sweep, rates).run(sweeps).law()
    own, theirs = np.min([[timed(job)[1] for job in jobs] for _ in range(repeats)], axis=0)
    return [gap(law, reference), estimate, own, str(sweeps), f"{theirs:.2g}", f"{theirs / own:.1f}"]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--most", type=float, default=15, help="seconds for Gauss-Seidel to settle")
    options = parser.parse_args()
    sweep, rows = build_sweep(), []
    for pattern, constants in MODELS.items():
        path = max(options.folder.rglob(pattern), key=lambda file: (len(file.name), file.name))
        rates = sparse.csr_array(me.state_space(me.load_model(path), constants).time_chain.matrix)
        name = " ".join([path.stem, *(f"{key}={value}" for key, value in constants.items())])
        found = compare(rates, sweep, options.repeats, options.most)
        rows.append([name, f"{rates.shape[0]:,}", *found])
        print(*rows[-1], file=sys.stderr, flush=True)
    columns = ["model", "states", "largest relative error", "its estimate", "seconds"]
    columns += ["sweeps in C", "seconds in C", "ratio"]
    note = (
        f"Each side finds every probability above {SMALLEST:g} to {ACCURACY:g}; the best of "
        f"{options.repeats} runs is shown, after start-up. Errors are against Gauss-Seidel run "
        "until only rounding changes. Our time includes the checks of the matrix and its classes."
    )
    table = Table(columns, rows, "The solve alone, against Gauss-Seidel in C", [note], digits=2)
    report(table, command="python -m validation.solver_speed FOLDER")


if __name__ == "__main__":
    main()
