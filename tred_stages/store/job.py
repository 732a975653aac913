"""One run of one stage. No torch here."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from pydantic import BaseModel, ConfigDict

from tred_stages.resolve.shards import Portion

Progress = Callable[[float], None]


class Job(BaseModel):
    """What a stage is to read and write."""

    model_config = ConfigDict(frozen=True)

    stage: str
    key: str
    output: Path
    stores: tuple[Path, ...] = ()  # that it reads
    source: Path | None = None  # the input file
    stem: str = ""  # of the input file: part of what fixes the random numbers
    shard: int = 0
    shards: int = 1
    forced: bool = False  # it computes though its output is there, and replaces that output
    device: str | None = None  # in place of the setting
    portions: tuple[Portion, ...] | None = None  # of the shard, if the input has been surveyed
    # In a result folder: the files that show it to be done, each with the key that it must hold.
    files: dict[str, str] = {}
    facts: dict[str, Any] = {}  # for the summary: what the plan knows, and no store does


def store_path(folder: Path, stage: str, key: str, shard: int) -> Path:
    """Where the cache keeps a store."""
    return folder / stage / f"{key}-{shard}.zarr"
