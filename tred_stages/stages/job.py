"""One run of one stage. No torch here."""

from __future__ import annotations

import gc
from collections.abc import Callable
from functools import cache
from importlib import import_module
from pathlib import Path
from types import ModuleType

from pydantic import BaseModel, ConfigDict

from tred_stages.resolve import Setup

STAGES = ("response", "transport", "rasterize", "convolve", "readout")

# The stages whose stores a stage reads.
UPSTREAM = {
    "response": (),
    "transport": (),
    "rasterize": ("transport",),
    "convolve": ("rasterize", "response"),
    "readout": ("convolve",),
    "truth": ("readout", "transport", "response"),
}

Progress = Callable[[float], None]


class Portion(BaseModel):
    """Whole events that are transported together, and the rows between which they lie."""

    events: tuple[int, int]  # the first and the last
    rows: tuple[int, int]  # start and stop


class Job(BaseModel):
    """What a stage is to read and write."""

    model_config = ConfigDict(frozen=True)

    stage: str
    key: str
    output: Path
    stores: tuple[Path, ...] = ()  # that it reads
    source: Path | None = None  # the input file
    source_digest: str = ""  # of its content, for the jobs that write results
    stem: str = ""  # of the input file: part of what fixes the random numbers
    shard: int = 0
    shards: int = 1
    portions: tuple[Portion, ...] | None = None  # of the shard, if the input has been surveyed
    notices: tuple[str, ...] = ()  # the survey's warnings about the input, for its summary


def execute(job: Job, setup: Setup, progress: Progress = lambda fraction: None) -> None:
    """Run a job. Only now is its stage imported, and with it torch."""
    _stage_module(job.stage).run(job, setup, progress)


@cache
def _stage_module(stage: str) -> ModuleType:
    """Importing torch makes many lasting objects, which the collector need never look at."""
    gc.disable()
    try:
        return import_module(f"tred_stages.stages.{stage}")
    finally:
        gc.freeze()
        gc.enable()


def store_path(folder: Path, stage: str, key: str, shard: int) -> Path:
    """Where the cache keeps a store."""
    return folder / stage / f"{key}-{shard}.zarr"
