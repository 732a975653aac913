"""Descriptions of what a run writes."""

from pathlib import Path

import h5py

from tred_stages.cli.inspection import Facts
from tred_stages.formats.arrays import ArrayFile
from tred_stages.results.summary import read_summary


def folder(path: Path) -> Facts:
    """Describe the result folder of one input."""
    summary = read_summary(path)
    lines = {"input": str(summary.get("input"))}
    counts = ("events", "segments", "regions" if "regions" in summary else "hits")
    lines |= {name: f"{summary[name]:,}" for name in counts if name in summary}
    lines["files"] = ", ".join(sorted(file.name for file in path.glob("[!.]*")))
    return Facts("tred-stages results", lines, summary.get("notices", ()))


def store(path: Path) -> Facts:
    """Describe the store of one stage."""
    from tred_stages.store.reader import Store  # Zarr is slow to import.

    attributes = Store(path).attributes
    lines = {name: str(attributes[name]) for name in ("stage", "key", "shard", "shards")}
    return Facts("tred-stages store (Zarr)", lines)


def datasets(file: h5py.File) -> Facts:
    """Describe an HDF5 file of hits, of frames, or of packets without segments."""
    lines = {
        name: f"{len(dataset):,} rows"
        for name, dataset in file.items()
        if isinstance(dataset, h5py.Dataset) and dataset.ndim
    }
    kind = "LArPix packets" if "packets" in file else "tred-stages results"
    return Facts(f"{kind} (HDF5), with no segments to simulate", lines)


def waveforms(path: Path) -> Facts:
    """Describe a file that `tred-stages waveforms` wrote."""
    shape = ArrayFile(path).shape("charge")
    return Facts("tred-stages waveforms (.npz)", {"rows × ticks": " × ".join(map(str, shape))})
