"""The folder of one input's results."""

from __future__ import annotations

from pathlib import Path

RESULT_FILES = ("hits.h5", "frames.h5", "packets.h5", "report.html", "summary.json")


def result_folder(path: Path | str) -> Path:
    """A result folder, given itself or one of its files."""
    path = Path(path)
    return path.parent if path.name in RESULT_FILES and path.is_file() else path
