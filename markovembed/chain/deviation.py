"""What follows from the Poisson equation: biases, variance constants and sensitivities."""

from typing import Any

import numpy as np
from scipy import sparse

from markovembed.chain.accuracy import Ledger
from markovembed.chain.choice import rows_of
from markovembed.chain.inputs import entry_rows
from markovembed.chain.solvers import EPSILON, Equilibrium, Passage, heaviest
from markovembed.chain.structure import SMALL, Structure
from markovembed.errors import AccuracyError

_WORTH_A_WARNING = 1e-7


def finite(bias: np.ndarray) -> np.ndarray:
    """Return the bias, unless it has overflowed."""
    if not np.isfinite(bias).all():
        raise AccuracyError(
            "The bias is above 1e308: some states take longer than that to reach the likely ones."
        )
    return bias


def on_classes(
    equilibrium: Equilibrium,
    structure: Structure,
    values: np.ndarray,
    guess: np.ndarray | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the gain and the bias of each column on the closed classes, and 0 elsewhere."""
    states, class_of, law = structure.recurrent, structure.class_of, equilibrium.law
    average: Any = law[None]
    if structure.closed_count > 1 or len(law) > SMALL:
        average = sparse.csc_array((law, class_of, np.arange(len(law) + 1)))
    # Measured from the likeliest state's reward, a large constant part cancels without error.
    base = values[states[heaviest(law, class_of)]]
    centred = values[states] - base[class_of]
    excess = average @ centred
    centred -= excess[class_of]
    found = finite(equilibrium.bias(centred, rows_of(guess, states)))
    gain, bias = np.zeros(values.shape), np.zeros(values.shape)
    gain[states] = (base + excess)[class_of]
    bias[states] = found - (average @ found)[class_of]
    return gain, bias


def check_differences(
    matrix: sparse.csr_array, law: np.ndarray, bias: np.ndarray, ledger: Ledger
) -> None:
    """Warn if the bias is so large that rounding hides how it changes in one step."""
    # A sample of the law is enough for an order of magnitude.
    if len(law) <= SMALL:
        sample, rows = matrix, entry_rows(matrix)
        flows = law[rows] * matrix.data
    else:
        total = np.cumsum(law)
        states = np.searchsorted(total, np.linspace(0.001, 0.999, min(len(law), 500)) * total[-1])
        sample = matrix[states]
        rows, flows = states[entry_rows(sample)], sample.data
    flows = np.where(rows == sample.indices, 0, flows)
    for h in bias.T:
        steps = flows @ np.abs(h[sample.indices] - h[rows])
        rounding = EPSILON * (flows @ np.abs(h[rows]))
        if rounding > _WORTH_A_WARNING * steps:
            ledger.warn(
                "Parts of the chain are so weakly coupled that the bias is huge. Its differences "
                "between neighbouring states, and derivatives that rest on them, may be off by "
                f"{rounding / max(steps, rounding):.0e} of their size."
            )


def variance_constants(
    matrix: sparse.csr_array, law: np.ndarray, centred: np.ndarray, bias: np.ndarray, ledger: Ledger
) -> np.ndarray:
    """Return the mean square of the martingale's steps: a sum in which nothing cancels."""
    rows, found = entry_rows(matrix), []
    flows = law[rows] * np.maximum(matrix.data, 0)
    roots = np.sqrt(flows)  # taken inside the square, which could overflow
    for reward, h in zip(centred.T, bias.T):
        steps = roots * (reward[rows] + (h[matrix.indices] - h[rows]))
        found.append(steps @ steps)
        noise = EPSILON * roots * h[rows] * (rows != matrix.indices)
        if noise @ noise > _WORTH_A_WARNING * found[-1] > 1e-30 * np.abs(reward).max() ** 2:
            ledger.warn("The bias is so large that rounding limits the variance constant's digits.")
    return np.array(found)


def law_derivative(
    passage: Passage, rest: np.ndarray, law: np.ndarray, change: sparse.csr_array, ledger: Ledger
) -> np.ndarray:
    """Solve y M = law @ change with Σ y = 0, given M on all states but the likeliest."""
    moved = law @ change - law * change.sum(axis=1)
    gained, lost = np.zeros((2, len(law)))
    gained[rest] = finite(passage.left(np.maximum(moved[rest], 0)))
    lost[rest] = finite(passage.left(np.maximum(-moved[rest], 0)))
    derivative = gained - lost
    derivative -= derivative.sum() * law
    error = ledger.summary().error * (gained + lost).sum()
    if error > _WORTH_A_WARNING * np.abs(derivative).sum():
        ledger.warn(
            f"The sensitivity is a difference of far larger terms, and may be off by {error:.0e}."
        )
    return derivative
