"""List the stores in a cache, and remove those that no result refers to."""

import os
import re
import shutil
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from tred_stages.errors import InputError
from tred_stages.files.locks import locked
from tred_stages.files.writing import intended_name
from tred_stages.store.cache import DAMAGED, STORE_NAME, cache_lock, in_cache, remove_store
from tred_stages.store.reader import DamagedStoreError, Store
from tred_stages.store.references import referred_stores, result_references, store_label

_SET_ASIDE = re.compile(r"([a-z]+)-[0-9a-f]{20}-\d+")

State = Literal["in use", "unused", "unfinished", "damaged"]


@dataclass(frozen=True)
class Entry:
    """A store that a run wrote, or began to write."""

    path: Path
    stage: str
    state: State
    size: int  # bytes


def find_cache(folder: Path) -> Path:
    """The cache of the output folder `folder`, or `folder` itself if it is a cache."""
    used = (s.resolve().parents[1] for _, stores in result_references(folder) for s in stores[:1])
    for cache in (*used, folder / "cache", folder):
        if cache_lock(cache).exists() or any(map(in_cache, cache.glob("*/*.zarr"))):
            return cache
    raise InputError(f"{folder}: neither an output folder with a cache, nor a cache")


def entries(cache: Path, output: Path) -> list[Entry]:
    """The stores in a cache. Other files are not ours to list, or to remove."""
    used = referred_stores(cache, output)
    found = []
    for path in sorted(cache.glob("*/*")):
        stage = path.parent.name
        state: State
        if path.is_symlink() or not path.is_dir():
            continue
        if stage == DAMAGED and (match := _SET_ASIDE.fullmatch(path.name)):
            stage, state = match[1], "damaged"
        elif STORE_NAME.fullmatch(intended_name(path) or ""):
            state = "unfinished"
        elif in_cache(path):
            state = "in use" if store_label(path) in used else "unused"
        else:
            continue
        found.append(Entry(path, stage, state, sum(_files(path).values())))
    return found


def prune(cache: Path, output: Path, dry_run: bool) -> tuple[list[Entry], list[str]]:
    """Remove the stores that no result refers to. Returns them, and the reasons for any left."""
    removed, left = [], []
    with locked(cache_lock(cache), refusal=f"{cache}: a run is using this cache; prune it later"):
        for entry in entries(cache, output):
            if entry.state == "unused" and (objection := _objection(entry)):
                left.append(objection)
            elif entry.state != "in use":
                removed.append(entry)
                if not dry_run:
                    (remove_store if entry.state == "unused" else shutil.rmtree)(entry.path)
    return removed, left


def _objection(entry: Entry) -> str | None:
    """Why an unused store must not be removed, as when it holds someone else's file; or None."""
    try:
        attributes = Store(entry.path, entry.stage, tidy=False).attributes
    except DamagedStoreError as error:
        return f"{error}; `cache verify` sets it aside"
    except InputError as error:
        return str(error)
    foreign = sorted(_files(entry.path).keys() - {"zarr.json", *attributes["files"]})
    return f"{entry.path}: holds {foreign[0]}, which tred-stages did not write" if foreign else None


def _files(folder: Path) -> dict[str, int]:
    """The size of every file below a folder. A run may be removing them."""
    sizes = {}
    for parent, _, names in os.walk(folder):
        for path in (Path(parent, name) for name in names):
            try:
                sizes[path.relative_to(folder).as_posix()] = path.lstat().st_size
            except FileNotFoundError:
                continue
    return sizes
