"""Read a store through the zarr library, checking every file against its checksum first."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from itertools import accumulate, pairwise
from pathlib import Path
from typing import Any, cast

import numpy as np
import zarr
from numpy.typing import NDArray
from zarr.storage import MemoryStore

from tred_stages.errors import InputError
from tred_stages.store.cache import in_cache, set_aside
from tred_stages.store.checksums import BadFileError, CheckedFiles
from tred_stages.store.format import FORMAT, VERSION, attribute_checksum


class DamagedStoreError(InputError):
    """A store is gone, or its files are not those that were written."""

    def __init__(self, path: Path, cause: str) -> None:
        super().__init__(f"{path}: {cause}")
        self.path, self.cause = path, cause


class ReplacedStoreError(DamagedStoreError):
    """Another run has put a new store in the place of one that was being read."""


class Store:
    """A finished store."""

    def __init__(self, path: Path, stage: str | None = None, *, tidy: bool = True) -> None:
        """Open the store at `path`; with `stage`, insist that this stage wrote it.

        With `tidy`, a cache's store that proves damaged is set aside, for a run to make again.
        """
        self.path, self._tidy = path, tidy
        self._inode = self._find()
        self._files = CheckedFiles(self._bytes)
        self._store = MemoryStore(cast(Any, self._files), read_only=True)
        self.attributes = self._root_attributes()
        self._files.checksums = self.attributes["files"]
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
        (rows, *shape), size = array.shape, array.chunks[0]
        stop = rows if stop is None else min(stop, rows)
        if stop <= start or 0 in shape:
            return np.zeros((max(0, stop - start), *shape), array.dtype)
        parts = [
            self._chunk(name, number)[max(0, start - number * size) : stop - number * size]
            for number in range(start // size, -(-stop // size))
        ]
        return parts[0] if len(parts) == 1 else np.concatenate(parts)

    def chunks(self, name: str) -> Iterator[tuple[int, int]]:
        """The first and the end row of each part of an array, as it was written.

        So a stage meets the same batches whether or not a store lies between it and the last.
        Version 1 did not record them, and gives its chunk files.
        """
        if rows := self.rows(name):
            array = self._array(name)
            parts = self.array_attributes(name).get("parts")
            edges = [0, *accumulate(parts)] if parts else [*range(0, rows, array.chunks[0]), rows]
            yield from pairwise(edges)

    def verify(self) -> None:
        """Check every file."""
        with self._checking():
            for name in self._files:
                self._files[name]

    def _find(self) -> int:
        if not self.path.is_dir():
            raise DamagedStoreError(self.path, "no such store")
        return self.path.stat().st_ino

    def _bytes(self, name: str) -> bytes:
        return (self.path / name).read_bytes()

    def _array(self, name: str) -> zarr.Array[Any]:
        if name not in self._arrays:
            with self._checking():
                opened = zarr.open_array(self._store, path=name, mode="r", zarr_format=3)
            self._arrays[name] = opened
        return self._arrays[name]

    def _chunk(self, name: str, number: int) -> NDArray[Any]:
        if self._last_chunk.get(name, (None,))[0] != number:
            array = self._array(name)
            size = array.chunks[0]
            with self._checking():
                chunk = np.asarray(array[number * size : (number + 1) * size])
            self._last_chunk[name] = number, chunk
        return self._last_chunk[name][1]

    @contextmanager
    def _checking(self) -> Iterator[None]:
        """Report a bad file within this block as damage to the store."""
        try:
            yield
        except BadFileError as error:
            raise self._damaged(str(error)) from None

    def _root_attributes(self) -> dict[str, Any]:
        try:
            root = zarr.open_group(self._store, mode="r", zarr_format=3, use_consolidated=False)
            attributes: dict[str, Any] = dict(root.attrs)
        except BadFileError, ValueError, KeyError, TypeError, AttributeError, AssertionError:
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
        with suppress(OSError):
            if self._inode and self.path.stat().st_ino != self._inode:
                return ReplacedStoreError(self.path, "another run has just replaced it; try again")
        cause = f"the store is damaged: {cause}"
        if self._tidy and in_cache(self.path) and set_aside(self.path, self._inode):
            cause += "; it is set aside, and `tred-stages run` makes it again"
        return DamagedStoreError(self.path, cause)


class HeldStore(Store):
    """A store whose files are in memory."""

    def __init__(self, path: Path, files: Mapping[str, bytes]) -> None:
        self._held = files
        super().__init__(path, tidy=False)

    def _find(self) -> int:
        return 0

    def _bytes(self, name: str) -> bytes:
        return self._held[name]
