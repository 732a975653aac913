"""Run the stages through their stores in one new process, whose peak memory is then theirs."""

from __future__ import annotations

import sys
import tempfile
from pathlib import Path
from typing import Any

from tred_stages.errors import InputError
from tred_stages.store.job import STAGES, UPSTREAM
from tred_stages.store.reader import Store
from tred_stages.studies.processes import run_module
from tred_stages.workflow.execute import execute, standalone_job


def run_stages(config: Path, segments: Path, response: Path) -> dict[str, Any]:
    """The `stages` and `ledger` of one shard. The store `response` is made if it is absent."""
    if not response.exists():
        execute(*standalone_job("response", response, [config]))
    with tempfile.TemporaryDirectory(dir=response.parent) as folder:
        run_module(__name__, [config, segments, response, folder])
        return dict(Store(Path(folder, "readout.zarr"), "readout").attributes)


def _main(config: Path, segments: Path, response: Path, folder: Path) -> None:
    stores = {stage: folder / f"{stage}.zarr" for stage in STAGES} | {"response": response}
    for stage in STAGES[1:]:
        upstream = [stores[name] for name in UPSTREAM[stage]]
        execute(*standalone_job(stage, stores[stage], [config, {"shards": 1}], upstream, segments))


if __name__ == "__main__":
    try:
        _main(*map(Path, sys.argv[1:]))
    except InputError as error:
        print(error, file=sys.stderr)
        sys.exit(2)
