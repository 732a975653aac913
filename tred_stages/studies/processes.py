"""Measurements that need a process of their own. No torch here."""

from __future__ import annotations

import os
import subprocess
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from tred_stages.errors import InputError, WorkflowError
from tred_stages.files.writing import write_text
from tred_stages.settings import Settings

# The settings that say where files are, and change no result.
PLACES: dict[str, Any] = {"inputs": True, "output": True, "cache": {"dir"}}

_SHOWN_LINES = 12


def run_module(
    module: str, arguments: Sequence[object], variables: Mapping[str, str] | None = None
) -> None:
    """Run `python -m module`, on this machine and with the system's allocator left as it is."""
    inherited = {
        name: value
        for name, value in os.environ.items()
        if not name.startswith("MALLOC_") and name != "SNAKEMAKE_PROFILE"
    }
    done = subprocess.run(
        [sys.executable, "-m", module, *map(str, arguments)],
        env=inherited | dict(variables or {}),
        capture_output=True,
        text=True,
        errors="replace",
        check=False,
    )
    ending = "\n".join(done.stderr.splitlines()[-_SHOWN_LINES:])
    if done.returncode == 2:
        raise InputError(ending.removeprefix("error: "))
    if done.returncode:
        raise WorkflowError(f"{module} failed with status {done.returncode}:\n{ending}")


def settings_file(path: Path, settings: Settings) -> Path:
    """A config file with all of `settings` but the places, so that a run with it starts cold."""
    write_text(path, settings.model_dump_json(exclude=PLACES))
    return path
