"""`tred-stages run`: the whole workflow."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Annotated, Any

import typer
from typer.core import TyperCommand

from tred_stages.cli.options import Assignments, Config, DetectorName, setting_sources

_SNAKEMAKE_ARGUMENTS = "tred_stages.snakemake_arguments"


class RunCommand(TyperCommand):
    """Keeps what follows `--` for Snakemake; otherwise it would be taken for input files."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        """Split the arguments at `--`."""
        cut = args.index("--") if "--" in args else len(args)
        ctx.meta[_SNAKEMAKE_ARGUMENTS] = args[cut + 1 :]
        return super().parse_args(ctx, args[:cut])


def run(
    context: typer.Context,
    inputs: Annotated[
        list[Path] | None, typer.Argument(help="Files of segments. Default: a generated sample.")
    ] = None,
    output: Annotated[
        Path | None,
        typer.Option("--output", "-o", help="Folder for the results. Default: results."),
    ] = None,
    config: Config = None,
    detector: DetectorName = None,
    assignments: Assignments = None,
    cores: Annotated[int | None, typer.Option(min=1, help="Cores to use. Default: all.")] = None,
    dry_run: Annotated[bool, typer.Option("--dry-run", "-n", help="Say what would run.")] = False,
    verbose: Annotated[
        bool, typer.Option("--verbose", "-v", help="Show Snakemake's output.")
    ] = False,
) -> None:
    """Simulate input files, rerunning only what changed. Arguments after -- go to Snakemake."""
    from tred_stages.cli import display
    from tred_stages.settings import load_settings
    from tred_stages.workflow.launch import exclusive, launch
    from tred_stages.workflow.plan import make_plan
    from tred_stages.workflow.rules import freeze

    given = {name: value for name, value in (("inputs", inputs), ("output", output)) if value}
    plan = make_plan(load_settings(*setting_sources(config, detector, assignments), given))
    display.show_notices(plan.notices)
    if dry_run:
        display.show_pending(plan)
        return
    arguments = context.meta[_SNAKEMAKE_ARGUMENTS]
    with exclusive(plan.settings.output_dir):
        pending = plan.pending()
        if pending or arguments:
            freeze(plan)
            with display.watching(plan, [] if verbose else pending) as watch:
                launch(plan, cores or _available_cores(), arguments, verbose or not pending, watch)
    display.show_results(plan, pending)


def job(name: str, threads: int = 1) -> None:
    """Run one job of the plan in the current folder. The workflow's rules call this."""
    from tred_stages.workflow.worker import run_job

    run_job(name, threads)


def _available_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1
