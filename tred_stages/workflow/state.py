"""A run's own files in its output folder, and the reports by which its jobs say how they fare."""

import os
import shutil
from contextlib import suppress
from pathlib import Path
from typing import Literal

from tred_stages.errors import InputError, WorkflowError
from tred_stages.settings import Settings

STATE = Path(".workflow")
LOCK = STATE / "lock"
# Jobs share this lock while they write into a result folder.
WRITERS_LOCK = STATE / "writers"
PLAN = STATE / "plan.sqlite"
LATER_PLANS = STATE / "later"
STUDY_SETTINGS = STATE / "study.yaml"
DUE = STATE / "due"
RECEIPTS = STATE / "done"
REPORTS = STATE / "reports"
# What a job that has to compile kernels says of it, for the run to show at once.
COMPILING = REPORTS / "compiling"
RECIPES = STATE / "recipes"
OUTLINES = STATE / "outlines"
SCAN_TABLE = Path("scan.csv")

# Names in the output folder that no input's results may take.
RESERVED = ("cache", "logs", "studies", STATE.name, SCAN_TABLE.name, ".snakemake", ".", "..")
# A job that has `progress` has started and not ended. A `mistake` is the user's to mend.
Kind = Literal["progress", "note", "mistake", "failure"]

_FULL_BYTES = 2**20
_LOG_LINES = 5


def receipt(name: str) -> str:
    """The receipt of the job `name`: the empty file that is its output for Snakemake."""
    return f"{RECEIPTS}/{name}"


def make_old(path: Path) -> None:
    """See that there is a file at `path`, too old to make Snakemake run anything.

    Its flag `ancient` would not do: behind such a file, Snakemake may overlook a job that is due.
    """
    with suppress(FileNotFoundError):
        if path.stat().st_mtime == 1:
            return
        path.unlink()  # Only its owner may set a file's time.
    path.parent.mkdir(parents=True, exist_ok=True)
    path.touch()
    os.utime(path, (1, 1))


def log_file(name: str) -> str:
    """The log of the job `name`, which may be a pattern."""
    return f"logs/{name}.log"


def report(folder: Path, name: str, kind: Kind, text: str) -> None:
    """Leave a report of the job `name`. On a full disk there is none."""
    path = folder / REPORTS / kind / name
    with suppress(OSError):
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text, encoding="utf-8", errors="backslashreplace")


def withdraw(folder: Path, name: str, *kinds: Kind) -> None:
    """Remove reports of the job `name`."""
    for kind in kinds:
        (folder / REPORTS / kind / name).unlink(missing_ok=True)


def reports(folder: Path, kind: Kind) -> dict[str, str]:
    """The reports of one kind, by job."""
    found = {}
    for path in sorted((folder / REPORTS / kind).glob("*/**/*")):
        with suppress(OSError):
            if text := path.read_text(encoding="utf-8", errors="replace"):
                found[str(path.relative_to(folder / REPORTS / kind))] = text
    return found


def failure_cause(settings: Settings) -> Exception | None:
    """Why a run's jobs failed, if they did."""
    folder = settings.output_dir
    for text in reports(folder, "mistake").values():
        return InputError(text)
    for place in (folder, settings.cache_dir):
        if place.exists() and shutil.disk_usage(place).free < _FULL_BYTES:
            return InputError(f"{place}: No space left on device")
    for name, text in reports(folder, "failure").items():
        return WorkflowError(f"{name} failed: {text}\nIts log: {folder / log_file(name)}")
    for name in reports(folder, "progress"):
        return WorkflowError(
            f"{name} was killed, perhaps for lack of memory or time; the same command resumes.\n"
            f"Its log, {folder / log_file(name)}, ends:\n{ending(folder / log_file(name))}"
        )
    return None


def ending(log: Path, lines: int = _LOG_LINES) -> str:
    """The last lines of a log."""
    text = log.read_text(errors="replace") if log.exists() else ""
    return "\n".join(f"  {line}" for line in text.splitlines()[-lines:])
