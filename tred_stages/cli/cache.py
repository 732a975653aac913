"""`tred-stages cache`: list, verify and prune the stores."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, get_args

import typer

from tred_stages.cli.command import Command
from tred_stages.cli.options import Assignments, Config, setting_sources
from tred_stages.errors import InputError, WorkflowError

if TYPE_CHECKING:
    from tred_stages.store.pruning import Entry

app = typer.Typer(no_args_is_help=True, help="List, verify and prune the stores in a cache.")

Folder = Annotated[
    Path | None,
    typer.Argument(metavar="FOLDER", help="An output folder, or a cache. Default: results."),
]
Output = Annotated[
    Path | None, typer.Option("--output", "-o", metavar="DIR", help="Another way to give FOLDER.")
]
DryRun = Annotated[bool, typer.Option("--dry-run", "-n", help="Say what is found; change nothing.")]


@app.command("list", cls=Command)
def list_stores(
    folder: Folder = None,
    output: Output = None,
    config: Config = None,
    assignments: Assignments = None,
    each: Annotated[bool, typer.Option("--all", "-a", help="One line for each store.")] = False,
) -> None:
    """Show each stage's stores, their size, and whether they are used."""
    from tred_stages.cli.display import short_path, show_table
    from tred_stages.store.pruning import State, entries
    from tred_stages.store.stages import STORE_STAGES

    cache, results = _locate(folder or output, config, assignments)
    found = entries(cache, results)
    print(f"{short_path(cache)}: {_amount(found)}")
    if each:
        rows = [[str(e.path.relative_to(cache)), e.state, _size([e])] for e in found]
        show_table(["store", "state", "size"], rows)
    elif found:
        states = [state for state in get_args(State) if any(e.state == state for e in found)]
        rows = []
        for stage in dict.fromkeys([*STORE_STAGES, *(entry.stage for entry in found)]):
            if members := [entry for entry in found if entry.stage == stage]:
                sizes = [_size([e for e in members if e.state == state]) for state in states]
                rows.append([stage, f"{len(members):,}", *sizes])
        show_table(["stage", "stores", *states], rows)


@app.command(cls=Command)
def verify(
    folder: Folder = None,
    output: Output = None,
    config: Config = None,
    assignments: Assignments = None,
    dry_run: DryRun = False,
) -> None:
    """Check every store against its checksums.

    A damaged store is set aside, and the next run that needs it makes it again.
    """
    from tred_stages.cli.display import counted, progress_bars
    from tred_stages.store.pruning import entries
    from tred_stages.store.reader import Store

    found = entries(*_locate(folder or output, config, assignments))
    stores = [entry for entry in found if entry.state in ("in use", "unused")]
    faults = []
    with progress_bars() as bars:
        for entry in bars.track(stores, description="verify"):
            try:
                Store(entry.path, tidy=not dry_run).verify()
            except InputError as error:
                faults.append(str(error))
    if faults:
        print(*faults, sep="\n", flush=True)
        raise WorkflowError(f"{len(faults):,} of {counted(len(stores), 'store')} failed the check")
    print(f"{_amount(stores)}: all whole")


@app.command(cls=Command)
def prune(
    folder: Folder = None,
    output: Output = None,
    config: Config = None,
    assignments: Assignments = None,
    dry_run: DryRun = False,
) -> None:
    """Remove the stores that no result refers to.

    The results in every output folder that uses the cache count.
    """
    from tred_stages.cli.display import show_notices
    from tred_stages.store import pruning
    from tred_stages.store.references import output_folders

    cache, results = _locate(folder or output, config, assignments)
    gone = [place for place in output_folders(cache) if not place.exists()]
    show_notices([f"{place} used this cache, and is no longer there" for place in gone])
    removed, left = pruning.prune(cache, results, dry_run)
    for reason in left:
        print(f"left {reason}")
    for entry in removed if dry_run else ():
        print(f"{entry.path.relative_to(cache)}: {entry.state}, {_size([entry])}")
    print(f"{'would remove' if dry_run else 'removed'} {_amount(removed)}")


def _locate(folder: Path | None, config: Config, assignments: Assignments) -> tuple[Path, Path]:
    """The cache and the output folder that the options mean."""
    from tred_stages.settings.load import load_settings
    from tred_stages.store.pruning import find_cache

    given = {"output": folder} if folder else {}
    settings = load_settings(*setting_sources(config, None, assignments), given)
    return find_cache(settings.cache.dir or settings.output_dir), settings.output_dir


def _amount(found: Sequence[Entry]) -> str:
    from tred_stages.cli.display import counted

    return f"{counted(len(found), 'store')}, {_size(found)}"


def _size(found: Sequence[Entry]) -> str:
    from rich.filesize import decimal

    return decimal(sum(entry.size for entry in found))
