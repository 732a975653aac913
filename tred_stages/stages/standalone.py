"""The job of a stage that is run by hand. No torch here."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

from tred_stages.errors import InputError
from tred_stages.formats.text import plain_stem, require_file
from tred_stages.resolve import Setup, resolve
from tred_stages.settings.load import Source, load_settings
from tred_stages.stages.job import UPSTREAM, Job
from tred_stages.stages.keys import Keys, stage_key
from tred_stages.store.digests import FileDigests
from tred_stages.store.reader import Store


def standalone_job(
    stage: str,
    output: Path,
    sources: Sequence[Source],
    stores: Sequence[Path] = (),
    source: Path | None = None,
    shard: int = 0,
) -> tuple[Job, Setup]:
    """A job with the settings of the first store that it reads, overlaid by `sources`."""
    if output.exists():
        raise InputError(f"{output}: already exists; choose a new name, or remove it")
    upstream = [Store(p, name).attributes for p, name in zip(stores, UPSTREAM[stage], strict=True)]
    setup = resolve(load_settings(*(parent["settings"] for parent in upstream[:1]), *sources))
    stem, shards = "", setup.settings.shards or 1
    if upstream:
        stem, shard, shards = (upstream[0][name] for name in ("stem", "shard", "shards"))
    elif source is not None:
        require_file(source)
        stem = plain_stem(source)
    if shard >= shards:
        raise InputError(f"--shard {shard}: there are {shards} shards; give --set shards=N")
    recipe = Keys(setup, FileDigests()).recipe(stage, stem, source, shards)
    key = stage_key(stage, recipe, [parent["key"] for parent in upstream])
    job = Job(
        stage=stage,
        key=key,
        output=output,
        stores=tuple(stores),
        source=source,
        stem=stem,
        shard=shard,
        shards=shards,
    )
    return job, setup
