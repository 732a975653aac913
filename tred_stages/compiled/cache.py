"""Where compiled kernels are kept, so that each is compiled once for each kind of CPU.

They are kept outside the installation, which may be read-only: under `NUMBA_CACHE_DIR` if that is
set, else in the user's cache folder, else in a private temporary one.
"""

import os
import platform
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
from llvmlite import binding

from tred_stages.files.digests import source_digest, value_digest


@cache
def machine_folder() -> Path | None:
    """The folder for this CPU and these compilers' kernels; None if nothing can be written."""
    config = numba.config
    cpu = binding.get_host_cpu_name(), binding.get_host_cpu_features().flatten()
    options = config.CPU_NAME, config.CPU_FEATURES, config.BOUNDSCHECK
    name = value_digest([platform.machine(), cpu, options, numba.__version__, sys.version])
    for root in _roots():
        with suppress(OSError):
            (root / name).mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=root / name).close()
            return root / name
    return None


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


def kernel_folder(function: Callable[..., Any]) -> Path | None:
    """The folder of one kernel. Its name follows all source that the kernel can call."""
    folder = machine_folder()
    return folder and folder / f"{function.__name__}-{source_digest(function.__module__)}"


class Locator:
    """Tells Numba's cache about `kernel_folder`, by the protocol of its own locators.

    Those follow a kernel's own file alone, and so would miss a change in a step that it calls.
    """

    def __init__(self, function: Callable[..., Any], file: str) -> None:
        self._folder, self._py_file = kernel_folder(function), file

    @classmethod
    def from_function(cls, function: Callable[..., Any], file: str) -> Locator:
        """The locator of a kernel."""
        return cls(function, file)

    def get_cache_path(self) -> str:
        """The kernel's folder."""
        return str(self._folder)

    def ensure_cache_path(self) -> None:
        """Make the kernel's folder."""
        os.makedirs(self.get_cache_path(), exist_ok=True)

    def get_source_stamp(self) -> int:
        """A constant, since other source has another folder."""
        return 0

    def get_disambiguator(self) -> str:
        """A constant, since each kernel has a folder of its own."""
        return "0"
