"""A search that serves a whole cell between integers: the other points only reweight its paths.

Within a cell P(Y) = Σ β_j(Y) P^j, so the paths stay as they are and only their picks weigh
otherwise. A cell does the same sums in the same order as a new search, so it changes no digit.
"""

import functools
import hashlib
import itertools
from collections.abc import Hashable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse import csgraph

from markovembed.exact.assembly import Assembled, cut_chances, cut_matrix
from markovembed.exact.kept import Claim
from markovembed.execution.threads import side_by_side
from markovembed.jit.policy import should_compile
from markovembed.modeling.paths import LEAST_CHANCE, Branches, Floats, Paths, Weighing
from markovembed.modeling.picks import Picks
from markovembed.modeling.point import Point
from markovembed.modeling.workspace import Derivatives

_BLOCK_PATHS = 2**16
_SECONDS_SAVED_A_BLOCK = 3e-4


def setting_of(point: Point) -> Hashable:
    """Return all that the paths from a state depend on, apart from the integer parameters."""
    model = point.model
    names = (tuple(model.parameters), model.measures, model.counts, point.layout.fields)
    fixed = tuple(point.values[name] for name in model.fixed)
    reals = hashlib.blake2b(np.array(point.reals(), dtype=float).tobytes()).digest()
    return _Same(model.step), _Same(model.truncate), *map(tuple, names), fixed, reals


@dataclass(frozen=True, eq=False)
class _Same:
    """Equal only for the very same object, which need not have a hash."""

    thing: Any

    def __eq__(self, other: Any) -> bool:
        return self.thing is other.thing

    def __hash__(self) -> int:
        return id(self.thing)


@dataclass(frozen=True, eq=False)
class Cell:
    """The sorted states of a cell, and their paths, whose moves are the entries of the matrix."""

    setting: Hashable
    picks: Picks
    coding: Picks  # that of the cell which was searched, if this is a face of it
    states: NDArray[np.int32]
    start: int
    limits: NDArray[np.int64] | None
    indptr: NDArray[Any]
    indices: NDArray[Any]
    blocks: list[Branches]
    token: object = field(default_factory=object)  # names the cell in a key, without holding it
    last: dict[str, Any] = field(default_factory=dict)  # the latest law and bias, if in turn

    def serves(self, point: Point, limits: Any, derivatives: Derivatives) -> bool:
        """Tell whether a point's paths from these states are all here, as they are on a face."""
        slopes = [point.laws[name].slopes for name in derivatives.integers]
        return (
            self.setting == setting_of(point)
            and self.picks.includes(Picks(point.laws, derivatives.integers))
            and np.array_equal(limits, self.limits)  # type: ignore[arg-type]
            and all(np.isfinite(own).all() for own in slopes)
        )

    def paths(self, point: Point, derivatives: Derivatives) -> Iterator[Paths]:
        """Yield a point's paths, with slopes in integer parameters only."""
        return reweighted(self.blocks, point, Weighing(point, derivatives, self.coding))

    def matrices(self, point: Point) -> Assembled:
        """Return what a search from these states would assemble."""
        weighing, size = Weighing(point, Derivatives(), self.coding), len(self.states)
        chances = np.empty(len(self.indices))
        rewards = np.empty((size, len(point.model.measures)))

        is_face = weighing.picks.options != self.picks.options
        weights = self._plain_weights(point, weighing)

        def fill_compiled(block: Branches) -> None:
            first, last = block.first, block.first + len(block.offsets) - 1
            own, earned = (
                chances[self.indptr[first] : self.indptr[last]],
                np.empty(block.amounts.shape),
            )
            _compiled_sums()(weights, *block.by_path[:4], own, earned)
            rewards[first:last] = np.add.reduceat(earned, block.offsets[:-1], axis=0)

        def fill(block: Branches) -> Any:
            [paths] = reweighted([block], point, weighing)
            chances[self.indptr[paths.first] : self.indptr[paths.rows.stop]] = paths.move_chances
            rewards[paths.rows] = paths.mean_rewards
            if self.limits is not None and paths.cut.any():
                return cut_chances(paths, point.layout.width)
            return None

        pieces = list(
            filter(None, side_by_side(fill if weights is None else fill_compiled, self.blocks))
        )
        matrix = sparse.csr_array((chances, self.indices, self.indptr), (size, size), copy=is_face)
        matrix.has_canonical_format = True
        if is_face:
            matrix.eliminate_zeros()
        cuts = cut_matrix(pieces, self.states.shape) if pieces else None
        return Assembled(matrix, rewards, cuts)

    def _plain_weights(self, point: Point, weighing: Weighing) -> Floats | None:
        """Return the weight of each code, if `_sums` can do all that is needed, and would pay."""
        is_plain = self.coding.columns == 1 and self.limits is None and point.own_rate is None
        is_plain &= weighing.picks.options == self.coding.options
        if is_plain and should_compile(len(self.blocks) * _SECONDS_SAVED_A_BLOCK):
            return weighing.picks.tables()[0].ravel()
        return None

    def face(self, point: Point) -> "Cell":
        """Return what a point on a face reaches from the start. The cell must be of one block."""
        weighing = Weighing(point, Derivatives(), self.coding)
        block = weighing.possible(self.blocks[0])
        counts, is_used = np.diff(block.offsets), np.zeros(len(block.landing), dtype=bool)
        is_used[block.move] = True
        ends = np.append(0, is_used.cumsum())[block.move_offsets]
        shape = (len(counts),) * 2
        graph = sparse.csr_array((np.ones(ends[-1]), block.landing[is_used], ends), shape)
        reached = np.zeros(len(counts), dtype=bool)
        reached[csgraph.breadth_first_order(graph, self.start, return_predecessors=False)] = True

        is_used &= reached.repeat(np.diff(block.move_offsets))
        rank = reached.cumsum(dtype=np.int32) - 1
        indptr: Any = np.append(0, np.diff(ends)[reached].cumsum()).astype(np.int32)
        indices, offsets = rank[block.landing[is_used]], np.append(0, counts[reached].cumsum())
        move, *others = (array[reached.repeat(counts)] for array in block.by_path)
        move = (is_used.cumsum() - 1)[move].astype(move.dtype)
        blocks = [Branches(0, offsets, indptr, indices, move, *others)]
        found = (self.states[reached], int(rank[self.start]), None, indptr, indices, blocks)
        return Cell(self.setting, weighing.picks, self.coding, *found)


def _sums(
    weights: Any, move: Any, chance: Any, picks: Any, amounts: Any, moves: Any, earned: Any
) -> None:
    """Do in one pass what `Weighing` and `Paths.move_chances` do in many, to the same bits."""
    for k in range(len(moves)):
        moves[k] = 0.0
    for path in range(len(move)):
        weight = weights[picks[path, 0]]
        probability = chance[path, 0] * weight
        if probability == 0 and weight > 0:
            probability = LEAST_CHANCE
        moves[move[path]] += probability
        for k in range(amounts.shape[1]):
            earned[path, k] = probability * amounts[path, k]


@functools.cache
def _compiled_sums() -> Any:
    from markovembed.jit.compiler import compiled

    return compiled(_sums)


def reweighted(blocks: Iterable[Branches], point: Point, weighing: Weighing) -> Iterator[Paths]:
    """Yield the paths that a walk would, from blocks that were kept."""
    for block in blocks:
        paths = weighing(replace(block, amounts=block.amounts.astype(float, copy=False)))
        yield paths if point.own_rate is None else paths.uniformised(point)


class Recording:
    """Small copies of a walk's blocks, for as long as there is room."""

    def __init__(self, claim: Claim) -> None:
        self.blocks: list[Branches] = []
        self.has_room = True
        self._claim, self._size = claim, 0
        self._prepared: dict[int, tuple[Branches, Branches]] = {}

    def prepare(self, paths: Paths) -> None:
        """Do most of the work of `add`, on any thread."""
        if self.has_room:
            self._prepared[paths.first] = paths.branches, _compact(paths.branches)

    def add(self, paths: Paths) -> None:
        if self.has_room:
            source, block = self._prepared.pop(paths.first, (None, paths.branches))
            block = block if source is paths.branches else _compact(paths.branches)
            self.blocks.append(replace(block, landing=paths.branches.landing.copy()))
            self.make_room(bytes_of(block))

    def make_room(self, size: int) -> bool:
        """Claim more bytes. Without them, all is let go."""
        if self.has_room and self._claim(size):
            self._size += size
        else:
            self.forget()
        return self.has_room

    def forget(self) -> None:
        self._claim(-self._size)
        self.blocks, self._prepared, self._size, self.has_room = [], {}, 0, False

    def sorted(self, order: NDArray[np.int64], assembled: Assembled) -> list[Branches] | None:
        """Return the blocks with the states in order, and each move at its place in the matrix."""
        size = self._size
        if not self.make_room(size):  # for the copy
            return None
        indptr, indices = assembled.matrix.indptr, assembled.matrix.indices
        counts = np.concatenate([np.diff(block.offsets) for block in self.blocks])
        offsets = np.concatenate([[0], counts[order].cumsum()])
        begins = np.empty(len(order), dtype=np.int64)
        begins[order] = offsets[:-1]
        ends = np.unique([*offsets.searchsorted(range(0, offsets[-1], _BLOCK_PATHS)), len(order)])
        moves = np.diff(indptr[ends])
        places = np.arange(len(indices), dtype=np.int32) - indptr[ends[:-1]].repeat(moves)
        places = places.astype(_move_type(moves.max())).take(assembled.places)
        first_moves = np.cumsum([0, *(len(block.landing) for block in self.blocks)])

        def room(arrays: tuple[NDArray[Any], ...]) -> NDArray[Any]:
            kind = np.result_type(*{array.dtype for array in arrays})
            return np.empty((offsets[-1], *arrays[0].shape[1:]), dtype=kind)

        whole = [room(arrays) for arrays in zip(*(block.by_path for block in self.blocks))]
        whole[0] = np.empty(offsets[-1], dtype=places.dtype)

        def scatter(number: int) -> None:
            block, self.blocks[number] = self.blocks[number], None  # type: ignore[call-overload]
            shifts = begins[block.first :][: len(block.offsets) - 1] - block.offsets[:-1]
            where = np.arange(len(block.move)) + shifts.repeat(np.diff(block.offsets))
            move, *others = block.by_path
            for array, own in zip(whole, (places[first_moves[number] :].take(move), *others)):
                _rows(array)[where] = _rows(own.astype(array.dtype, copy=False))

        side_by_side(scatter, range(len(self.blocks)))
        self._claim(-size)
        return [
            Branches(
                first,
                offsets[first : last + 1] - offsets[first],
                indptr[first : last + 1] - indptr[first],
                indices[indptr[first] : indptr[last]],
                *(array[offsets[first] : offsets[last]] for array in whole),
            )
            for first, last in itertools.pairwise(ends.tolist())
        ]


def bytes_of(block: Branches) -> int:
    """Return the size of a block's arrays."""
    arrays: tuple[Any, ...] = (block.offsets, block.move_offsets, block.landing, *block.by_path)
    return sum(each.nbytes for each in arrays)


def _rows(array: NDArray[Any]) -> NDArray[Any]:
    """NumPy moves single numbers far faster than rows of one."""
    return array[:, 0] if array.shape[1:] == (1,) else array


def _move_type(count: int) -> type:
    return np.uint16 if count <= 2**16 else np.int32


def _compact(block: Branches) -> Branches:
    """Copy a block into the smallest types that hold it exactly."""
    return Branches(
        block.first,
        block.offsets.copy(),
        block.move_offsets.copy(),
        block.landing,
        block.move.astype(_move_type(len(block.landing))),
        block.weights.copy(),
        block.picks.copy(),
        _narrowed(block.amounts, np.int8, np.float32),
        _narrowed(block.cut, np.int8),
    )


def _narrowed(array: NDArray[Any], *kinds: type) -> NDArray[Any]:
    for kind in kinds:
        with np.errstate(all="ignore"):
            narrow: NDArray[Any] = array.astype(kind)
        if np.array_equal(narrow.astype(array.dtype).view(np.int64), array.view(np.int64)):
            return narrow
    return array.copy()
