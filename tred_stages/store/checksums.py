"""The files of a store as the zarr library reaches them, with a checksum for each.

Zarr encodes the metadata and the chunks. It hands the bytes to the mappings here, which record a
CRC-32 as they write a file and check it as they read one. Zarr alone would read a missing chunk
as zeros.
"""

import threading
import zlib
from collections.abc import Callable, Iterator, Mapping, MutableMapping
from pathlib import Path

from zarr.core.buffer import Buffer, default_buffer_prototype

ROOT_FILE = "zarr.json"  # it holds the checksums of the other files, and one of its own attributes
_ABSENT = (FileNotFoundError, NotADirectoryError, IsADirectoryError, KeyError)


class BadFileError(Exception):
    """A file of a store is missing, or is not what was written."""


class RecordedFiles(MutableMapping[str, Buffer]):
    """The files of a store that is being written: into `folder`, or into `held` if given."""

    def __init__(self, folder: Path, held: dict[str, bytes] | None) -> None:
        self._folder, self._held = folder, held
        self.checksums: dict[str, int] = {}
        self.disk_bytes: dict[str, int] = {}
        # Zarr writes from a thread of its own, which an interrupt of the job does not stop.
        self._writing, self._closed = threading.Lock(), False

    def __setitem__(self, name: str, value: Buffer) -> None:
        content = value.as_numpy_array().data
        with self._writing:
            if self._closed:
                return
            self.checksums[name] = zlib.crc32(content)
            if self._held is not None:
                self._held[name] = bytes(content)
            else:
                path = self._folder / name
                path.parent.mkdir(parents=True, exist_ok=True)
                self.disk_bytes[name] = path.write_bytes(content)

    def __getitem__(self, name: str) -> Buffer:
        if name not in self.checksums:
            raise KeyError(name)
        return _buffer(
            (self._folder / name).read_bytes() if self._held is None else self._held[name]
        )

    def __delitem__(self, name: str) -> None:
        raise KeyError(name)  # Arrays only grow, so zarr has nothing to delete.

    def __contains__(self, name: object) -> bool:
        return name in self.checksums

    def __iter__(self) -> Iterator[str]:
        return iter(self.checksums)

    def __len__(self) -> int:
        return len(self.checksums)

    def close(self) -> None:
        """Wait for a write that is under way, and ignore all later ones."""
        with self._writing:
            self._closed = True


class CheckedFiles(Mapping[str, Buffer]):
    """The files of a finished store. `read` gives the bytes of one, by its name in the store."""

    def __init__(self, read: Callable[[str], bytes]) -> None:
        self._read = read
        self.checksums: Mapping[str, int] = {}  # from ROOT_FILE, once that has been read

    def __getitem__(self, name: str) -> Buffer:
        try:
            content = self._read(name)
        except _ABSENT:
            raise BadFileError(f"{name} is missing") from None
        if name != ROOT_FILE and zlib.crc32(content) != self.checksums.get(name):
            raise BadFileError(f"{name} has changed")
        return _buffer(content)

    def __iter__(self) -> Iterator[str]:
        return iter(self.checksums)

    def __len__(self) -> int:
        return len(self.checksums)


def _buffer(content: bytes) -> Buffer:
    return default_buffer_prototype().buffer.from_bytes(content)
