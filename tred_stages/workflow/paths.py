"""Where a run keeps its own files, relative to the output folder."""

from __future__ import annotations

from pathlib import Path

STATE = Path(".workflow")
LOCK = STATE / "lock"
# Jobs share this lock while they write into a result folder.
WRITERS_LOCK = STATE / "writers"
PLAN = STATE / "plan.sqlite"
RECEIPTS = STATE / "done"
REPORTS = STATE / "reports"
RECIPES = STATE / "recipes"
SCAN_TABLE = Path("scan.csv")

# Names in the output folder that no input's results may take.
RESERVED = ("cache", "logs", "studies", STATE.name, SCAN_TABLE.name, ".snakemake", ".", "..")


def receipt(name: str) -> str:
    """The output of the job `name`, which may be a pattern."""
    return f"{RECEIPTS}/{name}"


def log_file(name: str) -> str:
    """The log of the job `name`, which may be a pattern."""
    return f"logs/{name}.log"
