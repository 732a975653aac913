"""Simulation of charge readout in liquid-argon time projection chambers.

The names here are the public Python interface. They load on first use, so that the command line
starts without torch.
"""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, Any

from tred_stages.version import __version__

if TYPE_CHECKING:
    from tred_stages.api import Result, Simulation
    from tred_stages.errors import InputError
    from tred_stages.results.frames import read_frames
    from tred_stages.results.hits import read_hits, read_truth
    from tred_stages.results.summary import read_summary
    from tred_stages.sparse import Blocks
    from tred_stages.stages.render import read_frame
    from tred_stages.stages.waveforms import read_waveforms
    from tred_stages.transport.portion import read_segments
    from tred_stages.transport.tables import Segments

__all__ = [
    "Blocks",
    "InputError",
    "Result",
    "Segments",
    "Simulation",
    "__version__",
    "read_frame",
    "read_frames",
    "read_hits",
    "read_segments",
    "read_summary",
    "read_truth",
    "read_waveforms",
]

_HOMES = {
    "Blocks": "sparse",
    "InputError": "errors",
    "Result": "api",
    "Segments": "transport.tables",
    "Simulation": "api",
    "read_frame": "stages.render",
    "read_frames": "results.frames",
    "read_hits": "results.hits",
    "read_segments": "transport.portion",
    "read_summary": "results.summary",
    "read_truth": "results.hits",
    "read_waveforms": "stages.waveforms",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module '{__name__}' has no attribute '{name}'")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
