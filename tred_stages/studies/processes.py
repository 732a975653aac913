"""Measurements that need a process of their own. No torch here."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from tred_stages.errors import InputError, WorkflowError
from tred_stages.files.writing import write_text
from tred_stages.settings import Settings
from tred_stages.store.reader import Store
from tred_stages.store.stages import MAIN_STAGES, read_by
from tred_stages.workflow.run.execute import execute, standalone_job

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
    """Write `settings` as a config file without their paths, so that a run with it starts cold."""
    write_text(path, settings.model_dump_json(exclude=PLACES))
    return path


def run_stages(config: Path, segments: Path, response: Path) -> dict[str, Any]:
    """Run transport to readout on one shard, in a new process, to measure their memory alone.

    Returns the attributes of the readout's store, among them `stages` and `ledger`.
    """
    if not response.exists():
        execute(*standalone_job("response", response, [config]))
    with tempfile.TemporaryDirectory(dir=response.parent) as folder:
        run_module(__name__, [config, segments, response, folder])
        return dict(Store(Path(folder, "readout.zarr"), "readout").attributes)


def _main(config: Path, segments: Path, response: Path, folder: Path) -> None:
    stores = {stage: folder / f"{stage}.zarr" for stage in MAIN_STAGES} | {"response": response}
    for stage in MAIN_STAGES[1:]:
        upstream = [stores[name] for name in read_by(stage)]
        execute(*standalone_job(stage, stores[stage], [config, {"shards": 1}], upstream, segments))


if __name__ == "__main__":
    try:
        _main(*map(Path, sys.argv[1:]))
    except InputError as error:
        print(error, file=sys.stderr)
        sys.exit(2)
