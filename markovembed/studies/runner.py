"""One runner for every study: its grid, seed, saved file and jobs."""

import tempfile
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import Executor
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar, Generic, NamedTuple, TypeVar

from markovembed.errors import ParameterError, TooLargeError
from markovembed.execution.store import StudyStore
from markovembed.execution.tasks import run_tasks
from markovembed.modeling.model import as_model
from markovembed.networks.network import Network
from markovembed.support.atomic import PathLike
from markovembed.support.checks import warn_all
from markovembed.support.grids import combinations

MAX_POINTS = 1000

Result = TypeVar("Result")


@dataclass(frozen=True)
class Grid:
    """Where a study runs. `points` hold the varied values, and `designs` the fixed ones too."""

    model: Any
    points: list[dict[str, Any]]
    designs: list[dict[str, Any]]

    @classmethod
    def of(cls, model: Any, parameters: Any, vary: Any, most: int = MAX_POINTS) -> "Grid":
        """Return each distinct combination of the varied values, as the model reads them."""

        def read(design: Mapping[str, Any]) -> Mapping[str, Any]:
            if isinstance(model, Network):  # an arrival rate of 0 is not among its parameters
                return {**design, **model.with_parameters(design).parameters}
            return as_model(model).at(design).values

        if not isinstance(parameters, Mapping | None):
            raise ParameterError(f"Parameters must map names to values, not {parameters!r}.")
        if not isinstance(vary, Mapping | None):
            raise ParameterError(f'vary must map names to values, as {{"C": [1]}}, not {vary!r}.')
        given, names = combinations(parameters, vary), list(vary or ())
        if len(given) > most:
            raise TooLargeError(f"A study takes up to {most:,} combinations of values.")
        varied = (tuple(values[name] for name in names) for values in map(read, given))
        points = [dict(zip(names, values)) for values in dict.fromkeys(varied)]
        return cls(model, points, [{**(parameters or {}), **point} for point in points])


class Stage(NamedTuple):
    """Jobs that can run side by side: the arguments of `function`, by key."""

    label: str
    function: Callable[..., Any]
    jobs: Mapping[str, tuple]
    short_in_turn: bool = False  # as for `run_tasks`


@dataclass
class Experiment(Generic[Result]):
    """What a study repeats.

    A job's key holds all that varies between jobs, and its seed follows from the same things. So a
    saved study can grow to more points, methods or runs. Saved files hold `kind`, the settings and
    the keys, which must therefore stay as they are.
    """

    kind: ClassVar[str]
    grid: Grid

    def identity(self) -> str:
        """Return what tells this model from any other."""
        return self.grid.model.fingerprint()

    def settings(self) -> dict[str, Any]:
        """Return whatever else every job's result depends on."""
        raise NotImplementedError

    def stages(self, done: StudyStore) -> Iterator[Stage]:
        """Yield the work. `done` has the seed, and each stage's results before the next is made."""
        raise NotImplementedError

    def result(self, done: StudyStore) -> Result:
        """Sum up the finished jobs."""
        raise NotImplementedError

    def interrupted(self, done: StudyStore) -> None:
        """Raise a KeyboardInterrupt that carries a result, if part of this study is of any use."""


def run_study(
    experiment: Experiment[Result],
    seed: int | None,
    store: PathLike | None,
    executor: Executor | None,
) -> Result:
    """Run the jobs that `store` lacks, and return the experiment's result."""
    identity, settings = experiment.identity(), experiment.settings()
    doubts = [getattr(part, "doubt", None) for part in (identity, *settings.values())]
    if store is not None and (doubt := next(filter(None, doubts), None)):
        warn_all([f"The study is saved, but cannot be resumed: {doubt}."])
    # Every study has a file, so that a fresh one and a resumed one take the same path.
    with tempfile.TemporaryDirectory() as scratch:
        path = Path(scratch, "study") if store is None else store
        kind = experiment.kind
        done = StudyStore(path, kind=kind, identity=identity, seed=seed, settings=settings)
        try:
            for label, function, jobs, in_turn in experiment.stages(done):
                options: Any = {"label": label, "short_in_turn": in_turn}
                run_tasks(function, jobs, executor=executor, store=done, **options)
        except KeyboardInterrupt:
            experiment.interrupted(done)
            raise
        return experiment.result(done)
