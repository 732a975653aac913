"""Find the input file from which a result was made. No torch here."""

import os
from pathlib import Path

from tred_stages.errors import InputError
from tred_stages.files.digests import FileDigests
from tred_stages.formats.segments import SegmentFile
from tred_stages.results.summary import read_summary
from tred_stages.settings import Settings


def simulated_input(folder: Path, settings: Settings, digests: FileDigests) -> SegmentFile:
    """The input of the result in `folder`: where it was, or moved together with the results.

    Raises an `InputError` if the input is gone, or has changed since the run.
    """
    summary = read_summary(folder)
    path, output = Path(summary["input"]), summary["settings"].get("output")
    if output and not path.is_file():
        # The output folder is the result's parent, or in a scan its grandparent.
        moved = (each / os.path.relpath(path, output) for each in folder.resolve().parents[:2])
        path = next(filter(Path.is_file, moved), path)
    file = SegmentFile(path).selected(settings)
    if (digest := summary.get("input_digest")) and digest != digests(path):
        raise InputError(f"{path}: has changed since the run")
    return file
