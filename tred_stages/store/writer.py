"""Write a store through the zarr library: arrays that grow by rows, named only once whole."""

import json
import math
import shutil
from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from pathlib import Path
from typing import Any, Self

import numpy as np
import zarr
from numpy.typing import NDArray
from zarr.codecs import BloscCodec
from zarr.storage import MemoryStore

from tred_stages.errors import InputError
from tred_stages.files.writing import temporary_name
from tred_stages.store.cache import making_room
from tred_stages.store.checksums import ROOT_FILE, RecordedFiles
from tred_stages.store.format import FORMAT, VERSION, attribute_checksum

# Before compression. One file per chunk is then a few MiB, which suits cluster file systems.
CHUNK_BYTES = 2**25
# Blosc's settings. Zstandard is slower, but makes whole or rounded numbers much smaller.
_QUICK: dict[str, Any] = {"cname": "lz4", "clevel": 5, "blocksize": 0}
_TIGHT: dict[str, Any] = {"cname": "zstd", "clevel": 1, "blocksize": 2**19}


class StoreWriter:
    """A store in the making. Nothing appears at `path` unless `finish` is called.

    With `held`, nothing appears there at all: the files go into that dictionary.
    A store that is at `path` by then stays, unless this one is to `replace` it.
    """

    def __init__(
        self, path: Path, held: dict[str, bytes] | None = None, *, replace: bool = False
    ) -> None:
        self._replace = replace
        self.path, self._temporary, self._held = path, temporary_name(path), held
        self._files = RecordedFiles(self._temporary, held)
        self._store = MemoryStore(self._files)  # zarr's store for any mapping of names to bytes
        self._arrays: dict[str, _GrowingArray] = {}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._files.close()
        shutil.rmtree(self._temporary, ignore_errors=True)

    def append(
        self, name: str, rows: NDArray[Any], dimensions: Sequence[str] = (), **attributes: Any
    ) -> None:
        """Add rows to the array `name`. The first call fixes its type and its attributes.

        `dimensions` names its leading axes. In one group, axes of one name must be of one length.
        """
        if name not in self._arrays:
            stem = name.lstrip("0123456789/").replace("/", "_")
            unnamed = [f"{stem}_{axis}" for axis in range(len(dimensions), rows.ndim)]
            names = [*dimensions, *unnamed]
            self._arrays[name] = _GrowingArray(self._store, name, rows, names, attributes)
        self._arrays[name].append(rows)

    def close_arrays(self) -> int:
        """Write what is still buffered, and return the store's size on disk in bytes."""
        while self._arrays:
            self._arrays.popitem()[1].close()
        return sum(self._files.disk_bytes.values())

    def finish(self, attributes: Mapping[str, Any]) -> None:
        """Record attributes and checksums, and give the store its name."""
        self.close_arrays()
        checksums = sorted(self._files.checksums.items())
        files = {name: checksum for name, checksum in checksums if name != ROOT_FILE}
        record = {"format": FORMAT, "format_version": VERSION, **attributes, "files": files}
        record = json.loads(json.dumps(record))  # as a reader will see it
        record["checksum"] = attribute_checksum(record)
        root = zarr.open_group(self._store, mode="a", zarr_format=3, use_consolidated=False)
        root.update_attributes(record)
        if self._held is not None:
            return
        if lost := [name for name in files if not (self._temporary / name).exists()]:
            raise InputError(f"{self.path}: {lost[0]} was removed while the store was written")
        with making_room(self.path) if self._replace else nullcontext():
            try:
                self._temporary.rename(self.path)
            except OSError:
                # Another run that shares the cache was quicker. Its store has the same content.
                if not (self.path / ROOT_FILE).exists():
                    raise


class _GrowingArray:
    """One array. Rows wait in a buffer, so that zarr writes each chunk once, and whole."""

    def __init__(
        self,
        store: MemoryStore,
        name: str,
        like: NDArray[Any],
        dimensions: list[str],
        attributes: dict[str, Any],
    ) -> None:
        self._store, self._name = store, name
        self._dimensions, self._attributes = dimensions, attributes
        row_bytes = max(1, like.itemsize * math.prod(like.shape[1:]))
        chunk_rows = max(1, CHUNK_BYTES // row_bytes)
        self._buffer = np.empty((chunk_rows, *like.shape[1:]), like.dtype.newbyteorder("<"))
        self._filled = 0  # rows in the buffer
        self._parts: list[int] = []  # the rows of each call to `append`
        self._array: zarr.Array[Any] | None = None  # from the first full chunk on

    def append(self, rows: NDArray[Any]) -> None:
        if len(rows):
            self._parts.append(len(rows))
        while len(rows):
            taken = rows[: len(self._buffer) - self._filled]
            self._buffer[self._filled : self._filled + len(taken)] = taken
            self._filled += len(taken)
            rows = rows[len(taken) :]
            if self._filled == len(self._buffer):
                self._write(self._buffer)
                self._filled = 0

    def close(self) -> None:
        self._attributes["parts"] = self._parts
        if self._array is not None:
            self._array.update_attributes(self._attributes)
        if self._filled or self._array is None:
            self._write(self._buffer[: self._filled])

    def _write(self, rows: NDArray[Any]) -> None:
        """Add one chunk. The first one fixes their size, so a short array is not padded."""
        if self._array is not None:
            self._array.append(rows)
            return
        rounded = rows.dtype.kind in "iu" or self._attributes.get("step")
        packing = _TIGHT if rounded else _QUICK
        self._array = zarr.create_array(
            self._store,
            name=self._name,
            shape=rows.shape,
            dtype=rows.dtype,
            chunks=tuple(max(1, size) for size in rows.shape),
            compressors=BloscCodec(**packing, shuffle="shuffle", typesize=rows.itemsize),
            dimension_names=self._dimensions,
            attributes=self._attributes,
            config={"write_empty_chunks": True},  # A chunk without a file counts as lost.
        )
        if rows.size:
            self._array[...] = rows
