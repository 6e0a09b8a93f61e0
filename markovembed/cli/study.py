"""`markovembed study`."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import click

from markovembed.cli import options
from markovembed.cli.optimize import constraint_option, parse_over
from markovembed.cli.output import Output
from markovembed.support.cache import cache_folder


@click.command("study")
@options.model_arguments
@click.option("--estimator", multiple=True, metavar="E", help=f"{', '.join(options.ESTIMATORS)}.")
@options.control_options
@options.versus_option
@click.option("--until", metavar="CONDITION", help="Estimate the time until, or --at a chance.")
@click.option("--at", type=options.NUMBER, metavar="T", help="Estimate a value at this time.")
@click.option("--gradient", multiple=True, metavar="G", help="ipa, wd, lr, fd or all.")
@click.option("--minimize", metavar="M", help="Compare optimisers on this measure.")
@click.option("--maximize", metavar="M", help="The same, for the largest value.")
@constraint_option
@click.option("--method", multiple=True, metavar="M", help="An optimiser to compare.")
@click.option("--starts", type=options.COUNT, metavar="N", help="Runs of each optimiser.")
@click.option("--budget", type=options.COUNT, metavar="STEPS", help="Of each optimiser's run.")
@options.horizon_option
@click.option("--over", multiple=True, metavar="NAME", help="Differentiate or optimise in this.")
@click.option("--measure", metavar="M", help="The measure that is estimated.")
@options.steps_option
@options.length_options
@options.replications_option
@options.warmup_option
@options.seed_option
@options.max_states_option
@options.plot_option
@options.csv_option
@options.store_option
@options.scheduler_option
@options.json_option
def command(output: Output, assignments: tuple[str, ...], **settings: Any) -> None:
    """Compare estimators, gradient methods or optimisers over many runs.

    It compares estimators, unless --gradient or --minimize is given; by --customers or --time, give
    --estimator all. A parameter may have a list of values, as load=0.2,0.4. An interrupted study
    resumes when it is run again.
    """
    from markovembed.studies.study import study

    model = options.take_designs(settings)
    values, vary = options.split_varied(assignments)
    for name in ("estimator", "gradient", "method"):
        settings[name] = tuple(word.strip() for text in settings[name] for word in text.split(","))
    if settings["minimize"] or settings["maximize"]:
        settings["over"] = parse_over(settings["over"])
    scheduler = settings.pop("scheduler")
    chosen = options.given(settings)
    with (
        options.executor_for(scheduler) as executor,
        _resumable(chosen.pop("store", None), model, values, vary, chosen) as store,
    ):
        result = study(model, values, vary=vary, store=store, executor=executor, **chosen)
        output.show(result)
        output.save(result)


@contextmanager
def _resumable(store: str | None, model: Any, *request: Any) -> Iterator[str | None]:
    """Yield the file for finished work: the user's, or one of ours that lasts until the end."""
    folder = cache_folder("studies")
    if store is not None or folder is None or getattr(model.fingerprint(), "doubt", None):
        yield store
        return
    from markovembed.support.fingerprint import digest

    path = folder / f"{digest(model.fingerprint(), request)}.jsonl"
    if path.exists():
        click.echo("Resuming an interrupted study.", err=True)
    try:
        yield str(path)
    except KeyboardInterrupt:
        click.echo("Finished runs are kept. Run the same command to resume.", err=True)
        raise
    path.unlink(missing_ok=True)
