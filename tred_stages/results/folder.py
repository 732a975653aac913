"""The folder of one input's results, and what its files say about themselves. No torch here."""

import json
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import asdict
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray
from pydantic import TypeAdapter

from tred_stages.detector.model import Detector
from tred_stages.errors import InputError, refuse_newer
from tred_stages.store.stages import STAGES

RESULT_FILES = tuple(name for stage in STAGES.values() for name in stage.files)
# These settings can change while a result file stays as it is, so only the summary records them.
_OF_THE_RUN = ("output", "memory_gb", "device", "scan", "variations", "export")
_OF_THE_DRIFT = ("drift_speeds", "drift_delays")  # each a list with one value per TPC
PACKETS_VERSION = 1  # of what we add to the LArPix format
(PACKETS_FILE,) = STAGES["packets"].files


def result_folder(path: Path | str) -> Path:
    """The result folder that `path` means: the folder itself, or one of its result files."""
    path = Path(path)
    return path.parent if path.name in RESULT_FILES and path.is_file() else path


def result_hint(folder: Path) -> str:
    """A suggestion for someone who named a run's whole output folder, and not one result in it."""
    inside = sorted(folder.glob("*/summary.json")) or sorted(folder.glob("*/*/summary.json"))
    return f"; did you mean {inside[0].parent}?" if inside else ""


def recorded_key(path: Path) -> str | None:
    """The key of the job that wrote a result file, if the file is whole."""
    if path.suffix == ".h5":
        return file_attribute(path, "key")
    try:
        if path.suffix == ".json":
            return str(json.loads(path.read_bytes())["key"])
        with path.open("rb") as file:  # A page begins with its key.
            found = re.search(rb"[0-9a-f]{20}", file.read(100))
    except OSError, ValueError, KeyError, TypeError:
        return None
    return found[0].decode() if found else None


def provenance(summary: Mapping[str, Any]) -> dict[str, str]:
    """The HDF5 attributes that tell how a result file was made, from the run's summary."""
    settings = {name: v for name, v in summary["settings"].items() if name not in _OF_THE_RUN}
    if "cache" in settings:
        settings["cache"] = {"step": settings["cache"]["step"]}
    texts = {"settings": json.dumps(settings), "versions": json.dumps(summary["versions"])}
    texts |= {name: json.dumps(summary[name]) for name in _OF_THE_DRIFT if name in summary}
    return texts | {name: summary[name] for name in ("key", "detector") if name in summary}


def detector_text(detector: Detector) -> str:
    """A detector's TPCs as JSON, so that a result can be drawn without the files that gave them."""
    return json.dumps(asdict(Detector(detector.name, detector.tpcs)))


def recorded_detector(path: Path) -> Detector | None:
    """The detector of a result file. The first release did not record it."""
    text = file_attribute(path, "detector")
    return TypeAdapter(Detector).validate_json(text) if text else None


def file_attribute(path: Path, name: str) -> str | None:
    """An attribute of an HDF5 file, if there is a readable one."""
    try:
        with h5py.File(path, "r") as file:
            return str(file.attrs[name])
    except OSError, KeyError:
        return None


def packet_notices(folder: Path) -> list[str]:
    """What the user should know about a result folder's packets, if it has any."""
    return list(json.loads(file_attribute(folder / PACKETS_FILE, "notices") or "[]"))


def packet_advice(folder: Path) -> list[str]:
    """The constants that ndlar_flow needs for a result folder's packets, if it has any."""
    text = file_attribute(folder / PACKETS_FILE, "ndlar_flow")
    return [f"packets: {text}"] if text else []


@contextmanager
def opened(path: Path, newest: int) -> Iterator[h5py.File]:
    """Open `hits.h5` or `frames.h5`. A damaged file, or a format after `newest`, is refused."""
    try:
        with h5py.File(path, "r") as file:
            refuse_newer(path, file.attrs["format_version"], newest)
            yield file
    except OSError, KeyError:
        hint = "" if path.exists() else result_hint(path.parent)
        raise InputError(f"{path}: missing, or not a whole file of {path.stem}{hint}") from None


def append(dataset: h5py.Dataset, rows: NDArray[np.generic]) -> None:
    """Add rows to the end of a dataset."""
    if len(rows):
        dataset.resize(len(dataset) + len(rows), axis=0)
        dataset[len(dataset) - len(rows) :] = rows
