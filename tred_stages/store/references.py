"""Which results refer to the stores of a cache. A store that none refers to may be removed."""

import json
import os
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any

from tred_stages.files.digests import value_digest
from tred_stages.files.writing import write_text

# The folder in a cache that names the output folders that use it, one per file.
_OUTPUTS = "outputs"


def register(cache: Path, output: Path) -> None:
    """Tell a cache that the results in `output` refer to it."""
    name = str(output.resolve())
    if not (path := cache / _OUTPUTS / value_digest(name)).exists():
        write_text(path, name)


def output_folders(cache: Path) -> list[Path]:
    """The output folders that have used a cache, whether or not they are still there."""
    records = sorted((cache / _OUTPUTS).glob("[0-9a-f]" * 20))
    return [Path(os.fsdecode(record.read_bytes())) for record in records]


def store_label(path: Path) -> str:
    """A store's place within its cache."""
    return f"{path.parent.name}/{path.name}"


def referred_stores(cache: Path, output: Path, but: Collection[Path] = ()) -> dict[str, Path]:
    """The labels of the stores that any known result refers to, each with one such result."""
    outputs = {output.resolve(), *output_folders(cache)}
    if cache.name == "cache":  # An output folder may have been moved, with its cache inside.
        outputs.add(cache.resolve().parent)
    return {
        store_label(store): folder
        for place in sorted(outputs)
        for folder, stores in result_references(place)
        if folder not in but
        for store in stores
        # A copied cache still lists the original's folder, which has stores of its own.
        if not store.is_dir() or store.parents[1].resolve() == cache.resolve()
    }


def result_references(output: Path, depth: int = 2) -> Iterator[tuple[Path, list[Path]]]:
    """Each result folder in an output folder, with the stores that its summary names."""
    try:
        folders = [Path(entry) for entry in os.scandir(output) if entry.is_dir()]
    except FileNotFoundError, NotADirectoryError:
        return
    for folder in sorted(folders):
        if (stores := _summary_stores(folder)) is not None:
            yield folder.resolve(), stores
        elif depth > 1 and "=" in folder.name:  # a point of a scan
            yield from result_references(folder, depth - 1)


def _summary_stores(folder: Path) -> list[Path] | None:
    try:
        stores: dict[str, Any] = json.loads((folder / "summary.json").read_bytes())["stores"]
        return [folder.resolve() / name for names in stores.values() for name in names]
    except FileNotFoundError, ValueError, KeyError, TypeError, AttributeError:
        return None
