"""Files that appear whole or not at all."""

import os
import re
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path


def temporary_name(path: Path) -> Path:
    """A hidden sibling of `path` that no other writer uses."""
    return path.with_name(f".{path.name}.{uuid.uuid4().hex[:12]}.part")


def intended_name(path: Path) -> str | None:
    """The name that `path` was to get, if it is a temporary name."""
    match = re.fullmatch(r"\.(.+)\.[0-9a-f]{12}\.part", path.name, re.DOTALL)
    return match[1] if match else None


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A name to write to, which replaces `path` if the block ends without an error."""
    path.parent.mkdir(parents=True, exist_ok=True)
    temporary = temporary_name(path)
    try:
        yield temporary
        with temporary.open("rb") as file:
            os.fsync(file.fileno())  # A network file system may report a full disk only now.
        os.replace(temporary, path)
    except (OSError, RuntimeError) as error:
        if number := _write_errno(error, temporary):
            raise OSError(number, os.strerror(number), str(path)) from None
        raise
    finally:
        with suppress(OSError):
            temporary.unlink()


def _write_errno(error: Exception, temporary: Path) -> int | None:
    """The system's error number, if `error` is about writing `temporary`."""
    if isinstance(error, OSError):
        return error.errno if error.filename in (None, str(temporary)) else None
    # HDF5 reports a write that fails on closing only in words.
    match = re.search(r"errno = (\d+)", str(error))
    return int(match[1]) if match else None


def write_text(path: Path, text: str) -> None:
    """Replace a text file in one step. A file's name in `text` keeps its bytes, UTF-8 or not."""
    with replacing(path) as temporary:
        temporary.write_text(text, encoding="utf-8", errors="surrogateescape")
