"""Mean jobs in the tandem queue to 1e-8, from the model's description: markovembed and its peers.

Every run is a fresh process, free to use all cores, and is timed by the clock after a small job
that loads it. The reference is a peer run to a far tighter tolerance. A peer gets the loosest of
its tolerances that reaches the accuracy, and is not tried on larger sizes once it is far behind.
"""

import argparse
import json
import resource
import signal
import subprocess
import sys
import time
from functools import partial

import numpy as np
from scipy import sparse
from scipy.sparse import linalg

from markovembed.support.tables import Table
from validation.report import ROOT, report

ARRIVALS, ACCURACY = 0.9, 1e-8
_CLOSE = 1.6  # a peer this much slower than the best one is still tried on the next size
LADDER, REFINED = (1e-6, 1e-7, 1e-8, 1e-9, 1e-10, 1e-12), 0
OURS = "markovembed"


def generator(buffer):
    """Return Q transposed, built from diagonals as an expert would, and the jobs in each state."""
    side = buffer + 1
    a, b, c = np.indices((side,) * 3).reshape(3, -1)
    moves = {
        side**2: ARRIVALS * (a < buffer),
        side - side**2: 1.0 * (a > 0) * (b < buffer),
        1 - side: 1.0 * (b > 0) * (c < buffer),
        -1: 1.0 * (c > 0),
    }
    moves[0] = -sum(moves.values())
    diagonals = (np.array(list(moves.values())), [-step for step in moves])
    return sparse.csr_matrix(sparse.dia_matrix(diagonals, shape=(side**3,) * 2)), a + b + c


def pinned(solve, buffer, tolerance):
    """Hold the empty state at 1 and solve for the others."""
    transposed, jobs = generator(buffer)
    rest = solve(-transposed[1:, 1:], transposed[1:, 0].toarray().ravel(), tolerance)
    return rest @ jobs[1:] / (1 + rest.sum())


def spsolve(matrix, b, _):
    return linalg.spsolve(matrix.tocsc(), b, permc_spec="MMD_AT_PLUS_A")


def bicgstab(matrix, b, tolerance):
    # From a start of 0 the first residual has one entry, and the method breaks down.
    return linalg.bicgstab(matrix, b, rtol=tolerance, maxiter=10**5, x0=np.ones(len(b)))[0]


def multigrid(kind, options, matrix, b, tolerance):
    import pyamg

    cycle = getattr(pyamg, kind)(matrix, **options).aspreconditioner()
    solve = partial(linalg.bicgstab, matrix, maxiter=500, M=cycle)
    x = solve(b, rtol=max(tolerance, LADDER[-1]), x0=np.ones(len(b)))[0]
    if tolerance == REFINED:  # rounding parts BiCGSTAB's own residual from the true one
        residual = b - matrix @ x
        size = np.linalg.norm(residual)
        x += size * solve(residual / size, rtol=1e-3)[0]
    return x


def with_pyamg(kind, **options):
    return partial(pinned, partial(multigrid, kind, options)), LADDER


def arpack(buffer, tolerance):
    transposed, jobs = generator(buffer)
    step = sparse.eye(len(jobs), format="csr") + transposed / (3 + ARRIVALS)
    vector = linalg.eigs(step, 1, which="LR", tol=tolerance, v0=np.ones(len(jobs)))[1][:, 0].real
    return vector @ jobs / vector.sum()


def ours(buffer, _):
    import markovembed as me

    return me.solve(me.load_model("tandem"), {"B": buffer})["jobs"].value


ONE_WAY = {
    "presmoother": ("gauss_seidel", {"sweep": "forward"}),
    "postsmoother": ("gauss_seidel", {"sweep": "backward"}),
}
REFERENCE = "PyAMG Ruge-Stüben, direct interpolation"
SOLVERS = {
    OURS: (ours, (0,)),
    REFERENCE: with_pyamg("ruge_stuben_solver", interpolation="direct"),
    "PyAMG Ruge-Stüben, direct, one-way sweeps": with_pyamg(
        "ruge_stuben_solver", interpolation="direct", **ONE_WAY
    ),
    "PyAMG Ruge-Stüben, defaults": with_pyamg("ruge_stuben_solver"),
    "PyAMG smoothed aggregation": with_pyamg(
        "smoothed_aggregation_solver", symmetry="nonsymmetric"
    ),
    "SciPy BiCGSTAB": (partial(pinned, bicgstab), LADDER[2:]),
    "SciPy ARPACK": (arpack, LADDER[3:]),
    "SciPy spsolve": (partial(pinned, spsolve), (0,)),
}


def run_here(name, buffer, tolerance, limit, launched):
    """Time one solver in this process, after a small job that loads and compiles it."""
    solve = SOLVERS[name][0]
    solve(40 if name == OURS else 5, tolerance)
    start_up, begun = time.time() - launched, time.perf_counter()
    signal.setitimer(signal.ITIMER_REAL, limit)
    value = float(solve(buffer, tolerance))
    seconds = time.perf_counter() - begun
    signal.setitimer(signal.ITIMER_REAL, 0)
    memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    print(json.dumps({"value": value, "seconds": seconds, "start-up": start_up, "GB": memory}))


def run(name, buffer, tolerance=0, limit=0):
    """Return what a fresh process measured, or None if it ran out of time."""
    job = json.dumps([name, buffer, tolerance, limit, time.time()])
    command = [sys.executable, "-m", "validation.tandem_speed", "--job", job]
    done = subprocess.run(command, capture_output=True, text=True, cwd=ROOT)
    if done.returncode == -signal.SIGALRM:
        return None
    if done.returncode:
        raise RuntimeError(f"{name} failed:\n{done.stderr}")
    return json.loads(done.stdout.splitlines()[-1])


def compare(buffer, repeats, lead, ladders):
    """Time the peers in `ladders`, and leave there those that are worth a larger size."""
    exact = run(REFERENCE, buffer, REFINED)["value"]
    found, failed = {OURS: (0, [run(OURS, buffer)])}, []
    limit = lead * found[OURS][1][0]["seconds"]

    def error(result):
        return abs(result["value"] / exact - 1)

    for name, tolerances in ladders.items():
        for tolerance in tolerances:
            if (result := run(name, buffer, tolerance, limit)) is None:
                failed.append([name, *[None] * 4, f"stopped after {limit:.1f} s"])
                break
            if error(result) <= ACCURACY:
                found[name] = (tolerance, [result])
                break
        else:
            failed.append([name, error(result), result["seconds"], None, None, "misses 1e-8"])
    for _ in range(repeats - 1):
        for name, (tolerance, results) in found.items():
            results.extend(filter(None, [run(name, buffer, tolerance, limit)]))
    seconds = {name: min(r["seconds"] for r in results) for name, (_, results) in found.items()}
    rows = []
    for name in sorted(found, key=seconds.get):
        tolerance, results = found[name]
        start_up, ratio = min(r["start-up"] for r in results), seconds[name] / seconds[OURS]
        remark = f"tolerance {tolerance:g}" if tolerance else ""
        rows.append([name, error(results[0]), seconds[name], ratio, start_up, remark])
    best = min((seconds[name] for name in found if name != OURS), default=0)
    for name, tolerances in list(ladders.items()):
        if seconds.get(name, np.inf) > _CLOSE * best:
            del ladders[name]
        else:
            ladders[name] = tolerances[tolerances.index(found[name][0]) :]
    return Table(
        ["solver", "relative error", "seconds", "ratio", "start-up seconds", "remark"],
        rows + failed,
        title=f"Tandem at B = {buffer}: {(buffer + 1) ** 3:,} states, best of {repeats}",
        notes=[
            f"The reference, {exact:.12g} jobs, is PyAMG's at a tolerance of 1e-12, refined once.",
            "PyAMG preconditions BiCGSTAB. Start-up is Python, the imports and a small first job.",
        ],
        digits=3,
    )


def largest(buffer):
    """With long buffers the stations are nearly M/M/1 queues, whose mean is known."""
    result, endless = run(OURS, buffer), 3 * ARRIVALS / (1 - ARRIVALS)
    row = [f"{(buffer + 1) ** 3:,}", f"{result['value']:.10g}", result["seconds"], result["GB"]]
    note = f"With endless buffers the mean is {endless:g} jobs."
    columns = ["states", "mean jobs", "seconds", "peak GB"]
    return Table(columns, [row], title=f"Tandem at B = {buffer}", notes=[note], digits=3)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--buffers", type=int, nargs="*", default=[46, 99])
    parser.add_argument("--largest", type=int, default=215, help="solved alone; 0 for none")
    parser.add_argument("--repeats", type=int, default=3, help="for buffers below 80")
    parser.add_argument("--lead", type=float, default=10, help="stop a peer this many times slower")
    parser.add_argument("--job", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.job:
        run_here(*json.loads(options.job))
        return
    ladders = {name: tolerances for name, (_, tolerances) in SOLVERS.items() if name != OURS}
    tables = []
    for buffer in options.buffers:
        repeats = options.repeats if buffer < 80 else 1
        tables.append(compare(buffer, repeats, options.lead, ladders))
        print(tables[-1].to_text(), file=sys.stderr, flush=True)
    report(*tables, *([largest(options.largest)] if options.largest else []))


if __name__ == "__main__":
    main()
