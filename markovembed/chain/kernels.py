"""The compiled loops of multilevel iteration.

A level's graph is (starts, sources, rates): row i lists the states that lead into i. Indices are
unsigned, which spares Numba a test for negative ones in every inner loop.
"""

import numpy as np
from scipy import sparse

from markovembed.errors import TooLargeError
from markovembed.jit.compiler import compiled

Graph = tuple[np.ndarray, np.ndarray, np.ndarray]

FORWARD, BACKWARD = 1, 2
# The largest flow is kept near TOP, so that every ratio that a double can hold is above LEAST.
TOP, LEAST, FLOOR = 1e80, 1e-255, 1e-280
SPARE_SLOTS = 512
_NEAR_FLOOR = 1e-270
LEAST_FLOW = 1e-300
_LARGEST_STEP = 1e40
_NONE = np.uint32(2**32 - 1)
_ONE = np.uint32(1)

_kernel = compiled(allocates=True, fastmath={"contract"})


def as_graph(matrix: sparse.csr_array) -> Graph:
    """View a matrix as the kernels take it."""
    if matrix.nnz >= 2**31:
        raise TooLargeError(f"A chain is limited to {2**31 - 1:,} transitions.")
    starts, indices = (
        np.ascontiguousarray(part, dtype=np.int32).view(np.uint32)
        for part in (matrix.indptr, matrix.indices)
    )
    return starts, indices, np.require(matrix.data, float, ["C", "W"])


def as_matrix(graph: Graph) -> sparse.csr_array:
    """View a graph as a matrix."""
    size = len(graph[0]) - 1
    parts = graph[2], graph[1].view(np.int32), graph[0].view(np.int32)
    return sparse.csr_array(parts, shape=(size, size))


@_kernel
def longest_edge(graph: Graph) -> int:
    """Return the largest difference between the numbers of two neighbours."""
    starts, sources, _ = graph
    longest = np.int64(1)
    for i in range(np.uint32(len(starts) - 1)):
        for at in range(starts[i], starts[i + _ONE]):
            longest = max(longest, np.abs(np.int64(sources[at]) - np.int64(i)))
    return int(longest)


@_kernel
def smooth(
    graph: Graph,
    holding: np.ndarray,
    x: np.ndarray,
    inertia: float,
    sweeps: int,
    begin: int,
    end: int,
) -> None:
    """Balance each state's flows in turn (Gauss-Seidel): FORWARD, BACKWARD or both.

    A share of the old value is kept, or an error would travel round a cycle of states for ever.
    That share is capped, so that a value which is far too large falls at once.
    """
    starts, sources, rates = graph
    size = end - begin
    for step in range(0 if sweeps & FORWARD else size, 2 * size if sweeps & BACKWARD else size):
        i = np.uint32(begin + (step if step < size else 2 * size - 1 - step))
        inflow = 0.0
        for at in range(starts[i], starts[i + _ONE]):
            inflow += rates[at] * x[sources[at]]
        inflow *= holding[i]
        x[i] = inflow * (1 - inertia) + (min(x[i], 16 * inflow) * inertia + FLOOR)


@_kernel
def sweep_halves(halves: Graph, x: np.ndarray, later: np.ndarray, source: int) -> None:
    """Sweep forward and back, reading each edge once. Any `source` is held at TOP.

    `halves` has rows for the edges from earlier states, and then for those from later ones. The
    inflow from `later` states is all that one call needs from the last.
    """
    starts, sources, chances = halves
    size = len(x)
    for step in range(2 * size):
        i = np.uint32(step if step < size else 2 * size - 1 - step)
        row = np.uint32(i if step < size else i + size)
        inflow = FLOOR
        for at in range(starts[row], starts[row + _ONE]):
            inflow += chances[at] * x[sources[at]]
        x[i] = TOP if i == source else inflow + later[i]
        later[i] = inflow


@_kernel
def imbalance(graph: Graph, x: np.ndarray, least: float) -> tuple[float, float]:
    """Return the largest gap between inflow and x: against x where x > least, and as it is."""
    starts, sources, chances = graph
    size = np.uint32(len(x))
    relative = absolute = 0.0
    for i in range(size):
        inflow = 0.0
        for row in range(i, np.uint32(len(starts) - 1), size):  # two rows, if it is in halves
            for at in range(starts[row], starts[row + _ONE]):
                inflow += chances[at] * x[sources[at]]
        gap = abs(inflow - x[i])
        if not gap < np.inf:
            return np.inf, np.inf
        absolute = max(absolute, gap)
        if x[i] > least and gap > relative * x[i]:
            relative = gap / x[i]
    return relative, absolute


@_kernel
def edge_flows(graph: Graph, x: np.ndarray, flows: np.ndarray) -> None:
    """Fill in the flow along each edge."""
    _, sources, rates = graph
    for at in range(len(rates)):
        flows[at] = max(rates[at] * x[sources[at]], LEAST_FLOW)


@_kernel
def strongest(graph: Graph) -> np.ndarray:
    """Return the largest flow into each state."""
    starts, _, flows = graph
    largest = np.zeros(len(starts) - 1)
    for i in range(np.uint32(len(largest))):
        for at in range(starts[i], starts[i + _ONE]):
            largest[i] = max(largest[i], flows[at])
    return largest


@_kernel
def pair(graph: Graph, scale: np.ndarray, threshold: float) -> tuple[np.ndarray, int]:
    """Group states in pairs, along edges that are strong against the `scale` of one end.

    A state left over joins the group that feeds it most, if that edge is strong for itself. So no
    group straddles a weak link, and whatever smoothing cannot settle is seen on a coarser level.
    """
    starts, sources, flows = graph
    group = np.full(len(scale), _NONE, dtype=np.uint32)
    count = 0
    for i in range(np.uint32(len(scale))):
        if group[i] != _NONE:
            continue
        best, partner, most, feeder = 0.0, _NONE, 0.0, _NONE
        for at in range(starts[i], starts[i + _ONE]):
            j = sources[at]
            if group[j] == _NONE:
                quality = flows[at] / scale[i] + flows[at] / scale[j]
                if quality > 1.2 * best:  # near-ties go one way, which keeps groups regular
                    best, partner = quality, j
            elif flows[at] > most:
                most, feeder = flows[at], j
        if best >= threshold:
            group[i] = group[partner] = count
        elif feeder != _NONE and most >= threshold * scale[i]:
            group[i] = group[feeder]
            continue
        else:
            group[i] = count
        count += 1
    return group, count


def merge(graph: Graph, group: np.ndarray, count: int, slots: np.ndarray) -> Graph:
    """Return the graph of the groups, and fill in which of its edges each edge is part of.

    Edges within a group get spare slots past the end; several, so that their sums do not queue.
    """
    # NumPy asks the system for large pages, which are several times quicker to fill than Numba's.
    merged = np.zeros(count + 1, dtype=np.uint32), np.empty_like(graph[1]), np.empty_like(graph[2])
    _merge(graph, group, slots, merged)
    for part in merged[1:]:
        part.resize(merged[0][-1], refcheck=False)
    return merged


@_kernel
def _merge(graph: Graph, group: np.ndarray, slots: np.ndarray, merged: Graph) -> None:
    (starts, sources, flows), (new_starts, new_sources, sums) = graph, merged
    count = len(new_starts) - 1
    ends = np.zeros(count + 2, dtype=np.uint32)
    for g in group:
        ends[g + 2] += 1
    for g in range(count):
        ends[g + 2] += ends[g + 1]
    members = np.empty(len(group), dtype=np.uint32)
    for i in range(len(group)):
        members[ends[group[i] + _ONE]] = i
        ends[group[i] + _ONE] += 1
    seen_at = np.full(count, -1, dtype=np.int64)
    used = 0
    for g in range(count):
        first = used
        for member in range(ends[g], ends[g + 1]):
            i = members[member]
            for at in range(starts[i], starts[i + _ONE]):
                other = group[sources[at]]
                if other == g:
                    slots[at] = _NONE
                    continue
                if seen_at[other] < first:
                    seen_at[other] = used
                    new_sources[used], sums[used] = other, 0.0
                    used += 1
                slots[at] = seen_at[other]
                sums[slots[at]] += flows[at]
        new_starts[g + 1] = used
    for at in range(len(slots)):
        if slots[at] == _NONE:
            slots[at] = used + (at & 7) + ((at >> 12) & (SPARE_SLOTS - 8))


@_kernel
def restrict(
    graph: Graph, x: np.ndarray, slots: np.ndarray, sums: np.ndarray, begin: int, end: int
) -> None:
    """Add the flows into these states to those between groups. Nothing is subtracted."""
    starts, sources, rates = graph
    for at in range(starts[begin], starts[end]):
        sums[slots[at]] += rates[at] * x[sources[at]]


@_kernel
def add_outflows(graph: Graph, outflow: np.ndarray, begin: int, end: int) -> None:
    """Add the rates into these states to the outflows of their sources."""
    starts, sources, rates = graph
    for at in range(starts[begin], starts[end]):
        outflow[sources[at]] += rates[at]


@_kernel
def correct(x: np.ndarray, group: np.ndarray, factors: np.ndarray, overshoot: int) -> None:
    """Scale each group. Steps between groups make a factor too timid, so it may be overshot.

    Flows at the floor say nothing of the true ones, and would only become false tails.
    """
    for g in range(len(factors)):
        factors[g] = root = min(max(factors[g], 1 / _LARGEST_STEP), _LARGEST_STEP)
        for _ in range(overshoot):
            root = np.sqrt(root)
            factors[g] *= root
    for i in range(len(x)):
        x[i] *= factors[group[i]] if x[i] > _NEAR_FLOOR else 1.0


@_kernel
def solve_coarsest(graph: Graph, x: np.ndarray) -> None:
    """Find the balance of a few states by GTH, keeping the value of the busiest one."""
    starts, sources, rates = graph
    size = len(x)
    table = np.zeros((size, size))
    root, most = 0, 0.0
    for i in range(size):
        for at in range(starts[i], starts[i + 1]):
            table[sources[at], i] = rates[at]
            if rates[at] > most:
                root, most = i, rates[at]
    for k in range(size):
        table[0, k], table[root, k] = table[root, k], table[0, k]
    for k in range(size):
        table[k, 0], table[k, root] = table[k, root], table[k, 0]
    for k in range(size - 1, 0, -1):
        outflow = 0.0
        for j in range(k):
            outflow += table[k, j]
        table[k, k] = outflow = max(outflow, 1e-320)
        for j in range(k):
            table[k, j] /= outflow
        for i in range(k):
            rate = table[i, k]
            if rate != 0.0:
                for j in range(k):
                    table[i, j] += rate * table[k, j]
    x[0] = x[root]
    for k in range(1, size):
        inflow = 0.0
        for i in range(k):
            inflow += x[i] * table[i, k]
        x[k] = min(inflow / table[k, k], 1e150)
    x[0], x[root] = x[root], x[0]


def jumps_into(graph: Graph, outflow: np.ndarray, halved: bool = False) -> Graph:
    """Turn rows of rates out of each state into rows of jump chances into it; fill in `outflow`.

    If `halved`, the edges from later states are in a second set of rows.
    """
    offset = np.uint32(len(outflow) * halved)
    ends = np.zeros(len(outflow) + offset + 2, dtype=np.uint32)
    sources, chances = np.empty_like(graph[1]), np.empty_like(graph[2])
    _transpose(graph, outflow, offset, (ends, sources, chances))
    return ends[:-1], sources[: ends[-1]], chances[: ends[-1]]


@_kernel
def _transpose(graph: Graph, outflow: np.ndarray, offset: int, inward: Graph) -> None:
    (starts, targets, rates), (ends, sources, chances) = graph, inward
    size = np.uint32(len(outflow))
    for i in range(size):
        for at in range(starts[i], starts[i + _ONE]):
            j = targets[at]
            ends[np.uint32(j + offset * (j < i) + 2)] += j != i
    for row in range(len(ends) - 2):
        ends[row + 2] += ends[row + 1]
    for i in range(size):
        total = 0.0
        for at in range(starts[i], starts[i + _ONE]):
            total += rates[at] if targets[at] != i else 0.0
        outflow[i] = total
        for at in range(starts[i], starts[i + _ONE]):
            j = targets[at]
            if j != i:
                after = np.uint32(j + offset * (j < i) + 1)
                place = ends[after]
                ends[after] = place + _ONE
                sources[place], chances[place] = i, rates[at] / total


@_kernel
def relax(graph: Graph, holding: np.ndarray, b: np.ndarray, h: np.ndarray, inertia: float) -> None:
    """Gauss-Seidel for the Poisson equation, both ways, on rows of rates out of each state.

    It reads differences of h only, so a large common part does no harm.
    """
    starts, targets, rates = graph
    size = len(h)
    for step in range(2 * size):
        i = np.uint32(step if step < size else 2 * size - 1 - step)
        own, drift = h[i], b[i]
        for at in range(starts[i], starts[i + _ONE]):
            drift += rates[at] * (h[targets[at]] - own)
        h[i] = own + drift * (holding[i] * (1 - inertia))


@_kernel
def gather_imbalance(
    graph: Graph,
    b: np.ndarray,
    h: np.ndarray,
    weights: np.ndarray,
    group: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Add each state's weighted residual in the Poisson equation to the sum of its group."""
    starts, targets, rates = graph
    for i in range(np.uint32(len(h))):
        own, drift = h[i], b[i]
        for at in range(starts[i], starts[i + _ONE]):
            drift += rates[at] * (h[targets[at]] - own)
        sums[group[i]] += weights[i] * drift


def unmet(graph: Graph, b: np.ndarray, h: np.ndarray) -> np.ndarray:
    """Return each state's residual in the Poisson equation."""
    sums, states = np.zeros(len(h)), np.arange(len(h), dtype=np.uint32)
    gather_imbalance(graph, b, h, np.ones(len(h)), states, sums)
    return sums


@_kernel
def shift(h: np.ndarray, group: np.ndarray, amounts: np.ndarray) -> None:
    """Add an amount to each group."""
    for i in range(len(h)):
        h[i] += amounts[group[i]]
