"""NumPy's `.npy` and `.npz` files. An array's size is checked before it is read."""

from __future__ import annotations

import math
import tokenize
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy
from numpy.typing import NDArray

from tred_stages.errors import InputError
from tred_stages.files.reading import first_bytes, refuse_foreign

NPY_MAGIC, ZIP_MAGIC = b"\x93NUMPY", b"PK"
_DAMAGE = (
    *(ValueError, OSError, EOFError, RuntimeError, SyntaxError, TypeError),
    *(zipfile.BadZipFile, zlib.error, tokenize.TokenError),
)


class ArrayFile:
    """The arrays of numbers in a file. That of a `.npy` file has the name `bare`."""

    def __init__(self, path: Path, bare: str = "") -> None:
        self.path = path
        head = first_bytes(path, 64)
        refuse_foreign(path, head)
        self._archive: zipfile.ZipFile | None = None
        self.names: tuple[str, ...] = (bare,)
        if not head.startswith(NPY_MAGIC):
            with self._reading():
                self._archive = zipfile.ZipFile(path)
            members = self._archive.namelist()
            self.names = tuple(name[:-4] for name in members if name.endswith(".npy"))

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

    def _open(self, name: str) -> IO[bytes]:
        return self._archive.open(f"{name}.npy") if self._archive else self.path.open("rb")

    @contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except _DAMAGE as error:
            raise InputError(
                f"{self.path}: not a whole .npy or .npz file: truncated, or of another kind "
                f"({error})"
            ) from None
