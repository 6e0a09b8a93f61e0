"""Simple functions of any model's state, fitted to where a survey saw it go.

A *level* is a part of the state or a sum of parts. A *boundary* function is 1 at an edge, such as
an empty queue, a full buffer or the threshold of a tail, and fades over the distance at which the
edge is felt.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from markovembed.jit.compiler import compiled
from markovembed.modeling.asked import TAIL
from markovembed.simulation.controls.survey import Survey

_FADES_OVER = 8  # scales
_AT_THE_CEILING = 0.005  # the share of time there from which the highest value is a true limit


class _Edge(NamedTuple):
    """It is 1 where `form · state` is at most `place`, and fades beyond over about `scale`."""

    label: str
    form: np.ndarray
    place: float
    scale: float


class Shapes:
    """Maps states to the columns 1, the `levels`, and the `edges`, which come best first."""

    def __init__(self, survey: Survey, levels: int, edges: int, total: bool = False) -> None:
        states, names = survey.states.astype(float), survey.point.layout.names
        spread, unit = states.std(axis=0), np.eye(len(names))
        varied = np.argsort(-spread, kind="stable")[: np.count_nonzero(spread)]
        total = len(varied) > 1 and (total or len(varied) > levels)
        self.parts = varied[: max(levels - total, 0)]
        forms = [*unit[self.parts], *[1.0 * (spread > 0)] * total]
        labels = [*(names[part] for part in self.parts), *["total"] * total]
        tails = list(_tail_edges(survey))
        found = [*tails, *_edges(states, labels, forms)][:edges]
        self.labels = ["1", *labels, *(edge.label for edge in found)]
        self.levels = range(1, 1 + len(forms))
        self.edges = range(self.levels.stop, len(self.labels))
        self.tails = self.edges[: len(tails)]
        rows = [0 * spread, *forms, *(each.form / (_FADES_OVER * each.scale) for each in found)]
        self.forms = np.array(rows)
        self._sparse = sparse.csr_array(self.forms)
        places = [each.place / (_FADES_OVER * each.scale) for each in found]
        self._places = np.array([-1.0, *[0.0] * len(forms), *places])

    def __call__(self, states: np.ndarray) -> np.ndarray:
        forms, values = self._sparse, np.empty((len(states), len(self.labels)))
        states = np.ascontiguousarray(states, dtype=np.int64)
        starts, parts = forms.indptr.astype(np.uint64), forms.indices.astype(np.uint64)
        _fill(states, starts, parts, forms.data, self._places, self.edges.start, values)
        return values

    def overlap(self, first: int, second: int) -> bool:
        """Tell whether two columns read a part of the state in common."""
        return bool((self.forms[first] * self.forms[second]).any())


class Products:
    """A family of functions h: each is the product of some columns of `shapes`."""

    def __init__(self, shapes: Shapes, terms: Sequence[Sequence[int]]) -> None:
        self._shapes, self._terms = shapes, padded(terms)
        self.labels = ["·".join(shapes.labels[k] for k in term if k) for term in terms]

    def __call__(self, states: np.ndarray) -> np.ndarray:
        return products(self._shapes(states), self._terms)


def padded(terms: Sequence[Sequence[int]]) -> np.ndarray:
    """Return terms as rows of one length, filled up with column 0, which is to hold 1."""
    longest = max(map(len, terms), default=1)
    rows = [[*term, *[0] * (longest - len(term))] for term in terms]
    return np.array(rows, dtype=np.uint64).reshape(-1, longest)


@compiled(allocates=True)
def products(values: np.ndarray, terms: np.ndarray) -> np.ndarray:
    """Return, for each row of values, the product of the columns that each term lists."""
    found = np.empty((len(values), len(terms)))
    for row in range(len(values)):
        for term in range(len(terms)):
            found[row, term] = values[row, terms[term, 0]]
        for factor in range(1, terms.shape[1]):
            for term in range(len(terms)):
                found[row, term] *= values[row, terms[term, factor]]
    return found


@compiled
def _fill(
    states: np.ndarray,
    starts: np.ndarray,
    parts: np.ndarray,
    weights: np.ndarray,
    places: np.ndarray,
    first_edge: int,
    values: np.ndarray,
) -> None:
    for column in range(len(places)):
        for row in range(len(states)):
            values[row, column] = -places[column]
        for entry in range(starts[column], starts[column + 1]):
            for row in range(len(states)):
                values[row, column] += weights[entry] * states[row, parts[entry]]
        for row in range(len(states) if column >= first_edge else 0):
            near = 1 - min(max(values[row, column], 0.0), 1.0)
            near *= near
            near *= near
            values[row, column] = near * near  # about exp(-distance / scale)


def _tail_edges(survey: Survey) -> Iterator[_Edge]:
    """Yield edges at the threshold of each tail, along the sum of parts that is most like it."""
    model, states = survey.point.model, survey.states
    for asked in model.asked:
        if asked.kind == TAIL and asked.text in model.measures:
            count = model.countable[asked.of]
            values = count.along(survey.point.layout, model.measures, states, survey.rewards)
            if spread := values.std():
                form = np.linalg.lstsq(states - states.mean(axis=0), values - values.mean())[0]
                form = form.round(2)
                place = asked.argument + count.whole - (values - states @ form).mean().round(2)
                for side, scale in ((-1, spread), (-1, spread / 3), (1, spread / 2)):
                    label = f"{'below' if side > 0 else 'above'}[{asked.text},{scale:.2g}]"
                    yield _Edge(label, side * form, side * place, scale)


def _edges(states: np.ndarray, labels: Sequence[str], forms: Sequence[np.ndarray]) -> list[_Edge]:
    """Return each level's floor, then its ceiling if it has one, then finer ones and its middle."""
    ranked = []
    for label, form in zip(labels, forms):
        values = states @ form
        low, middle, high = np.quantile(values, [0, 0.5, 1], method="lower")
        mean, spread, options = values.mean(), values.std(), len(np.unique(values))
        is_limit = np.mean(values == high) > _AT_THE_CEILING
        own = [
            (0, 1, low, mean - low),
            *[(1, -1, high, min(high - mean, spread))] * int(is_limit),
            (2, 1, low, (mean - low) / 4),
            *[(3, side, middle, spread / 2) for side in (1, -1)],
            *[(4, -1, high, spread / 4)] * int(is_limit),
        ]
        for rank, side, place, scale in own[: max(options - 2, 0)]:
            name = f"{'below' if side > 0 else 'above'}[{label},{place:g},{scale:.2g}]"
            ranked.append((rank, _Edge(name, side * form, side * place, scale)))
    return [edge for _, edge in sorted(ranked, key=lambda each: each[0])]
