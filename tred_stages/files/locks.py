"""File locks. The system lets go of one when its holder dies, so none is ever stale."""

import errno
import fcntl
import os
import socket
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from tred_stages.errors import InputError

_UNSUPPORTED = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP)


class BusyError(InputError):
    """Someone else holds a lock."""


@contextmanager
def locked(path: Path, *, shared: bool = False, refusal: str | None = None) -> Iterator[None]:
    """Hold the lock `path`. If it is taken, wait, or raise a given `refusal` as `BusyError`."""
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        access = os.O_RDONLY if shared else os.O_RDWR
        descriptor = os.open(path, access | os.O_CREAT, 0o666)
    except OSError as error:
        raise InputError(f"{error.filename}: cannot be written: {error.strerror}") from None
    try:
        mode = fcntl.LOCK_SH if shared else fcntl.LOCK_EX
        try:
            fcntl.flock(descriptor, mode | (fcntl.LOCK_NB if refusal else 0))
        except BlockingIOError:
            raise BusyError(refusal) from None
        except OSError as error:
            if error.errno not in _UNSUPPORTED:
                raise
            print(f"note: {path.parent} has no file locks; run one at a time", file=sys.stderr)
        yield
    finally:
        os.close(descriptor)


@contextmanager
def owning(path: Path, refusal: str) -> Iterator[None]:
    """Hold the lock `path` alone. A process that is refused is told who holds it."""
    holder = path.with_suffix(".holder")
    with suppress(OSError):
        refusal += f" ({holder.read_text(errors='replace')})"
    with locked(path, refusal=refusal):
        holder.write_text(f"process {os.getpid()} on {socket.gethostname()}")
        yield
