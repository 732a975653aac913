"""Write a store: tables that grow by rows, under a temporary name until whole.

Chunks go straight to Blosc. Zarr's own writer copies each several times, and is slow to import.
"""

from __future__ import annotations

import json
import shutil
import zlib
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path, PurePosixPath
from typing import Any, Self

import numpy as np
from numcodecs import blosc
from numpy.typing import NDArray

from tred_stages.errors import InputError
from tred_stages.files.writing import temporary_name
from tred_stages.store.format import FORMAT, VERSION, attribute_checksum, chunk_file

# Before compression. One file per chunk is then a few MiB, which suits cluster file systems.
CHUNK_BYTES = 2**25
# Codec, level and block size. Zstandard is slower, but makes whole or rounded numbers much smaller.
_QUICK, _TIGHT = ("lz4", 5, 0), ("zstd", 1, 2**19)

blosc.use_threads = False  # Jobs side by side have the cores.


class StoreWriter:
    """A store in the making. Nothing appears at `path` unless `finish` is called.

    With `held`, nothing appears there at all: the files go into that dictionary.
    """

    def __init__(self, path: Path, held: dict[str, bytes] | None = None) -> None:
        self.path, self._temporary, self._held = path, temporary_name(path), held
        self._tables: dict[str, _Table] = {}
        self._checksums: dict[str, int] = {}
        self._size = 0

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        shutil.rmtree(self._temporary, ignore_errors=True)

    def append(
        self, name: str, rows: NDArray[Any], dimensions: Sequence[str] = (), **attributes: Any
    ) -> None:
        """Add rows to the array `name`. The first call fixes its type and its attributes.

        `dimensions` names its leading axes. In one group, axes of one name must be of one length.
        """
        if name not in self._tables:
            stem = name.lstrip("0123456789/").replace("/", "_")
            own = [f"{stem}_{axis}" for axis in range(rows.ndim)]
            names = [*dimensions, *own[len(dimensions) :]]
            self._tables[name] = _Table(self._put, name, rows, names, attributes)
        self._tables[name].append(rows)

    def close_arrays(self) -> int:
        """Write what is still buffered, and return the store's size on disk in bytes."""
        groups = {group for name in self._tables for group in PurePosixPath(name).parents[:-1]}
        for group in sorted(groups):
            self._put(f"{group}/zarr.json", _group({}))
        while self._tables:
            self._tables.popitem()[1].close()
        return self._size

    def finish(self, attributes: Mapping[str, Any]) -> None:
        """Record attributes and checksums, and give the store its name."""
        self.close_arrays()
        files = dict(sorted(self._checksums.items()))
        record = {"format": FORMAT, "format_version": VERSION, **attributes, "files": files}
        record = json.loads(json.dumps(record))
        self._put("zarr.json", _group(record | {"checksum": attribute_checksum(record)}))
        if self._held is not None:
            return
        if lost := [name for name in files if not (self._temporary / name).exists()]:
            raise InputError(f"{self.path}: {lost[0]} was removed while the store was written")
        try:
            self._temporary.rename(self.path)
        except OSError:
            # Another run that shares the cache was quicker. Its store has the same content.
            if not (self.path / "zarr.json").exists():
                raise

    def _put(self, name: str, content: bytes) -> None:
        self._checksums[name] = zlib.crc32(content)
        if self._held is not None:
            self._held[name] = content
        else:
            (self._temporary / name).parent.mkdir(parents=True, exist_ok=True)
            self._size += (self._temporary / name).write_bytes(content)


class _Table:
    """One array, written a whole chunk at a time."""

    def __init__(
        self,
        put: Callable[[str, bytes], None],
        name: str,
        like: NDArray[Any],
        dimensions: list[str],
        attributes: dict[str, Any],
    ) -> None:
        self._put, self._name = put, name
        self._dimensions, self._attributes = dimensions, attributes
        row_bytes = max(1, like.itemsize * int(np.prod(like.shape[1:])))
        shape = max(1, CHUNK_BYTES // row_bytes), *like.shape[1:]
        self._buffer = np.empty(shape, like.dtype.newbyteorder("<"))
        tight = like.dtype.kind in "iu" or attributes.get("step")
        self._codec, self._level, self._block = _TIGHT if tight else _QUICK
        self._filled = self._chunks = 0
        self._parts: list[int] = []

    def append(self, rows: NDArray[Any]) -> None:
        if len(rows):
            self._parts.append(len(rows))
        while len(rows):
            taken = rows[: len(self._buffer) - self._filled]
            self._buffer[self._filled : self._filled + len(taken)] = taken
            self._filled += len(taken)
            rows = rows[len(taken) :]
            if self._filled == len(self._buffer):
                self._flush()

    def close(self) -> None:
        if not self._chunks:
            self._buffer = self._buffer[: self._filled]
        if self._filled:
            self._buffer[self._filled :] = 0  # Zarr's chunks are all of one size.
            self._flush()
        kind, chunk = self._buffer.dtype, [max(1, size) for size in self._buffer.shape]
        packing = {
            "cname": self._codec,
            "clevel": self._level,
            "shuffle": "shuffle",
            "blocksize": self._block,
        }
        metadata = {
            "zarr_format": 3,
            "node_type": "array",
            "shape": [sum(self._parts), *self._buffer.shape[1:]],
            "dimension_names": self._dimensions,
            "data_type": kind.name,
            "fill_value": [0.0, 0.0] if kind.kind == "c" else kind.type(0).item(),
            "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": chunk}},
            "chunk_key_encoding": {"name": "default", "configuration": {"separator": "/"}},
            "codecs": [
                {"name": "bytes", "configuration": {"endian": "little"}},
                {"name": "blosc", "configuration": packing | {"typesize": kind.itemsize}},
            ],
            "attributes": self._attributes | {"parts": self._parts},
        }
        self._put(f"{self._name}/zarr.json", json.dumps(metadata).encode())

    def _flush(self) -> None:
        if self._buffer.size:
            packed = blosc.compress(
                self._buffer, self._codec.encode(), self._level, blosc.SHUFFLE, self._block
            )
            self._put(f"{self._name}/{chunk_file(self._chunks, self._buffer.ndim)}", packed)
        self._chunks, self._filled = self._chunks + 1, 0


def _group(attributes: Mapping[str, Any]) -> bytes:
    metadata = {"zarr_format": 3, "node_type": "group", "attributes": attributes}
    return json.dumps(metadata, indent=2).encode()
