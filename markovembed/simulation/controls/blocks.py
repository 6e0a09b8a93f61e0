"""Cutting batches into blocks that one state stands for, and adding products up by batch.

What controls leave of a measure changes slowly, so its sum over every step is nearly that over one
step in each block, times the block's size.
"""

from typing import NamedTuple

import numpy as np

from markovembed.jit.compiler import compiled


class Blocks(NamedTuple):
    """The steps in each block. Batch b has the blocks from `edges[b]` up to `edges[b + 1]`."""

    sizes: np.ndarray
    edges: np.ndarray

    @classmethod
    def of(cls, lengths: np.ndarray, every: int) -> "Blocks":
        """Cut each batch into blocks of `every` steps, and a last one of what is left.

        >>> blocks = Blocks.of(np.array([5, 4]), 4)
        >>> blocks.sizes.tolist(), blocks.edges.tolist()
        ([4, 1, 4], [0, 2, 3])
        """
        counts = -(-lengths // every)
        edges = np.concatenate([[0], np.cumsum(counts)])
        sizes = np.full(edges[-1], every, dtype=np.int64)
        sizes[edges[1:] - 1] = lengths - (counts - 1) * every
        return cls(sizes, edges)

    def by_batch(self, rows: np.ndarray) -> np.ndarray:
        """Add up a row for each block."""
        return np.add.reduceat(rows, self.edges[:-1])


@compiled(allocates=True)
def add_products(left: np.ndarray, right: np.ndarray, edges: np.ndarray, sums: np.ndarray) -> None:
    """Add to `sums[b]` the outer products of the rows from `edges[b]` up to `edges[b + 1]`."""
    product = np.empty((left.shape[1], right.shape[1]))
    for batch in range(len(edges) - 1):
        first, last = edges[batch], edges[batch + 1]
        np.dot(left[first:last].T, right[first:last], product)
        for i in range(left.shape[1]):
            for j in range(right.shape[1]):
                sums[batch, i, j] += product[i, j]
