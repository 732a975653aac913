"""`tred-stages run`: the whole workflow."""

import signal
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Annotated, Any

import typer

from tred_stages.cli.command import Command
from tred_stages.cli.options import Assignments, Config, DetectorName, setting_sources
from tred_stages.workflow import snakefile

_SNAKEMAKE_ARGUMENTS = "tred_stages.snakemake_arguments"
# The paragraph that starts with \b is not wrapped, so its path can be copied.
WHERE_SETTINGS_ARE = (
    "Every setting is listed, with its default and its unit, in docs/settings.md and in the "
    f"following file. You can copy the file, and give it to -c.\n\n"
    f"\b\n{snakefile().parent / 'config' / 'config.yaml'}"
)


class RunCommand(Command):
    """The command `run`, which keeps the arguments after `--` for Snakemake.

    Typer alone would take those arguments for input files.
    """

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        """Split the arguments at `--`."""
        cut = args.index("--") if "--" in args else len(args)
        ctx.meta[_SNAKEMAKE_ARGUMENTS] = args[cut + 1 :]
        return super().parse_args(ctx, args[:cut])


def run(
    context: typer.Context,
    inputs: Annotated[
        list[Path] | None,
        typer.Argument(
            metavar="INPUTS",
            help="Files of segments: edep-sim's HDF5 or ROOT, or CSV. Default: a generated sample.",
        ),
    ] = None,
    output: Annotated[
        Path | None,
        typer.Option(
            "--output", "-o", metavar="DIR", help="The folder for the results. Default: results."
        ),
    ] = None,
    config: Config = None,
    detector: DetectorName = None,
    assignments: Assignments = None,
    cores: Annotated[
        int | None, typer.Option(min=1, metavar="N", help="Cores to use. Default: all.")
    ] = None,
    profiles: Annotated[
        list[str] | None,
        typer.Option(
            "--profile",
            metavar="NAME",
            help="How to run the jobs: workstation, slurm, or a Snakemake profile of your own. "
            "Later profiles overlay earlier ones.",
        ),
    ] = None,
    dry_run: Annotated[
        bool, typer.Option("--dry-run", "-n", help="Say what would run, and why.")
    ] = False,
    verbose: Annotated[
        bool, typer.Option("--verbose", "-v", help="Show Snakemake's output.")
    ] = False,
) -> None:
    """Simulate input files, rerunning only what changed.

    The results of NAME.h5 go to DIR/NAME. Arguments after -- go to Snakemake.
    """
    from tred_stages.workflow.run.warm import warm_process

    more = context.meta[_SNAKEMAKE_ARGUMENTS]
    with _interruptible(), ExitStack() as stack:
        # The first job waits for torch. So a plain local run has it imported from the very start,
        # beside the imports that follow here, and stops that if there proves to be no work.
        if early := not (dry_run or more) and set(profiles or ()) <= {"workstation"}:
            stack.enter_context(warm_process())

        from tred_stages.cli import display
        from tred_stages.files.locks import BusyError
        from tred_stages.settings.load import load_settings
        from tred_stages.workflow.plan.planner import make_plan
        from tred_stages.workflow.run.launch import launch, look
        from tred_stages.workflow.run.profiles import forced_stages, machine_of
        from tred_stages.workflow.run.running import running

        machine, arguments = machine_of(profiles or [], cores, more)
        given = {name: value for name, value in (("inputs", inputs), ("output", output)) if value}
        settings = load_settings(*setting_sources(config, detector, assignments), given)
        forced = forced_stages(arguments)
        if dry_run:
            scratch = Path(stack.enter_context(TemporaryDirectory()))
            display.show_dry_run(make_plan(settings, scratch, forced))
            return
        plan = make_plan(settings, forced=forced)
        display.show_notices(plan.notices)
        try:
            pending = stack.enter_context(running(plan, machine))
        except BusyError:
            if not machine.looks:
                raise
            look(plan, machine, arguments)
            return
        if pending and not (machine.cluster or machine.looks or early):
            stack.enter_context(warm_process())
        if pending or more:
            display.show_warnings(plan.warnings)
            with display.watching(plan, [] if verbose else pending) as watch:
                launch(plan, arguments, verbose or not pending or machine.looks, watch)
    display.show_results(plan, pending)


def job(name: str, threads: int = 1) -> None:
    """Run one job of the plan in the current folder. The workflow's rules call this."""
    from tred_stages.workflow.run.worker import run_job

    run_job(name, threads)


@contextmanager
def _interruptible() -> Iterator[None]:
    """Make `kill` act like Ctrl-C, and heed both even in a run that a script started with `&`."""
    numbers = (signal.SIGINT, signal.SIGTERM)
    earlier = [signal.signal(number, signal.default_int_handler) for number in numbers]
    try:
        yield
    except KeyboardInterrupt:
        print("Interrupted. The same command resumes from the finished shards.", file=sys.stderr)
        raise typer.Exit(128 + signal.SIGINT) from None
    finally:
        for number, handler in zip(numbers, earlier, strict=True):
            signal.signal(number, handler)
