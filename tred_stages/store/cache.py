"""A cache's lock, and how stores leave it: in one step, so that no one finds half a store."""

import re
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from tred_stages.files.writing import temporary_name

# The folder in a cache where damaged stores wait to be looked at, or pruned.
DAMAGED = "damaged"

STORE_NAME = re.compile(r"[0-9a-f]{20}-\d+\.zarr")


def in_cache(path: Path) -> bool:
    """Whether a store is named by its key, as a run names it."""
    return STORE_NAME.fullmatch(path.name) is not None


def set_aside(path: Path, inode: int) -> bool:
    """Move a damaged store out of the way, unless it has been replaced since it had `inode`."""
    folder = path.absolute().parent
    target = folder.parent / DAMAGED / f"{folder.name}-{path.stem}"
    with suppress(OSError):
        if path.stat().st_ino == inode:
            target.parent.mkdir(exist_ok=True)
            shutil.rmtree(target, ignore_errors=True)
            path.rename(target)
            return True
    return False


@contextmanager
def making_room(path: Path) -> Iterator[None]:
    """Free a store's name for this block, and delete the store afterwards.

    A job that is reading the old store notices by its checksums, and starts again with the new.
    """
    doomed = temporary_name(path)
    with suppress(FileNotFoundError):
        path.rename(doomed)
    try:
        yield
    finally:
        with suppress(FileNotFoundError):
            shutil.rmtree(doomed)


def remove_store(path: Path) -> None:
    """Delete a store, if it is there."""
    with making_room(path):
        pass


def cache_lock(cache: Path) -> Path:
    """The lock file of a cache. Runs and their jobs share it, and pruning needs it alone."""
    return cache / ".lock"
