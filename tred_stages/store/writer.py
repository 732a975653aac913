"""Write a store: tables that grow by rows, under a temporary name until whole."""

from __future__ import annotations

import json
import shutil
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Self

import numpy as np
import zarr
from numpy.typing import NDArray
from zarr.codecs import BloscCodec

from tred_stages.errors import InputError
from tred_stages.files.writing import temporary_name
from tred_stages.store.format import FORMAT, VERSION, attribute_checksum, chunk_file, file_checksum

# Before compression. One file per chunk is then a few MiB, which suits cluster file systems.
CHUNK_BYTES = 2**25


class StoreWriter:
    """A store in the making. Nothing appears at `path` unless `finish` is called."""

    def __init__(self, path: Path) -> None:
        path.parent.mkdir(parents=True, exist_ok=True)
        self.path, self._temporary = path, temporary_name(path)
        self._root = zarr.open_group(self._temporary, mode="w-", zarr_format=3)
        self._tables: dict[str, _Table] = {}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        shutil.rmtree(self._temporary, ignore_errors=True)

    def append(self, name: str, rows: NDArray[Any], **attributes: Any) -> None:
        """Add rows to the array `name`. The first call fixes its type and its attributes."""
        if name not in self._tables:
            self._tables[name] = _Table(self._root, name, rows, attributes)
        self._tables[name].append(rows)

    def close_arrays(self) -> int:
        """Write what is still buffered, and return the store's size in bytes."""
        for table in self._tables.values():
            table.flush()
        return sum(file.stat().st_size for file in self._files())

    def finish(self, attributes: Mapping[str, Any]) -> None:
        """Record attributes and checksums, and give the store its name."""
        self.close_arrays()
        files = {f.relative_to(self._temporary).as_posix(): file_checksum(f) for f in self._files()}
        expected = {name for table in self._tables.values() for name in table.files}
        if lost := sorted(expected - files.keys()):
            raise InputError(f"{self.path}: {lost[0]} was removed while the store was written")
        del files["zarr.json"]
        record = {"format": FORMAT, "format_version": VERSION, **attributes, "files": files}
        record = json.loads(json.dumps(record))
        self._root.attrs.put(record | {"checksum": attribute_checksum(record)})
        try:
            self._temporary.rename(self.path)
        except OSError:
            # Another run that shares the cache was quicker. Its store has the same content.
            if not (self.path / "zarr.json").exists():
                raise

    def _files(self) -> list[Path]:
        return sorted(path for path in self._temporary.rglob("*") if path.is_file())


class _Table:
    """One array, written a whole chunk at a time."""

    def __init__(
        self, root: zarr.Group, name: str, like: NDArray[Any], attributes: dict[str, Any]
    ) -> None:
        self._root, self._name, self._attributes = root, name, attributes
        row_bytes = max(1, like.itemsize * int(np.prod(like.shape[1:])))
        self._buffer = np.empty((max(1, CHUNK_BYTES // row_bytes), *like.shape[1:]), like.dtype)
        self._filled = 0
        self._array: zarr.Array[Any] | None = None
        self.files = [f"{name}/zarr.json"]

    def append(self, rows: NDArray[Any]) -> None:
        while len(rows):
            taken = rows[: len(self._buffer) - self._filled]
            self._buffer[self._filled : self._filled + len(taken)] = taken
            self._filled += len(taken)
            rows = rows[len(taken) :]
            if self._filled == len(self._buffer):
                self.flush()

    def flush(self) -> None:
        row_shape = self._buffer.shape[1:]
        if self._array is None:
            self._array = self._root.create_array(
                self._name,
                shape=(0, *row_shape),
                chunks=tuple(max(1, size) for size in (self._filled, *row_shape)),
                dtype=self._buffer.dtype,
                compressors=BloscCodec(cname="lz4", clevel=5, shuffle="shuffle"),
                attributes=self._attributes,
                config={"write_empty_chunks": True},
            )
        if self._filled:
            self._array.append(self._buffer[: self._filled])
            if self._buffer.size:
                last = self._array.cdata_shape[0] - 1
                self.files.append(f"{self._name}/{chunk_file(last, self._array.ndim)}")
            self._filled = 0
