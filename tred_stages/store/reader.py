"""Read a store, checking every file against its checksum first.

Zarr alone would read a missing chunk as zeros.
"""

from __future__ import annotations

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import zarr
from numpy.typing import NDArray

from tred_stages.errors import InputError
from tred_stages.store.format import FORMAT, VERSION, attribute_checksum, file_checksum


class DamagedStoreError(InputError):
    """A store's files are not those that were written."""

    def __init__(self, path: Path, cause: str) -> None:
        super().__init__(f"{path}: the store is damaged: {cause}")
        self.path = path


class Store:
    """A finished store."""

    def __init__(self, path: Path, stage: str | None = None) -> None:
        """Open the store at `path`; with `stage`, insist that this stage wrote it."""
        self.path = path
        self.attributes = _root_attributes(path)
        if stage is not None and self.attributes["stage"] != stage:
            raise InputError(
                f"{path}: written by the {self.attributes['stage']} stage, not by {stage}"
            )
        self._arrays: dict[str, zarr.Array[Any]] = {}
        self._last_chunk: dict[str, tuple[int, NDArray[Any]]] = {}

    def __contains__(self, name: str) -> bool:
        return f"{name}/zarr.json" in self.attributes["files"]

    def rows(self, name: str) -> int:
        """The length of an array; 0 for one that never got a row."""
        return int(self._array(name).shape[0]) if name in self else 0

    def array_attributes(self, name: str) -> dict[str, Any]:
        """The attributes of an array."""
        return dict(self._array(name).attrs)

    def read(self, name: str, start: int = 0, stop: int | None = None) -> NDArray[Any]:
        """Rows of an array. Reading in order decodes each chunk once."""
        array = self._array(name)
        stop = array.shape[0] if stop is None else min(stop, array.shape[0])
        if stop <= start or 0 in array.shape:
            return np.zeros((max(0, stop - start), *array.shape[1:]), array.dtype)
        size = array.chunks[0]
        parts = [
            self._chunk(name, number)[max(0, start - number * size) : stop - number * size]
            for number in range(start // size, -(-stop // size))
        ]
        return parts[0] if len(parts) == 1 else np.concatenate(parts)

    def chunks(self, name: str) -> Iterator[tuple[int, int]]:
        """The first and the end row of each chunk of an array."""
        if rows := self.rows(name):
            size = self._array(name).chunks[0]
            yield from ((start, min(start + size, rows)) for start in range(0, rows, size))

    def verify(self) -> None:
        """Check every file."""
        for name in self.attributes["files"]:
            self._check(name)

    def _array(self, name: str) -> zarr.Array[Any]:
        if name not in self._arrays:
            self._check(f"{name}/zarr.json")
            self._arrays[name] = zarr.open_array(self.path / name, mode="r", zarr_format=3)
        return self._arrays[name]

    def _chunk(self, name: str, number: int) -> NDArray[Any]:
        if self._last_chunk.get(name, (None,))[0] != number:
            array = self._array(name)
            self._check(f"{name}/c/{number}" + "/0" * (array.ndim - 1))
            self._last_chunk[name] = number, np.asarray(array.blocks[number])
        return self._last_chunk[name][1]

    def _check(self, name: str) -> None:
        try:
            found = file_checksum(self.path / name)
        except FileNotFoundError:
            raise DamagedStoreError(self.path, f"{name} is missing") from None
        if found != self.attributes["files"].get(name):
            raise DamagedStoreError(self.path, f"{name} has changed")


def _root_attributes(path: Path) -> dict[str, Any]:
    if not path.is_dir():
        raise InputError(f"{path}: no such store")
    try:
        attributes: dict[str, Any] = json.loads((path / "zarr.json").read_bytes())["attributes"]
    except (FileNotFoundError, ValueError, KeyError, TypeError):
        raise DamagedStoreError(path, "zarr.json is missing or unreadable") from None
    if attributes.get("format") != FORMAT:
        raise InputError(f"{path}: not a tred-stages store")
    if attributes.get("format_version", 0) > VERSION:
        raise InputError(
            f"{path}: store format {attributes['format_version']} is newer than this program's "
            f"({VERSION}); upgrade tred-stages"
        )
    if attributes.get("checksum") != attribute_checksum(attributes):
        raise DamagedStoreError(path, "zarr.json has changed")
    return attributes
