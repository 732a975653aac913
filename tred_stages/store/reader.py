"""Read a store, checking every file against its checksum first.

Zarr alone would read a missing chunk as zeros.
"""

from __future__ import annotations

import json
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import zarr
from numpy.typing import NDArray
from zarr.abc.buffer import Buffer
from zarr.buffer import cpu
from zarr.storage import MemoryStore

from tred_stages.errors import InputError
from tred_stages.store.cache import in_cache, set_aside
from tred_stages.store.format import FORMAT, VERSION, attribute_checksum, chunk_file

_ABSENT = (FileNotFoundError, NotADirectoryError, IsADirectoryError)


class DamagedStoreError(InputError):
    """A store is gone, or its files are not those that were written."""

    def __init__(self, path: Path, cause: str) -> None:
        super().__init__(f"{path}: {cause}")
        self.path, self.cause = path, cause


class Store:
    """A finished store."""

    def __init__(self, path: Path, stage: str | None = None, *, tidy: bool = True) -> None:
        """Open the store at `path`; with `stage`, insist that this stage wrote it.

        With `tidy`, a cache's store that proves damaged is set aside, for a run to make again.
        """
        if not path.is_dir():
            raise DamagedStoreError(path, "no such store")
        self.path, self._tidy, self._inode = path, tidy, path.stat().st_ino
        self.attributes = self._root_attributes()
        if stage is not None and self.attributes["stage"] != stage:
            raise InputError(
                f"{path}: written by the {self.attributes['stage']} stage, not by {stage}"
            )
        self._arrays: dict[str, zarr.Array[Any]] = {}
        # Zarr decodes the very bytes that were checked, so a file cannot vanish in between.
        self._checked: dict[str, Buffer] = {}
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
            self._content(name)

    def _array(self, name: str) -> zarr.Array[Any]:
        if name not in self._arrays:
            self._checked[f"{name}/zarr.json"] = self._content(f"{name}/zarr.json")
            memory = MemoryStore(self._checked, read_only=True)
            self._arrays[name] = zarr.open_array(memory, path=name, mode="r", zarr_format=3)
        return self._arrays[name]

    def _chunk(self, name: str, number: int) -> NDArray[Any]:
        if self._last_chunk.get(name, (None,))[0] != number:
            array = self._array(name)
            file = f"{name}/{chunk_file(number, array.ndim)}"
            self._checked[file] = self._content(file)
            self._last_chunk[name] = number, np.asarray(array.blocks[number])
            del self._checked[file]
        return self._last_chunk[name][1]

    def _content(self, name: str) -> Buffer:
        try:
            content = (self.path / name).read_bytes()
        except _ABSENT:
            raise self._damaged(f"{name} is missing") from None
        if zlib.crc32(content) != self.attributes["files"].get(name):
            raise self._damaged(f"{name} has changed")
        return cpu.Buffer.from_bytes(content)

    def _root_attributes(self) -> dict[str, Any]:
        try:
            attributes = dict(json.loads((self.path / "zarr.json").read_bytes())["attributes"])
        except (*_ABSENT, ValueError, KeyError, TypeError):
            raise self._damaged("zarr.json is missing or unreadable") from None
        if attributes.get("format") != FORMAT and not in_cache(self.path):
            raise InputError(f"{self.path}: not a tred-stages store")
        version = attributes.get("format_version")
        if isinstance(version, int) and version > VERSION:
            raise InputError(
                f"{self.path}: store format {version} is newer than this program's "
                f"({VERSION}); upgrade tred-stages"
            )
        if attributes.get("checksum") != attribute_checksum(attributes):
            raise self._damaged("zarr.json has changed")
        return attributes

    def _damaged(self, cause: str) -> DamagedStoreError:
        cause = f"the store is damaged: {cause}"
        if self._tidy and in_cache(self.path) and set_aside(self.path, self._inode):
            cause += "; it is set aside, and `tred-stages run` makes it again"
        return DamagedStoreError(self.path, cause)
