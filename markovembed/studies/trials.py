"""The two ways in which a study repeats an estimator: on a path set up once, or by whole calls."""

import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from markovembed.exact.results import Solution
from markovembed.exact.solve import solve_point
from markovembed.exact.truncation import Budget
from markovembed.modeling.model import as_model, with_measures
from markovembed.simulation.controls.exact import exact_figures
from markovembed.simulation.controls.scheme import Scheme
from markovembed.simulation.estimates import Estimate
from markovembed.simulation.length import Length
from markovembed.simulation.runs import advance_all
from markovembed.simulation.simulate import simulate_design
from markovembed.simulation.versus import Design, compare
from markovembed.support.notices import Kind, of_kind
from markovembed.support.seeds import derive_seed

INDEPENDENT, RARE = "independent", "rare"

Run = tuple[Estimate, bool, float]  # the estimate, whether it was too short, and processor time


@dataclass(frozen=True)
class Question:
    """What is estimated: a measure of one design, or its difference between two."""

    designs: Sequence[Design]
    measure: str
    length: Length
    confidence: float
    at: float | None = None
    until: str | None = None

    @property
    def is_timed(self) -> bool:
        """Whether the runs are from the start, and not for the long run."""
        return (self.at, self.until) != (None, None)

    def describe(self) -> str:
        """Return what is estimated, in words."""
        labels = " less ".join(design.label for design in reversed(self.designs))
        until = f" ({self.until})" if self.until else ""
        time = "" if self.at is None else f" at time {self.at}"
        return f"{self.measure}{until}{time}{labels and ', '}{labels}"

    def exact(self, schemes: Mapping[str, Scheme], max_states: int) -> dict[str, Any] | None:
        """Return the value, its relative error, and the variance constants of some schemes."""
        _, model, parameters = self.designs[0]
        if schemes:
            figures = exact_figures(model, parameters, schemes, max_states)
            constants = {name: own[self.measure] for name, own in figures.constants.items()}
            value = figures.values[self.measure]
            return {"value": value, "error": figures.error, "constants": constants}
        found = [self._solve(design, Budget(max_states)) for design in self.designs]
        if any(of_kind(each.warnings, Kind.TRUNCATED, Kind.INACCURATE) for each in found):
            return None
        first, *other = (each[self.measure] for each in found)
        value = other[0].value - first.value if other else first.value
        error = sum(each.truncation_error or 1e-12 * abs(each.value) for each in (first, *other))
        return {"value": value, "error": error / abs(value) if value else 0.0, "constants": {}}

    def _solve(self, design: Design, budget: Budget) -> Solution:
        timed = as_model(design.model).asked_about(self.at, None, None, self.until)
        model, names = with_measures(timed, [self.measure])
        return solve_point(model.at(design.parameters), measures=names, budget=budget)


@dataclass(frozen=True)
class OnScheme:
    """Runs by steps with one choice of controls. Each is charged for the pilot that made it."""

    question: Question
    scheme: Scheme
    batches: int
    choose: Callable[[], Scheme]

    def runs(self, seeds: Sequence[int]) -> Iterator[Run]:
        question, first = self.question, self.scheme.path()
        pieces = self.scheme.pieces(question.length.measured, 1, self.batches)
        first.fork(0).advance(np.ones(1, dtype=np.int64))  # compiling is not part of the cost
        start = time.thread_time()
        if self.scheme.choice:
            self.choose()
        pilot = time.thread_time() - start
        for seed in seeds:
            start = time.thread_time()
            batches = advance_all([first.fork(seed)], question.length, pieces, None)
            found = first.assess(batches, question.length, question.confidence, self.batches)
            seconds = pilot + time.thread_time() - start
            yield (
                found.estimates[question.measure],
                bool(found.too_short([question.measure])),
                seconds,
            )


@dataclass(frozen=True)
class ByCalls:
    """Runs as `simulate` makes them, each with its own pilot."""

    question: Question
    estimator: str
    options: Mapping[str, Any]

    def runs(self, seeds: Sequence[int]) -> Iterator[Run]:
        return map(self._run, seeds)

    def _run(self, seed: int) -> Run:
        start, question, results = time.thread_time(), self.question, {}
        for number, design in enumerate(question.designs):
            own = derive_seed(seed, number) if number and self.estimator == INDEPENDENT else seed
            results[design.label] = self._simulate(design, own)
        found = next(iter(results.values()))
        if len(results) > 1:
            found = compare(results, question.confidence)[0]
        estimate = found[question.measure]
        short = of_kind(found.warnings, Kind.SHORT_RUN, Kind.RARE_EVENT)
        return getattr(estimate, "difference", estimate), bool(short), time.thread_time() - start

    def _simulate(self, design: Design, seed: int) -> Any:
        question, length, given = self.question, self.question.length, dict(self.options)
        is_rare, is_timed = self.estimator == RARE, question.is_timed
        common = dict[str, Any](seed=seed, replications=1, confidence=question.confidence)
        common.update(executor=None, warmup=length.warmup or (None if is_rare or is_timed else 0))
        if is_rare or not is_timed:
            given[length.unit] = length.measured
        if self.estimator not in ("standard", INDEPENDENT):
            given["estimator"] = self.estimator
        when = (question.at, None, None, question.until)
        return simulate_design(*design[1:], [question.measure], when, common, given)
