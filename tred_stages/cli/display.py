"""What `run` and `cache` show in the terminal. Users' text is printed as it is."""

import os
import shlex
import sys
import time
from collections import defaultdict
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TimeElapsedColumn

from tred_stages.results.folder import RESULT_FILES, packet_advice, packet_notices
from tred_stages.results.pixels.far_field import ESTIMATE, far_field_notices, worst
from tred_stages.results.summary import loss_notices, read_summary
from tred_stages.workflow.plan.frozen import receipts
from tred_stages.workflow.plan.planner import Plan, Result
from tred_stages.workflow.plan.reasons import reasons
from tred_stages.workflow.plan.scan import Row, columns, value_text
from tred_stages.workflow.run.running import scan_rows
from tred_stages.workflow.state import SCAN_TABLE, reports

_MOST_RESULTS, _MOST_REASONS, _MOST_NOTICES, _MOST_ROWS = 8, 4, 10, 60
_QUIET_S = 60  # between the lines that a log gets about a long stage
_NOTABLE_SHARE = 0.01  # of the charge


def show_notices(notices: Sequence[str]) -> None:
    """Tell the user how their settings were read."""
    for notice in _first(notices, _MOST_NOTICES):
        print(f"note: {notice}")


def show_warnings(warnings: Sequence[str]) -> None:
    """Tell the user what looks wrong in their inputs."""
    sys.stdout.flush()
    console = Console(stderr=True, markup=False, highlight=False, emoji=False, soft_wrap=True)
    for warning in _first(warnings, _MOST_NOTICES, "in the inputs' summary.json"):
        console.print(f"warning: {warning}", style="bold yellow")


def show_dry_run(plan: Plan) -> None:
    """Say which stages would run, and why."""
    show_notices(plan.notices)
    pending = plan.pending()
    why = reasons(plan, pending)
    for stage, names in plan.by_stage(pending).items():
        because = "; ".join(_first(why[stage], _MOST_REASONS))
        how = " in memory" * plan.in_memory.issuperset(names)
        print(f"{stage + ':':<10} {counted(len(names), 'job')} to run{how}: {because}")
    if not pending:
        print("Nothing to run: all results are up to date.")
    show_warnings(plan.warnings)


def progress_bars() -> Progress:
    """Bars on standard error, which appear only in a terminal."""
    console = Console(stderr=True)
    parts = ("{task.description:<10}", BarColumn(), TaskProgressColumn(), TimeElapsedColumn())
    return Progress(*parts, console=console, disable=not console.is_terminal)


@contextmanager
def watching(plan: Plan, pending: Sequence[str]) -> Iterator[Callable[[], None]]:
    """Show a run's progress. Yields a function that the caller calls to update the display.

    A terminal gets one bar for each stage. Other output gets a line as each stage ends.
    """
    folder, stages = plan.settings.output_dir, plan.by_stage(set(pending) - plan.in_memory)
    said = time.monotonic()
    with progress_bars() as bars:
        tasks = {s: bars.add_task(s, total=len(names), start=False) for s, names in stages.items()}

        def watch() -> None:
            nonlocal said
            fractions = _fractions(folder)
            overdue = time.monotonic() - said > _QUIET_S
            for stage, names in list(stages.items()):
                if not (started := [fractions[name] for name in names if name in fractions]):
                    continue
                bars.start_task(tasks[stage])
                bars.update(tasks[stage], completed=sum(started))
                share, jobs = sum(started) / len(names), counted(len(names), "job")
                if share == 1:
                    del stages[stage]
                if bars.disable and (share == 1 or overdue):
                    said = time.monotonic()
                    state = f"{jobs} done" if share == 1 else f"{share:.0%} of {jobs}"
                    print(f"{stage + ':':<10} {state}", flush=True)

        yield watch


def show_results(plan: Plan, ran: Collection[str]) -> None:
    """Print the end of a run: its results or the table of its points, then notices and warnings."""
    folder, results = plan.settings.output_dir, list(plan.collected())
    if rows := scan_rows(plan):
        print()
        _show_points(plan, rows[:_MOST_ROWS])
        print(
            f"\n{counted(len(rows), 'row')}, with their folders: {short_path(folder / SCAN_TABLE)}"
        )
        if len(plan.points) > 1 and all(row["energy"] != "" for row in rows):
            print(f"To draw their shifts: tred-stages report {shlex.quote(short_path(folder))}")
    elif not plan.settings.has_points:
        for result in results[:_MOST_RESULTS]:
            _show_result(plan, result, set(ran))
        if more := len(results[_MOST_RESULTS:]):
            print(f"\nand {more:,} more in {short_path(folder)}")
    show_notices(_result_notices(plan, results))
    show_notices(_flow_notices(plan, results))
    show_warnings(plan.warnings)


def show_table(names: Sequence[str], rows: Sequence[Sequence[Any]]) -> None:
    """Aligned columns: the first to the left, the others to the right, numbers rounded."""
    cells = [[v if isinstance(v, str) else f"{v:,.0f}" for v in row] for row in (names, *rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    for first, *others in cells:
        print(first.ljust(widths[0]), *map(str.rjust, others, widths[1:], strict=True), sep="  ")


def counted(number: int, noun: str) -> str:
    """A number with its noun in the right form, as in "1 job" and "2 jobs"."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def short_path(path: Path) -> str:
    """A path relative to the current folder, if it lies inside that folder."""
    return os.path.relpath(path) if path.is_relative_to(Path.cwd()) else str(path)


def _show_points(plan: Plan, rows: Sequence[Row]) -> None:
    """The table of a scan or of variations, without the folders and without empty columns."""
    names = [name for name in columns(rows) if name not in ("folder", "variation")]
    if plan.settings.variations:
        names.insert(1, "variation")
    if all(row["energy"] == "" for row in rows):
        names.remove("energy")

    def cell(row: Row, name: str) -> Any:
        value = row.get(name, "")
        if name == "energy" and value != "":
            return f"{value:,.2f}"
        return value_text(value) if name in plan.settings.scan else value

    show_table(names, [[cell(row, name) for name in names] for row in rows])


def _show_result(plan: Plan, result: Result, ran: set[str]) -> None:
    summary = read_summary(result.folder)
    fresh = plan.by_stage(ran.intersection(result.names))
    stages = (
        f"{stage} {entry['wall_s']:.1f} s" if stage in fresh else f"{stage} cached"
        for stage, entry in summary["stages"].items()
    )
    item = "region" if "regions" in summary else "hit"
    electrons, size = summary["electrons"], counted(summary["segments"], "segment")
    if summary["track_cm"]:
        size += f", {summary['track_cm'] / 100:,.1f} m of track"
    print(
        f"\n{result.folder.name}: {counted(summary['events'], 'event')}, {size}: "
        f"{counted(summary[f'{item}s'], item)}\n  {', '.join(stages)}"
    )
    if electrons["outside"] > _NOTABLE_SHARE * (
        free := electrons["ionized"] - electrons["recombined"]
    ):
        print(f"  {electrons['outside'] / free:.0%} of the charge is outside the TPCs")
    for path in (result.folder / name for name in RESULT_FILES):
        if path.exists():
            print(f"  {path.stem:<8} {short_path(path)}")


def _flow_notices(plan: Plan, results: Sequence[Result]) -> list[str]:
    """The constants for ndlar_flow: once, or for each point of a scan that changes them."""
    folders = {text: each.folder for each in results for text in packet_advice(each.folder)}
    if len(folders) == 1:
        return [*folders]
    output = plan.settings.output_dir
    return [f"{folder.parent.relative_to(output)}: {text}" for text, folder in folders.items()]


def _result_notices(plan: Plan, results: Sequence[Result]) -> list[str]:
    """The results' notices about lost hits, the far field and packets: once for each input."""
    summaries = [read_summary(result.folder) for result in results]
    scans: dict[Path, list[dict[str, Any]]] = defaultdict(list)
    for result, summary in zip(results, summaries, strict=True):
        scans[result.source].append(summary)
    # The notice of a scan's worst point holds for them all.
    far_notices = {source: far_field_notices(worst(scan)) for source, scan in scans.items()}
    folders: dict[tuple[Path, str], list[Path]] = defaultdict(list)
    for result, summary in zip(results, summaries, strict=True):
        far = far_notices[result.source] if ESTIMATE in summary else []
        for text in (*far, *loss_notices(summary), *packet_notices(result.folder)):
            folders[result.source, text].append(result.folder)
    return [
        f"{first.name}, at {len(others) + 1:,} of {len(plan.points):,} points: {text}"
        if others
        else f"{first.relative_to(plan.settings.output_dir)}: {text}"
        for (_, text), (first, *others) in folders.items()
    ]


def _first(texts: Sequence[str], most: int, where: str = "") -> list[str]:
    more = len(texts) - most
    return [*texts[:most], *([f"and {more:,} more {where}".strip()] if more > 0 else [])]


def _fractions(folder: Path) -> dict[str, float]:
    """The share of its work that each running job has done, by the job's name."""
    found = {}
    for name, text in reports(folder, "progress").items():
        with suppress(ValueError):
            found[name] = min(0.99, float(text))
    return found | dict.fromkeys(receipts(folder), 1.0)
