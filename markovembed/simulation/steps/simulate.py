"""Simulating a model step by step, and the result of that."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from markovembed.modeling.model import with_measures
from markovembed.modeling.point import Point
from markovembed.simulation.analysis import Assessment
from markovembed.simulation.batches import checked_batches
from markovembed.simulation.choice import Choice
from markovembed.simulation.estimates import Estimate
from markovembed.simulation.length import Length
from markovembed.simulation.reductions import NO_VARIANCE, Reduced, reductions_of
from markovembed.simulation.runs import Outcome, Runs, carry_out
from markovembed.simulation.splitting import Splitting
from markovembed.simulation.steps.histograms import require_room_for
from markovembed.simulation.steps.jumps import JumpPath
from markovembed.simulation.steps.path import StepPath
from markovembed.support.tables import ByMeasure, Table, Tabular

_LONGEST_TITLE = 80


def variance_ratio(standard: float, other: float) -> float:
    """Return a reduction: infinite where only rounding is left, and 1 with nothing to reduce."""
    if other * NO_VARIANCE <= standard:
        return math.inf if standard > 0 else 1.0
    return standard / other


@dataclass(frozen=True)
class Simulation(Reduced, ByMeasure[Estimate], Tabular):
    """Simulated measures. Index it by a measure's name for an `Estimate`.

    `steps` counts those of one replication, after its warm-up. `rate` is the steps per unit of
    time, if that is fixed. `reductions` holds rough factors by which controls cut the
    variance, judged from this run alone. `too_short` names the measures whose intervals cannot be
    trusted. `precision_reached` is None unless a precision was asked for. `choice` says what the
    combined estimator chose, and what it gained at equal time. `runs[name]` holds each
    replication's own value. `splitting` holds the work of the rare estimator.
    """

    measures: Mapping[str, Estimate]
    point: Point = field(compare=False)
    steps: int
    replications: int
    warmup: int
    seed: int
    confidence: float
    warnings: tuple[str, ...]
    rate: float | None
    too_short: tuple[str, ...]
    precision_reached: bool | None
    reductions: Mapping[str, float]
    estimator: str = "standard"
    controls: int = 0
    choice: Choice | None = None
    runs: Mapping[str, tuple[float, ...]] = field(default_factory=dict, compare=False)
    assessed: tuple[Assessment, ...] = field(default=(), compare=False)
    splitting: Splitting | None = None

    @classmethod
    def of(
        cls, point: Point, runs: Runs, outcome: Outcome, names: Sequence[str], **more: Any
    ) -> "Simulation":
        """Report the named measures of some runs."""
        found, estimates = outcome.found, outcome.found.estimates
        factors = reductions_of(found, names)
        if more.get("choice"):
            more["choice"] = more["choice"].after(factors.values())
        return cls(
            measures={name: estimates[name] for name in names},
            point=point,
            steps=outcome.length.measured,
            replications=runs.replications,
            warmup=outcome.length.warmup,
            seed=runs.seed,
            confidence=runs.confidence,
            too_short=found.too_short(names),
            precision_reached=outcome.precision_reached,
            reductions=factors,
            runs=outcome.runs,
            assessed=(found,),
            **more,
        )

    @property
    def model(self) -> str:
        """The model's name."""
        return self.point.model.name

    @property
    def parameters(self) -> Mapping[str, Any]:
        """The value of every parameter."""
        return self.point.values

    @property
    def title(self) -> str:
        """The model, with its parameters if they are few."""
        return title_of(self.point)

    def contents(self) -> dict[str, Any]:
        settings = ["steps", "replications", "warmup", "seed"]
        settings += ["confidence", "rate", "precision_reached"]
        return {
            "model": self.model,
            "parameters": dict(self.parameters),
            **self._estimate_contents(),
            **{key: getattr(self, key) for key in settings if getattr(self, key) is not None},
            "too_short": list(self.too_short),
            "warnings": list(self.warnings),
        }

    def table(self) -> Table:
        length = Length("steps", self.steps, self.warmup)
        notes = [length.describe(self.replications, self.seed, self.confidence)]
        notes += self._estimator_notes()
        if self.rate is not None:
            notes.append(f"Continuous time, with {self.rate:.9g} steps per unit of time.")
        elif self.point.model.continuous:
            notes.append("Continuous time, with one event a step.")
        records = self._estimate_records()
        return Table.from_records(records, title=self.title, notes=notes, digits=self._digits)


def title_of(point: Point) -> str:
    """Name a model, with its parameters if they are few."""
    return str(point) if len(str(point)) <= _LONGEST_TITLE else point.model.name


def simulate_point(
    point: Point,
    runs: Runs,
    measures: Iterable[str] | None = None,
    *,
    batches: int | None = None,
    job_steps: float = 0,
) -> Simulation:
    """Simulate with no controls. `job_steps` is the size of a larger job that this is part of."""
    long_run = runs.length.warmup or runs.replications == 1 or runs.precision
    if long_run:
        point.require_stable()
    model, names = with_measures(point.model, measures)
    point = point if model is point.model else model.at(point.values)
    count = checked_batches(batches)
    has_bound = not point.model.lacks_rate
    start = (StepPath if has_bound else JumpPath)(point, expected_steps=max(job_steps, runs.work))
    require_room_for(point, runs.replications)
    outcome = carry_out(runs, runs.forks(start), names, count)
    warnings = (*outcome.warnings, *(point.warnings if long_run else ()))
    rate = point.rate if has_bound else None
    return Simulation.of(point, runs, outcome, names, warnings=warnings, rate=rate)
