"""The command `tred-stages`."""

import io
import sys
from typing import Annotated

import typer

from tred_stages.cli import (
    cache,
    calibrate,
    compare,
    generate,
    inspection,
    results,
    run,
    stages,
    study,
)
from tred_stages.cli.command import Command
from tred_stages.errors import InputError, WorkflowError
from tred_stages.version import __version__

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)
app.command(cls=run.RunCommand, epilog=run.WHERE_SETTINGS_ARE)(run.run)
app.command(cls=Command)(generate.generate)
app.command(cls=Command)(inspection.inspect)
app.command(cls=Command)(results.show)
app.command(cls=Command)(results.report)
app.command(cls=Command)(results.waveforms)
app.command(cls=Command)(results.frame)
app.command(cls=Command)(study.study)
app.command(cls=Command)(calibrate.calibrate)
app.command(cls=Command)(compare.compare)
app.add_typer(stages.app)
app.add_typer(cache.app, name="cache")
app.command(hidden=True)(run.job)


def _show_version(asked: bool) -> None:
    if asked:
        print(f"tred-stages {__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version.")
    ] = False,
) -> None:
    """Simulate the readout of a liquid-argon TPC: track segments in, hits out.

    Start with generate, run and show, as docs/tutorial.md does. Each command has its own --help.
    """


def main() -> None:
    """Exit with status 2 for a user's mistake, and 1 for any other failure."""
    if isinstance(sys.stdout, io.TextIOWrapper):  # An ASCII terminal has no µ.
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        app(prog_name="tred-stages")
    except (InputError, WorkflowError) as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
    except OSError as error:
        print(f"error: {error.filename or 'a file'}: {error.strerror or error}", file=sys.stderr)
        sys.exit(2)
