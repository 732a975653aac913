"""Keep compiled kernels in files, so that each is compiled once for each kind of CPU.

The files lie outside the installation, which may be read-only: under `NUMBA_CACHE_DIR` if that is
set, else in the user's cache folder, else in a private temporary one.

Numba's own cache would not do. It follows only a kernel's own source file, and not the steps that
the kernel calls. It has no checksum. And it imports the whole compiler before it loads anything,
which costs each process 0.4 s.
"""

import hashlib
import os
import pickle
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite
import numba
from numba.core import serialize
from numba.core.compiler import CompileResult
from numba.core.registry import cpu_target

from tred_stages.files.digests import source_digest, value_digest
from tred_stages.files.writing import replacing

_CHECKSUM_BYTES = hashlib.sha256().digest_size


def kept_code(function: Callable[..., Any]) -> CompileResult | None:
    """A kernel's machine code, if any of the folders has it whole. The folder may be read-only."""
    for root in _roots():
        with suppress(Exception):  # The file is missing, or Numba no longer loads code this way.
            content = (root / _file_name(function)).read_bytes()
            checksum, code = content[:_CHECKSUM_BYTES], content[_CHECKSUM_BYTES:]
            if hashlib.sha256(code).digest() == checksum:
                return CompileResult._rebuild(cpu_target.target_context, *pickle.loads(code))
    return None


def writable_file(function: Callable[..., Any]) -> Path | None:
    """The file in which to keep a kernel; None if no folder can be written."""
    for root in _roots():
        path = root / _file_name(function)
        with suppress(OSError):
            path.parent.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=path.parent).close()
            return path
    return None


def keep_code(path: Path, compiled: CompileResult) -> None:
    """Write a kernel's machine code. The file gets its name only once it is whole."""
    code = serialize.dumps(compiled._reduce())
    with replacing(path) as temporary:
        temporary.write_bytes(hashlib.sha256(code).digest() + code)


def _file_name(function: Callable[..., Any]) -> Path:
    """A kernel's file within a root. Its name follows all source that the kernel can call."""
    return Path(_machine(), f"{function.__name__}-{source_digest(function.__module__)}.kernel")


@cache
def _machine() -> str:
    """The digest of this kind of CPU, and of the compilers with their options."""
    cpu = cpu_target.target_context.codegen().magic_tuple()
    options = numba.config.BOUNDSCHECK, numba.config.OPT
    return value_digest([cpu, options, numba.__version__, llvmlite.__version__, sys.version])


def _roots() -> Iterator[Path]:
    if numba.config.CACHE_DIR:
        yield Path(numba.config.CACHE_DIR, "tred-stages")
    with suppress(RuntimeError):  # There is no home folder.
        yield Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "tred-stages")
    with suppress(OSError):
        private = Path(tempfile.gettempdir(), f"tred-stages-kernels-{os.getuid()}")
        private.mkdir(mode=0o700, exist_ok=True)
        status = private.lstat()
        # Kernels are code, so a folder that someone else could write to will not do.
        if status.st_uid == os.getuid() and not status.st_mode & 0o022:
            yield private
