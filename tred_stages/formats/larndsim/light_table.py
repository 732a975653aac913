"""larnd-sim's light tables. One is 5 GB unpacked, so only the voxels with deposits are read."""

import math
import os
import tempfile
import tokenize
import weakref
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property, lru_cache
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy
from numpy.typing import NDArray

from tred_stages.detector.light import LONGEST_DELAY, TableEntries
from tred_stages.errors import InputError
from tred_stages.files.digests import FileDigests
from tred_stages.files.locks import locked
from tred_stages.files.reading import require_file
from tred_stages.files.writing import replacing

_MEMBER = "arr.npy"
_SLICE_BYTES = 2**24
_MOST_BYTES = 2**37
# The fields that are read, and the most that each may hold. Old profiles hold counts.
_MOST = {"vis": 1.0, "t0": LONGEST_DELAY, "t0_avg": LONGEST_DELAY, "time_dist": 1e12}
_LEAST = np.dtype("<f4")  # An unpacked copy ends with the table's least positive visibility.
_DAMAGE = (
    *(ValueError, OSError, EOFError, RuntimeError, SyntaxError, TypeError),
    *(zipfile.BadZipFile, zlib.error, tokenize.TokenError),
)


def open_table(path: Path, cache: Path) -> TableFile:
    """The table in a file. A process unpacks it only once, for as long as the file is unchanged."""
    require_file(path)
    status = path.stat()
    return _opened(path, cache, (status.st_size, status.st_mtime_ns, status.st_ctime_ns))


@lru_cache(maxsize=8)
def _opened(path: Path, cache: Path, look: tuple[int, ...]) -> TableFile:
    return TableFile(path, cache)


class TableFile:
    """A table of `[i, j, k, channel]`. Opening it reads only its header.

    A packed array can only be read in order. So the first `read` checks all of it and unpacks it:
    into the folder `cache` if that exists, where later jobs find it, or else into a temporary file.
    """

    def __init__(self, path: Path, cache: Path) -> None:
        self.path, self._cache = path, cache
        with self._array() as (_, shape, dtype):
            self._dtype = dtype
        names = dtype.names or ()
        if missing := [name for name in ("vis", "t0") if name not in names]:
            raise InputError(f"{path}: has no field '{missing[0]}'; is it larnd-sim's light table?")
        if len(shape) != 4 or 0 in shape:
            raise InputError(f"{path}: has the shape {shape}, not [i, j, k, channel]")
        self._fields = [name for name in _MOST if name in names]
        for name in self._fields:
            field, axes = dtype[name], int(name == "time_dist")
            fits = field.ndim == axes and 0 < math.prod(field.shape) <= LONGEST_DELAY
            if field.base.kind not in "fiu" or not fits:
                raise InputError(f"{path}: the field '{name}' cannot hold {field}")
        self.shape, self.channels = (shape[0], shape[1], shape[2]), shape[3]
        self._voxel_bytes = self.channels * dtype.itemsize
        self._bytes = math.prod(self.shape) * self._voxel_bytes
        if self._bytes > _MOST_BYTES or self._voxel_bytes > _SLICE_BYTES:
            raise InputError(f"{path}: has the shape {shape}, which is too large for a light table")

    def read(self, voxels: NDArray[np.int64]) -> TableEntries:
        """The entries of some voxels, which are numbered in C order."""
        descriptor, size = self._unpacked.fileno(), self._voxel_bytes
        raw = np.empty((len(voxels), size), np.uint8)
        for row, voxel in zip(raw, voxels.tolist(), strict=True):
            os.preadv(descriptor, [row], voxel * size)
        entries = raw.view(self._dtype)
        least = np.frombuffer(os.pread(descriptor, _LEAST.itemsize, self._bytes), _LEAST)
        # As in larnd-sim: a zero only says that Geant4 threw too few photons.
        visibility = np.maximum(entries["vis"].astype(np.float32), least)
        first = entries["t0"].astype(np.float32)
        stated = entries["t0_avg"].astype(np.float32) if "t0_avg" in self._fields else None
        if "time_dist" not in self._fields:
            mean = first if stated is None else stated
            return TableEntries(visibility, first, mean, np.zeros((*first.shape, 0), np.float32))
        profile = entries["time_dist"].astype(np.float32, copy=False)
        bins = np.arange(profile.shape[-1], dtype=np.float32)
        total = profile @ np.ones_like(bins)
        empty = np.nonzero(total == 0)  # No photon was seen, so all come with the first.
        profile[(*empty, first[empty].clip(0, bins[-1]).astype(np.int64))] = total[empty] = 1
        mean = profile @ bins / total if stated is None else stated
        return TableEntries(visibility, first, mean, profile)

    @cached_property
    def _unpacked(self) -> IO[bytes]:
        file: IO[bytes]
        if self._bytes > _SLICE_BYTES and self._cache.is_dir():
            file = self._cached_copy().open("rb")
        else:
            file = tempfile.TemporaryFile()  # noqa: SIM115
            self._unpack(file)
        weakref.finalize(self, file.close)
        return file

    def _cached_copy(self) -> Path:
        digest = FileDigests.of_cache(self._cache)(self.path)
        copy = self._cache / "parsed" / f"light-{digest}.bin"
        with locked(copy.with_suffix(".lock")):
            if not copy.is_file() or copy.stat().st_size != self._bytes + _LEAST.itemsize:
                with replacing(copy) as temporary, temporary.open("wb") as file:
                    self._unpack(file)
        return copy

    def _unpack(self, target: IO[bytes]) -> None:
        least = math.inf
        for data in self._slices():
            for name in self._fields:
                data = self._checked(data, name)
            visibility = np.frombuffer(data, self._dtype)["vis"].astype(np.float32)
            least = min(least, float(visibility.min(where=visibility > 0, initial=math.inf)))
            target.write(data)
        if least == math.inf:
            raise InputError(f"{self.path}: all its visibilities are 0")
        target.write(np.array(least, _LEAST).tobytes())
        target.flush()

    def _checked(self, data: bytes, name: str) -> bytes:
        """Entries whose field `name` is within bounds.

        Where no photon was seen, the times may be undefined. Such times become 0.
        """
        entries, most = np.frombuffer(data, self._dtype), _MOST[name]
        if 0 <= float(entries[name].min()) <= float(entries[name].max()) <= most:
            return data
        values = entries[name].reshape(len(entries), -1).astype(np.float64)
        bad = ~((values >= 0) & (values <= most)).all(1)
        if (entries["vis"][bad] != 0).any():
            raise InputError(
                f"{self.path}: the field '{name}' holds a value that is not from 0 to {most:g}"
            )
        entries = entries.copy()
        entries[name][bad] = 0
        return entries.tobytes()

    def _slices(self) -> Iterator[bytes]:
        step = _SLICE_BYTES // self._voxel_bytes * self._voxel_bytes
        with self._array() as (stream, _, _):
            for start in range(0, self._bytes, step):
                wanted = min(step, self._bytes - start)
                if len(data := stream.read(wanted)) < wanted:
                    raise EOFError("its array breaks off")
                yield data

    @contextmanager
    def _array(self) -> Iterator[tuple[IO[bytes], tuple[int, ...], np.dtype[Any]]]:
        """The stream of the array's entries, with its shape and type."""
        try:
            with zipfile.ZipFile(self.path) as archive:
                if _MEMBER not in archive.namelist():
                    raise InputError(f"{self.path}: has no array 'arr', as a light table must")
                with archive.open(_MEMBER) as stream:
                    old = npy.read_magic(stream) == (1, 0)
                    header = npy.read_array_header_1_0 if old else npy.read_array_header_2_0
                    shape, fortran, dtype = header(stream)
                    if dtype.hasobject:
                        raise InputError(f"{self.path}: is a pickle; pickles are never loaded")
                    if fortran:
                        raise InputError(f"{self.path}: is in Fortran order; save it in C order")
                    yield stream, shape, dtype
        except InputError:
            raise
        except _DAMAGE as error:
            raise InputError(
                f"{self.path}: not a whole .npz file: truncated, or of another kind ({error})"
            ) from None
