"""Arguments and options that several commands share."""

import functools
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from markovembed.cli.output import Output, pass_output
from markovembed.errors import ParameterError
from markovembed.support.commands import flag_of
from markovembed.support.grids import combinations, grid_values, is_grid
from markovembed.support.numerals import read_count, read_number

if TYPE_CHECKING:
    from concurrent.futures import Executor

    from markovembed.modeling.model import Model


class Numeral(click.ParamType):
    """A number, read as everywhere else: 1e6, 1_000_000, 1/4 or 25%."""

    def __init__(self, name: str, read: Callable[[str, Any], float]) -> None:
        self.name, self._read = name, read

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        return self._read(param.opts[0] if param else self.name, value)


# The library knows each option's range, and says so when it is broken.
COUNT = Numeral("count", functools.partial(read_count, least=-(10**20), most=10**20))
NUMBER = Numeral("number", read_number)

seed_option = click.option("--seed", type=COUNT, metavar="S", help="Seed; random if not given.")
horizon_option = click.option(
    "--horizon", type=COUNT, metavar="N", help="Average over the first N steps, not the long run."
)
steps_option = click.option("--steps", type=COUNT, metavar="N", help="Steps of each simulated run.")
replications_option = click.option(
    "--replications", type=COUNT, metavar="R", help="Independent runs."
)
measure_option = click.option(
    "--measure", "measures", multiple=True, metavar="M", help="Show only this."
)
max_states_option = click.option(
    "--max-states", type=COUNT, metavar="N", help="Refuse a larger chain."
)
versus_option = click.option(
    "--versus", multiple=True, metavar="NAME=VALUE", help="Another design, or another MODEL."
)
store_option = click.option(
    "--store", metavar="F.jsonl", help="Keep finished work here, and resume."
)
scheduler_option = click.option(
    "--scheduler", metavar="ADDRESS", help="Run on the Dask cluster at this address."
)


def _together(*decorators: Callable[..., Any]) -> Callable[..., Any]:
    return lambda command: functools.reduce(lambda f, add: add(f), reversed(decorators), command)


def _keep_for_output(context: click.Context, parameter: click.Parameter, value: Any) -> None:
    output = context.ensure_object(Output)
    setattr(output, str(parameter.name), value)
    output.check()


_output_option = functools.partial(click.option, expose_value=False, callback=_keep_for_output)
csv_option = _output_option("--csv", "csv_path", metavar="F.csv", help="Save the table.")
plot_option = _output_option("--plot", "plot_path", metavar="F.png", help="Save a plot.")
# The command receives an `Output` as its first argument.
json_option = _together(
    _output_option("--json", "as_json", is_flag=True, help="Print one JSON object."), pass_output
)


def _keep_for_reader(context: click.Context, parameter: click.Parameter, value: Any) -> None:
    if value:
        context.meta.setdefault("file_options", {})[parameter.name] = value


def file_options() -> dict[str, Any]:
    """Return what the command was told about its file, as keywords for a reader."""
    return dict(click.get_current_context().meta.get("file_options", {}))


def take_file_options(*names: str) -> dict[str, Any]:
    """Remove some of the `file_options` and return them, for a file other than MODEL."""
    said = click.get_current_context().meta.get("file_options", {})
    return {name: said.pop(name) for name in names if name in said}


_file_option = functools.partial(click.option, expose_value=False, callback=_keep_for_reader)
table_options = _together(
    _file_option("--encoding", metavar="NAME", help="Of a text file, such as cp1250."),
    _file_option("--separator", metavar="SIGN", help="Between a table's cells: ';', tab, space."),
    _file_option("--decimal", metavar="MARK", help="A table's decimal mark: '.' or ','."),
    _file_option("--sheet", metavar="NAME", help="The sheet of a workbook."),
)
reading_options = _together(
    _file_option("--counts", is_flag=True, help="The matrix holds counts of transitions."),
    table_options,
)
# The command receives `assignments`, and settings that `take_model` removes.
model_arguments = _together(
    click.argument("source", metavar="MODEL"),
    click.argument("assignments", metavar="[NAME=VALUE]...", nargs=-1),
    click.option("--skew", multiple=True, metavar="NAME=S", help="A parameter's skew."),
    click.option("--spread", multiple=True, metavar="NAME=R", help="A parameter's spread."),
    click.option("--stencil", multiple=True, metavar="NAME=N", help="Its stencil's size."),
    click.option("--coefficients", multiple=True, metavar="F.json", help="Those saved by tune."),
    click.option("--property", multiple=True, metavar="TEXT", help="A PRISM model's measure."),
    click.option("--properties", multiple=True, metavar="F.csl", help="A file of those."),
    reading_options,
)
warmup_option = click.option(
    "--warmup", type=NUMBER, metavar="N", help="Steps, customers or time not counted."
)
length_options = _together(
    click.option("--customers", type=COUNT, metavar="N", help="Customers of each event run."),
    click.option("--time", type=NUMBER, metavar="T", help="Length of each event run."),
)


def _start_of(context: click.Context, parameter: click.Parameter, words: Any) -> Any:
    return parse_assignments(words) or None


time_options = _together(
    click.option("--at", metavar="T", help="Values at a time, or at each of FROM:TO:STEP."),
    click.option("--during", type=NUMBER, metavar="T", help="Averages from the start to a time."),
    click.option("--until", metavar="CONDITION", help='The time until, say, "jobs >= 20".'),
    click.option(
        "--start", multiple=True, metavar="NAME=VALUE", callback=_start_of, help="Start from this."
    ),
)
ESTIMATORS = ("standard", "quadratic", "fluid", "draws", "combined")
GRADIENTS = ("ipa", "wd", "lr", "fd")
control_options = _together(
    click.option("--batches", type=COUNT, metavar="B", help="Batches for an estimator."),
    click.option("--norm", type=click.Choice(["1", "2", "inf"]), help="For the quadratic control."),
    click.option(
        "--zero-constraints", is_flag=True, default=None, help="Leave out terms kept at 0."
    ),
    click.option("--degree", type=COUNT, metavar="D", help="Of the polynomial controls."),
    click.option("--truncation", type=COUNT, metavar="N", help="Of the Poisson control."),
)


def parse_assignments(assignments: Iterable[str]) -> dict[str, str]:
    """Split NAME=VALUE words. The values stay text: each parameter reads its own.

    >>> parse_assignments(["C=2.5", "timing=late"])
    {'C': '2.5', 'timing': 'late'}
    """
    values: dict[str, str] = {}
    for assignment in assignments:
        name, equals, value = (part.strip() for part in assignment.rpartition("="))
        if not (name and equals and value):
            raise ParameterError(f"Expected NAME=VALUE, such as C=2.5, but got {assignment!r}.")
        if name in values:
            raise ParameterError(f"{name} is given twice: as {values[name]} and as {value}.")
        values[name] = value
    return values


def split_varied(assignments: Iterable[str]) -> tuple[dict[str, str], dict[str, list[Any]]]:
    """Return the parameters that have one value, and those given as a range or a list."""
    values = parse_assignments(assignments)
    varied = {name: grid_values(name, text) for name, text in values.items() if is_grid(text)}
    return {name: text for name, text in values.items() if name not in varied}, varied


def given(settings: dict[str, Any]) -> dict[str, Any]:
    """Return the options that the user set, so that the library's defaults hold for the rest."""
    return {name: value for name, value in settings.items() if value not in (None, ())}


def refuse_others(case: str, settings: dict[str, Any], allowed: Iterable[str]) -> None:
    """Refuse an option that would otherwise be ignored in silence."""
    for name, value in given(settings).items():
        if name not in allowed and value is not False:
            raise ParameterError(f"{flag_of(name)} does not apply to {case}.")


def open_model(source: str) -> "Model":
    """Load MODEL, as the `file_options` say."""
    from markovembed.files.sources import load_model

    return load_model(source, **file_options())


def take_source(settings: dict[str, Any]) -> "Model":
    """Remove MODEL and its properties from a command's settings, and return the model."""
    model = open_model(settings.pop("source"))
    return model.with_properties(settings.pop("property"), settings.pop("properties"))


def take_coefficients(model: "Model", settings: dict[str, Any]) -> "Model":
    """Remove the coefficient options from a command's settings, and apply them to the model."""
    for path in settings.pop("coefficients"):
        from markovembed.files.coefficients import read_coefficients

        model = model.with_coefficients(read_coefficients(path))
    return model.with_coefficients(
        skew=parse_assignments(settings.pop("skew")),
        spread=parse_assignments(settings.pop("spread")),
        stencil=parse_assignments(settings.pop("stencil")),
    )


def take_model(settings: dict[str, Any]) -> "Model":
    """Remove MODEL and the coefficient options from a command's settings, and return the model."""
    return take_coefficients(take_source(settings), settings)


def take_designs(settings: dict[str, Any]) -> "Model":
    """Do as `take_model` does, and turn the words of --versus into the library's designs."""
    designs: list[Any] = []
    for text in settings["versus"]:
        if "=" in text and not Path(text).is_file():
            designs += changes_in(text)
        else:
            designs.append(take_model(settings | {"source": text}))
    settings["versus"] = designs or None
    return take_model(settings)


def changes_in(text: str) -> list[dict[str, Any]]:
    """Return the designs that one --versus stands for: one for each value of a list or a range.

    >>> changes_in("C=4, p=0.3"), changes_in("C=4,5")
    ([{'C': '4', 'p': '0.3'}], [{'C': '4'}, {'C': '5'}])
    """
    first, *middle, last = (part.strip() for part in text.split("="))
    # Between two signs stand a value and the next name, which may have spaces in it.
    ends = [part.rsplit(",", 1) if "," in part else part.split(None, 1) for part in middle]
    words = [first, *(word for pair in ends for word in [*pair, ""][:2]), last]
    return combinations(*split_varied(map("=".join, zip(words[::2], words[1::2]))))


@contextmanager
def executor_for(scheduler: str | None) -> Iterator["Executor | None"]:
    """Yield the executor that `--scheduler` names, or None for this machine's cores."""
    if scheduler is None:
        yield None
        return
    from markovembed.execution.cluster import dask_executor

    with dask_executor(scheduler) as executor:
        yield executor
