"""Simulation of charge readout in liquid-argon time projection chambers.

The names here are the public Python interface. They load on first use, so that the command line
starts without torch.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from tred_stages.version import __version__

if TYPE_CHECKING:
    from tred_stages.api import Result, Simulation, read_segments
    from tred_stages.errors import InputError
    from tred_stages.results.frames import read_frames
    from tred_stages.results.hits import read_hits, read_truth
    from tred_stages.results.light import read_light
    from tred_stages.results.points import read_points
    from tred_stages.results.summary import read_summary
    from tred_stages.results.waveforms import read_waveforms
    from tred_stages.results.window import read_frame
    from tred_stages.sparse import Blocks
    from tred_stages.transport.tables import Segments
    from tred_stages.workflow import snakefile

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
    "read_light",
    "read_points",
    "read_segments",
    "read_summary",
    "read_truth",
    "read_waveforms",
    "snakefile",
]

# The modules that hold them. Those that need no torch come first.
_HOMES: tuple[str, ...] = (
    "errors",
    "workflow",
    "results.summary",
    "results.hits",
    "results.frames",
)
_HOMES += ("results.points", "results.light")
_HOMES_WITH_TORCH = ("api", "results.waveforms", "results.window")


def __getattr__(name: str) -> Any:
    for home in (*_HOMES, *_HOMES_WITH_TORCH) if name in __all__ else ():
        if hasattr(module := import_module(f"{__name__}.{home}"), name):
            return getattr(module, name)
    raise AttributeError(f"module '{__name__}' has no attribute '{name}'")
