"""The `markovembed` command."""

import atexit
import errno
import gc
import importlib
import io
import os
import sys
from typing import Any

import click

from markovembed.cli.output import reporting, worded
from markovembed.errors import MarkovEmbedError
from markovembed.support.checks import unknown_name

# Each is the `command` of the module of that name, which imports the library only when it runs.
COMMANDS = (
    "models",
    "solve",
    "sweep",
    "simulate",
    "verify",
    "tune",
    "analyze",
    "fit",
    "optimize",
    "study",
    "export",
    "gui",
)


class _BadInput(click.ClickException):
    exit_code = 2


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command:
        if cmd_name not in COMMANDS:
            raise _BadInput(unknown_name("command", cmd_name, COMMANDS))
        return importlib.import_module(f"markovembed.cli.{cmd_name}").command

    def main(self, *arguments: Any, **options: Any) -> Any:
        # Loading SciPy and Numba makes a million lasting objects. Python would search them for
        # garbage again and again, and once more as it exits: a fifth of a short command's time.
        gc.set_threshold(100_000)
        atexit.register(gc.freeze)
        if isinstance(sys.stdout, io.TextIOWrapper):  # a name may lie outside its encoding
            sys.stdout.reconfigure(errors="backslashreplace")
        try:
            return super().main(*arguments, **options)
        except OSError as error:
            if error.errno not in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EIO):
                raise
            # Python would otherwise try the unwritten output again as it exits.
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            click.echo(f"Error: Cannot write the output: {error.strerror}.", err=True)
            sys.exit(2)

    def invoke(self, ctx: click.Context) -> Any:
        try:
            with reporting():
                return super().invoke(ctx)
        except MarkovEmbedError as error:
            raise _BadInput(worded(str(error))) from error
        except MemoryError as error:
            raise _BadInput("The job needs more memory than this machine has.") from error
        except KeyboardInterrupt:
            click.echo("Interrupted.", err=True)
            ctx.exit(130)


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="markovembed")
def main() -> None:
    """Exact answers, smooth objectives and fast simulation for queues and other Markov models.

    MODEL is a name from `markovembed models`, a Python file (F.py, or F.py:name), a network
    (F.toml) or a matrix file. Exit status: 0 done, 1 a verification failed, 2 bad input.
    """
