"""Compiled searches of a large graph, whose rows list the moves out of each state."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from markovembed.chain.kernels import Graph, as_graph
from markovembed.execution.threads import side_by_side
from markovembed.jit.compiler import compiled

_ONE = np.uint32(1)
_LONGEST_WALK = 20_000


class Layers(NamedTuple):
    """The states at each distance from the first. The widest is about the size of a separator."""

    widest: int
    number: int
    searches: int  # more than 1 if the first state does not reach all others


@compiled(allocates=True)
def _layers(graph: Graph) -> tuple[int, int, int]:
    starts, targets, _ = graph
    size = len(starts) - 1
    queue, seen = np.empty(size + 1, dtype=np.uint32), np.zeros(size, dtype=np.bool_)
    head = tail = np.uint32(0)
    widest = number = searches = 0
    for root in range(size):
        if not seen[root]:
            seen[root], queue[tail] = True, root
            tail, searches = np.uint32(tail + _ONE), searches + 1
        while head < tail:
            layer = queue[head:tail]
            head, widest, number = tail, max(widest, len(layer)), number + 1
            for i in layer:
                for at in range(starts[i], starts[i + _ONE]):
                    j = queue[tail] = targets[at]
                    tail = np.uint32(tail + np.uint32(not seen[j]))
                    seen[j] = True
    return widest, number, searches


def layers(matrix: sparse.csr_array) -> Layers:
    """Search the graph breadth first."""
    return Layers(*_layers(as_graph(matrix)))


@compiled(allocates=True)
def _soon_reach_the_first(graph: Graph) -> bool:
    starts, targets, _ = graph
    size = len(starts) - 1
    reaches = np.zeros(size, dtype=np.bool_)
    reaches[0], left, work = True, size - 1, 0
    for sweep in range(64):
        before = left
        for step in range(size):
            i = np.uint32(size - 1 - step if sweep & 1 else step)
            if not reaches[i]:
                for at in range(starts[i], starts[i + _ONE]):
                    work += 1
                    if reaches[targets[at]]:
                        reaches[i], left = True, left - 1
                        break
        if left in (0, before) or work > 8 * len(targets):
            break
    return left == 0


def layers_if_irreducible(matrix: sparse.csr_array) -> Layers | None:
    """Return the layers if a quick search shows that all states reach one another."""
    graph = as_graph(matrix)
    found, return_to_it = side_by_side(lambda run: run(graph), [_layers, _soon_reach_the_first])
    return Layers(*found) if found[2] == 1 and return_to_it else None


@compiled
def _walk(graph: Graph, uniforms: np.ndarray, path: np.ndarray) -> None:
    starts, targets, rates = graph
    i = np.uint32(0)
    for step in range(len(path)):
        path[step], total, chosen = i, 0.0, i
        for at in range(starts[i], starts[i + _ONE]):
            total += rates[at] if targets[at] != i else 0.0
        total *= uniforms[step]
        for at in range(starts[i], starts[i + _ONE]):
            if targets[at] != i and total >= 0:
                chosen, total = targets[at], total - rates[at]
        i = chosen


def busy_state(graph: Graph) -> tuple[int, float]:
    """Return the state that a short walk, always the same, enters most, and its share of jumps."""
    path = np.empty(min(_LONGEST_WALK, 200 + len(graph[0]) // 4), dtype=np.uint32)
    _walk(graph, np.random.default_rng(0).random(len(path)), path)
    states, counts = np.unique(path[len(path) // 2 :], return_counts=True)
    return int(states[counts.argmax()]), counts.max() / counts.sum()
