"""What `run` shows in the terminal."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TimeElapsedColumn

from tred_stages.errors import InputError
from tred_stages.results.summary import read_summary
from tred_stages.stages.job import STAGES
from tred_stages.workflow.plan import Plan
from tred_stages.workflow.rules import receipt
from tred_stages.workflow.worker import report_file

_MOST_RESULTS_SHOWN = 8


def show_notices(notices: Sequence[str]) -> None:
    """Tell the user how their settings were read."""
    for notice in notices:
        print(f"note: {notice}")


def show_pending(plan: Plan) -> None:
    """Say which jobs would run."""
    stages = _by_stage(plan, plan.pending())
    for stage, names in stages.items():
        print(f"{stage}: {len(names)} to run")
    if not stages:
        print("Nothing to run: all results are up to date.")


def progress_bars() -> Progress:
    """Bars on standard error, which appear only in a terminal."""
    console = Console(stderr=True)
    columns = ("{task.description:<10}", BarColumn(), TaskProgressColumn(), TimeElapsedColumn())
    return Progress(*columns, console=console, disable=not console.is_terminal)


@contextmanager
def watching(plan: Plan, pending: Sequence[str]) -> Iterator[Callable[[], None]]:
    """A function that updates one bar per stage. Outside a terminal it prints a line per step."""
    folder, stages = plan.settings.output_dir, _by_stage(plan, pending)
    said = dict.fromkeys(stages, -1)
    with progress_bars() as bars:
        tasks = {s: bars.add_task(s, total=len(names), start=False) for s, names in stages.items()}

        def watch() -> None:
            for stage, names in stages.items():
                started = [f for name in names if (f := _fraction(folder, name)) is not None]
                if started:
                    bars.start_task(tasks[stage])
                    bars.update(tasks[stage], completed=sum(started))
                    half = int(2 * sum(started) / len(names))
                    if bars.disable and half > max(0, said[stage]):
                        said[stage] = half
                        print(f"{stage}: {sum(started) / len(names):.0%}", flush=True)

        yield watch


def show_results(plan: Plan, ran: Sequence[str]) -> None:
    """The closing summary."""
    fresh = _by_stage(plan, ran)
    folders = [plan.jobs[name].output for name in plan.targets]
    for folder in folders[:_MOST_RESULTS_SHOWN]:
        try:
            summary = read_summary(folder)
        except InputError:  # Snakemake was told to do something else.
            continue
        stages = (
            f"{s} {summary['stages'][s]['wall_s']:.1f} s" if s in fresh else f"{s} cached"
            for s in STAGES
        )
        print(
            f"\n{folder.name}: {summary['events']:,} events, {summary['segments']:,} segments, "
            f"{summary['track_cm'] / 100:,.1f} m of track: {summary['hits']:,} hits\n"
            f"  {', '.join(stages)}\n"
            f"  hits     {short_path(folder / 'hits.h5')}\n"
            f"  summary  {short_path(folder / 'summary.json')}"
        )
    if more := len(folders[_MOST_RESULTS_SHOWN:]):
        print(f"\nand {more} more in {short_path(plan.settings.output_dir)}")


def short_path(path: Path) -> str:
    """Relative to the current folder, if it lies inside it."""
    return os.path.relpath(path) if path.is_relative_to(Path.cwd()) else str(path)


def _by_stage(plan: Plan, names: Sequence[str]) -> dict[str, list[str]]:
    stages: dict[str, list[str]] = {}
    for name in names:
        stages.setdefault(plan.jobs[name].stage, []).append(name)
    return stages


def _fraction(folder: Path, name: str) -> float | None:
    """How far a job is; None if it has not started."""
    if (folder / receipt(name)).exists():
        return 1.0
    try:
        return min(0.99, float((folder / report_file(name, "progress")).read_text()))
    except (OSError, ValueError):
        return None
