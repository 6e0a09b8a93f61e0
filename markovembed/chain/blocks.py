"""Work on a graph in blocks of states, so that spare cores can help without changing any digit."""

from collections.abc import Callable
from itertools import pairwise
from typing import Any

import numpy as np

from markovembed.chain import kernels
from markovembed.chain.kernels import Graph
from markovembed.execution.threads import side_by_side

_LEAST_WORK = 200_000  # entries in a block; less would not repay starting a thread
_MOST_BLOCKS = 16


def spans(size: int, count: int = 0) -> list[tuple[int, int]]:
    """Cut a range into equal parts. Their number depends on its size, and never on the cores."""
    count = count or max(1, min(_MOST_BLOCKS, 2 * size // _LEAST_WORK) // 2 * 2)
    return list(pairwise(size * k // count for k in range(count + 1)))


def in_parts(kernel: Callable[..., Any], parts: list[tuple[int, int]], *arguments: Any) -> list:
    """Return kernel(*arguments, begin, end) for parts that do not touch one another."""
    return side_by_side(lambda part: kernel(*arguments, *part), parts)


class Blocks:
    """Runs of states, each at least twice as long as any edge.

    So even blocks share no neighbour and can be worked on at once, and then so can odd ones.
    """

    def __init__(self, graph: Graph) -> None:
        size, work = len(graph[0]) - 1, len(graph[1])
        self.parts = [(0, size)]
        if work >= 4 * _LEAST_WORK:
            shortest = 2 * kernels.longest_edge(graph)
            count = min(_MOST_BLOCKS, work // _LEAST_WORK, size // shortest)
            if count >= 4:
                self.parts = spans(size, count // 4 * 4)

    def run(self, kernel: Callable[..., Any], *arguments: Any, odd_first: bool = False) -> None:
        """Call kernel(*arguments, begin, end) on each block."""
        if len(self.parts) == 1:
            kernel(*arguments, *self.parts[0])
            return
        for first in (odd_first, not odd_first):
            in_parts(kernel, self.parts[first::2], *arguments)

    def keep_apart(self, group: np.ndarray) -> bool:
        """Say whether blocks that are worked on at once never hold states of the same group."""
        if len(self.parts) == 1:
            return True
        ranges = [(group[begin:end].min(), group[begin:end].max()) for begin, end in self.parts]
        return all(first[1] < second[0] for first, second in zip(ranges, ranges[2:]))
