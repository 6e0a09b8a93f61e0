"""What the combined estimator chose, and what it gained."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

MOST_REDUCTION = 1e6  # beyond this a measure is as good as exact, and must not outvote the others


@dataclass(frozen=True)
class Choice:
    """The families of controls that the combined estimator kept, and what they gained.

    `reduction` is the factor by which they cut the variance of a run of the same length, as a
    geometric mean over the measures. `cost` is the run's counted work over that of a plain run,
    with the pilot, the set-up and the fit. `pilot` is the pilot's length, in `unit`s. Drifts are
    worked out at one step in `every`.

    >>> choice = Choice(("quadratic",), ("fluid",), reduction=120.0, cost=3.0, pilot=50_000)
    >>> choice.gain
    40.0
    >>> print(choice.note())  # doctest: +NORMALIZE_WHITESPACE
    A pilot of 50,000 steps kept the quadratic controls, and dropped fluid. They cut the variance
    about 120-fold for 3 times the work, a gain of 40 at equal time.
    """

    kept: tuple[str, ...]
    dropped: tuple[str, ...] = ()
    reduction: float = 1.0
    cost: float = 1.0
    pilot: float = 0
    unit: str = "steps"
    every: int = 1

    @property
    def gain(self) -> float:
        """The reduction at equal time."""
        return self.reduction / self.cost

    def after(self, reductions: Iterable[float]) -> "Choice":
        """Return this choice with the reductions that the run itself showed, if it showed any."""
        seen = np.array(list(reductions), dtype=float)
        return replace(self, reduction=typical(seen)) if self.kept and len(seen) else self

    def note(self) -> str:
        """Return the sentences that go under a table."""
        unit = "units of time" if self.unit == "time" else self.unit
        who = f"A pilot of {self.pilot:,.15g} {unit}" if self.pilot else "With no pilot, the run"
        if not self.kept:
            tried = f" (it tried {_joined(self.dropped)})" if self.dropped and self.pilot else ""
            return f"{who} found no controls that pay for their time{tried}, so the run is plain."
        thinned = f" at one step in {self.every:,}" if self.every > 1 else ""
        dropped = f", and dropped {_joined(self.dropped)}" if self.dropped else ""
        reduction, cost, gain = (
            f"{float(f'{figure:.2g}'):,.15g}" for figure in (self.reduction, self.cost, self.gain)
        )
        about = "at least" if self.reduction >= 0.999 * MOST_REDUCTION else "about"
        return (
            f"{who} kept the {_joined(self.kept)} controls{thinned}{dropped}. They cut the "
            f"variance {about} {reduction}-fold for {cost} times the work, a gain of {gain} at "
            "equal time."
        )

    def to_dict(self) -> dict[str, Any]:
        """Return what `--json` prints under "choice"."""
        lists = {"kept": list(self.kept), "dropped": list(self.dropped)}
        return {**vars(self), **lists, "gain": self.gain}


def typical(reductions: np.ndarray) -> float:
    """Return the geometric mean of some reductions."""
    logs = np.log(np.clip(reductions, 1 / MOST_REDUCTION, MOST_REDUCTION))
    return float(np.exp(logs.mean())) if len(logs) else 1.0


def _joined(names: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))
