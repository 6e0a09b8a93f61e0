"""`markovembed simulate`."""

from typing import Any

import click

from markovembed.cli import options
from markovembed.cli.output import Output
from markovembed.errors import ParameterError
from markovembed.support.atomic import require_writable, write_text


@click.command("simulate")
@options.model_arguments
@options.steps_option
@options.length_options
@click.option("--precision", metavar="E", help="Run until the half-width is E, or as 1%, relative.")
@options.time_options
@options.seed_option
@options.replications_option
@options.warmup_option
@click.option(
    "--confidence", type=options.NUMBER, help="Level of the intervals; 0.95 if not given."
)
@click.option(
    "--estimator",
    type=click.Choice([*options.ESTIMATORS, "rare"]),
    help="Control variates, or splitting for a rare event.",
)
@click.option("--importance", metavar="FORMULA", help="For rare: what rises towards the event.")
@options.control_options
@click.option("--gradient", type=click.Choice(options.GRADIENTS), help="Estimate derivatives.")
@click.option("--over", multiple=True, metavar="NAME", help="Differentiate only in this one.")
@click.option("--window", type=options.NUMBER, metavar="N", help="How long a change is followed.")
@click.option(
    "--difference", "step", type=options.NUMBER, metavar="H", help="The step of --gradient fd."
)
@options.versus_option
@options.measure_option
@click.option("--distribution", metavar="M", help="Tabulate this measure's whole distribution.")
@click.option("--log", metavar="F.csv", help="Save every event; a folder gets a file a run.")
@click.option("--runs", metavar="F.csv", help="Save each replication's own values.")
@options.plot_option
@options.csv_option
@options.scheduler_option
@options.json_option
def command(output: Output, assignments: tuple[str, ...], **settings: Any) -> None:
    """Estimate measures by simulation, with intervals.

    Any model runs for --steps. A network also runs event by event, for --customers or --time.
    With --precision it runs until that is reached, and a length is the most that it may run.
    """
    from markovembed.simulation.replications import runs_table
    from markovembed.simulation.simulate import simulate

    model = options.take_designs(settings)
    values, runs_path = options.parse_assignments(assignments), settings.pop("runs")
    if runs_path is not None:
        require_writable(runs_path)
    if output.plot_path is not None and not any(
        map(settings.get, ("gradient", "distribution", "at", "versus"))
    ):
        if settings["customers"] is None and settings["time"] is None or settings["precision"]:
            raise ParameterError(
                "--plot draws a gradient, a --distribution, curves --at some times, designs "
                "--versus each other, or a run of --customers or --time."
            )
        settings["path"] = True
    with options.executor_for(settings.pop("scheduler")) as executor:
        result = simulate(model, values, executor=executor, **options.given(settings))
    output.show(result)
    output.save(result)
    if runs_path is not None:
        write_text(runs_path, runs_table(result).to_csv())
        click.echo(f"Saved {runs_path}", err=True)
