"""Frames as Wire-Cell's FrameFileSource reads them: three arrays in a zip or tar archive."""

import io
import re
import tarfile
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tred_stages.errors import InputError
from tred_stages.files.writing import replacing
from tred_stages.formats.wirecell.json_file import MICROSECOND

_ENDINGS = r"\.(npz|zip)$|\.tar(?:\.(gz|bz2|xz))?$"  # by which Wire-Cell tells an archive's kind
_MOST = 2**31  # Wire-Cell's numbers of frames and channels stay below it


def archive_mode(path: Path) -> str | None:
    """How `tarfile` writes a file of this name; None for a zip archive."""
    if not (ending := re.search(_ENDINGS, path.name)):
        raise InputError(
            f"{path}: the name must end in .npz, .zip, .tar, .tar.gz, .tar.bz2 or .tar.xz"
        )
    return None if ending[1] else f"w:{ending[2] or ''}"


def archive_notices(path: Path) -> list[str]:
    """A warning if Wire-Cell cannot read a file of this name. A wrong name is refused."""
    if archive_mode(path) != "w:xz":
        return []
    return [
        f"Wire-Cell's FrameFileSource aborts on {path.name}; it reads .tar.bz2, .tar.gz and .npz"
    ]


def write_frame(
    path: Path,
    adc: NDArray[np.uint16],
    channels: NDArray[np.int64],
    start: float,
    period: float,
    tag: str,
    event: int,
) -> int:
    """Write samples [channel, sample] that begin at `start` µs. Returns the frame's number."""
    mode, number = archive_mode(path), event % _MOST
    if np.abs(channels).max() >= _MOST:
        raise InputError(f"{path}: Wire-Cell's channel numbers must be below {_MOST:,}")
    arrays: dict[str, Any] = {
        f"frame_{tag}_{number}": adc.view(np.int16) if adc.max() < 2**15 else adc.astype("f4"),
        f"channels_{tag}_{number}": channels.astype(np.int32),
        # Time, tick and first bin. That bin stays 0, because it would overflow after 18 minutes.
        f"tickinfo_{tag}_{number}": (np.array([start, period, 0]) * MICROSECOND).round(3),
    }
    with replacing(path) as temporary, temporary.open("wb") as file:
        if mode is None:
            np.savez(file, allow_pickle=False, **arrays)
        else:
            _write_tar(file, mode, arrays)
    return number


def _write_tar(file: Any, mode: Any, arrays: dict[str, Any]) -> None:
    # Wire-Cell's reader knows no extended headers.
    with tarfile.open("", mode, file, format=tarfile.GNU_FORMAT) as archive:
        for name, array in arrays.items():
            np.save(content := io.BytesIO(), array, allow_pickle=False)
            member = tarfile.TarInfo(f"{name}.npy")
            member.size = content.tell()
            content.seek(0)
            archive.addfile(member, content)
