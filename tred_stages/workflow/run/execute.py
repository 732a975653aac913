"""Run a job in this process: one of a plan, or that of a stage that is run by hand."""

import gc
import os
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cache
from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import Any

from tred_stages.errors import InputError
from tred_stages.files.digests import FileDigests
from tred_stages.files.reading import plain_stem, require_file
from tred_stages.resolve import Setup, resolve
from tred_stages.settings import Settings
from tred_stages.settings.load import Source, load_settings
from tred_stages.settings.schema import refuse_changes
from tred_stages.store.job import Job, Progress
from tred_stages.store.keys import Keys, stage_key
from tred_stages.store.reader import Store
from tred_stages.store.stages import STORE_STAGES, read_by

# Defaults, today and in the first release. A config that spells out one suits stores of the other.
_DEFAULTS = {("response", "pad"): (None, 0.8), ("rasterize", "method"): ("modal", "separable")}


def execute(
    job: Job,
    setup: Setup,
    progress: Progress = lambda fraction: None,
    in_memory: Sequence[Job] = (),
) -> None:
    """Run a job. Only now is its stage imported, and with it torch.

    `in_memory` are earlier jobs, in their order, to run as a part of it and without their stores.
    """
    script = _stage_module(job.stage)
    if job.stage in STORE_STAGES:
        _stage_module("driver").run(job, setup, progress, in_memory)
    else:
        script.run(job, setup, progress)


def let_threads_sleep() -> None:
    """Make torch's idle threads sleep, as spinning ones starve a busy machine.

    Call it before torch is imported.
    """
    os.environ.setdefault("OMP_WAIT_POLICY", "PASSIVE")


@cache
def _stage_module(stage: str) -> ModuleType:
    """Import a stage's script, without the garbage collector's slow passes over torch's objects."""
    gc.disable()
    try:
        return import_module(f"tred_stages.stages.{stage}")
    finally:
        gc.freeze()
        gc.enable()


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
    upstream = [Store(p, name).attributes for p, name in zip(stores, read_by(stage), strict=False)]
    # The charge knows the response's grid, and the response's own store knows the rest of it.
    later = {"response": upstream[1]["settings"]["response"]} if upstream[1:] else {}
    settings = load_settings(*(p["settings"] | later for p in upstream[:1]), *sources)
    kept = {name: value for parent in upstream for name, value in _other_defaults(parent, settings)}
    setup = resolve(load_settings(settings, kept) if kept else settings)
    said = (f"{name} stays as the stores were made: {v or 'empty'}" for name, v in kept.items())
    setup = replace(setup, notices=(*setup.notices, *said))
    if upstream and setup.kind == "wires":
        setup = _at_stored_tick(setup, upstream[0])
    for store, parent in zip(stores, upstream, strict=True):
        refuse_changes(parent["settings"], setup.settings, parent["stages"], str(store))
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
    of_input: dict[str, Any] = {"source": source, "stem": stem, "shard": shard, "shards": shards}
    return Job(stage=stage, key=key, output=output, stores=tuple(stores), **of_input), setup


def _at_stored_tick(setup: Setup, store: dict[str, Any]) -> Setup:
    """The setup at the tick of a store of wires, if neither sets one.

    Earlier releases chose a shorter tick than we do: that of the response's file.
    """
    tick, *others = {group["grid"]["tick"] for group in store["groups"]}
    given = setup.settings.response.tick or store["settings"].get("response", {}).get("tick")
    if given or others or tick == setup.groups[0].grid.tick:
        return setup
    stored = resolve(load_settings(setup.settings, {"response.tick": tick}))
    notice = f"response.tick stays as the stores were made: {tick:g}"
    return replace(stored, settings=setup.settings, notices=(*setup.notices, notice))


def _other_defaults(store: dict[str, Any], settings: Settings) -> Iterator[tuple[str, Any]]:
    """The settings of a store that differ from `settings` only by a release's change of default."""
    for (stage, name), both in _DEFAULTS.items():
        if stage in store["stages"]:
            made, given = store["settings"][stage][name], getattr(getattr(settings, stage), name)
            if (made, given) in (both, both[::-1]):
                yield f"{stage}.{name}", made
