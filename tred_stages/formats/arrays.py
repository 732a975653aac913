"""NumPy's `.npy` and `.npz` files, and tar archives. An array's size is checked first."""

import math
import shutil
import tarfile
import tempfile
import tokenize
import weakref
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from pathlib import Path, PurePosixPath
from typing import Any, cast

import numpy as np
from numpy.lib import format as npy
from numpy.typing import NDArray

from tred_stages.errors import InputError
from tred_stages.files.reading import first_bytes, refuse_foreign, unpacked

NPY_MAGIC, ZIP_MAGIC = b"\x93NUMPY", b"PK"
_DAMAGE = (
    *(ValueError, OSError, EOFError, RuntimeError, SyntaxError, TypeError),
    *(zipfile.BadZipFile, tarfile.TarError, zlib.error, tokenize.TokenError),
)


def is_tar(head: bytes) -> bool:
    """Whether `head`, the first unpacked bytes of a file, begins a tar archive."""
    return head[257:262] == b"ustar" and b"\0" in head[:257]


class ArrayFile:
    """The arrays of numbers in a file. The one array of a `.npy` file is given the name `bare`."""

    def __init__(self, path: Path, bare: str = "") -> None:
        self.path = path
        head = first_bytes(path, tarfile.BLOCKSIZE)
        refuse_foreign(path, head)
        self._open: Callable[[str], Any] = lambda name: path.open("rb")
        self.names: tuple[str, ...] = (bare,)
        self._kind = "tar" if is_tar(head) else ".npy or .npz"
        if is_tar(head):
            self._open_tar()
        elif not head.startswith(NPY_MAGIC):
            with self._reading():
                archive = zipfile.ZipFile(path)
            self._open = lambda name: archive.open(f"{name}.npy")
            self.names = tuple(name[:-4] for name in archive.namelist() if name.endswith(".npy"))

    def _open_tar(self) -> None:
        """Unpack the archive into a temporary file: a packed stream can only be read in order."""
        plain = tempfile.TemporaryFile()  # noqa: SIM115
        weakref.finalize(self, plain.close)
        with unpacked(self.path) as stream:
            shutil.copyfileobj(stream, plain)
        size = plain.tell()
        plain.seek(0)
        with self._reading():
            archive = tarfile.TarFile(fileobj=plain)
            files = [each for each in archive if each.isfile() and each.name.endswith(".npy")]
            plain.seek(archive.offset)  # A damaged header ends the listing without an error.
            if size % tarfile.BLOCKSIZE or plain.read().strip(b"\0"):
                raise EOFError("its list of files breaks off")
        members = {PurePosixPath(each.name).stem: each for each in files}
        if len(members) < len(files):
            raise InputError(f"{self.path}: holds several arrays of the same name")
        # NumPy would take the buffered form of a member for a file on disk.
        self._open = lambda name: closing(cast(Any, archive.extractfile(members[name])).detach())
        self.names = tuple(members)

    def shape(self, name: str) -> tuple[int, ...]:
        """The shape of an array, from its header alone."""
        if name not in self.names:
            holds = ", ".join(self.names[:12]) or "none"
            raise InputError(f"{self.path}: has no array '{name}'; its arrays: {holds}")
        with self._reading(), self._open(name) as file:
            old = npy.read_magic(file) == (1, 0)
            shape, _, dtype = (npy.read_array_header_1_0 if old else npy.read_array_header_2_0)(
                file
            )
        if dtype.hasobject:
            raise InputError(f"{self.path}: '{name}' is a pickle; pickles are never loaded")
        if dtype.kind not in "fiu":
            raise InputError(f"{self.path}: '{name}' holds {dtype}, not real numbers")
        return shape

    def read(self, name: str, most: int) -> NDArray[Any]:
        """An array of at most `most` numbers."""
        if math.prod(shape := self.shape(name)) > most:
            raise InputError(
                f"{self.path}: '{name}' has the shape {shape}, past the limit of {most:,} "
                + ("number" if most == 1 else "numbers")
            )
        with self._reading(), self._open(name) as file:
            return np.asarray(npy.read_array(file, allow_pickle=False))

    @contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except _DAMAGE as error:
            raise InputError(
                f"{self.path}: not a whole {self._kind} file: truncated, or of another kind "
                f"({error})"
            ) from None
