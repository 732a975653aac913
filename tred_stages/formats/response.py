"""Pixel field responses as larnd-sim stores them: one quadrant, in electrons per µs."""

from __future__ import annotations

import zipfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from tred_stages.detector.grid import Grid, uniform_edges
from tred_stages.errors import InputError
from tred_stages.formats.text import require_file
from tred_stages.settings.response import ResponseSettings

# larnd-sim pairs one table with pitches that differ by this much.
PITCH_TOLERANCE = 0.03
_NPZ_NAMES = {"tick": "time_tick", "plane": "drift_length", "bin_size": "bin_size"}


@dataclass(frozen=True)
class ResponseFile:
    """A response table with the grid that it was made for."""

    path: Path
    current: NDArray[np.float64]  # [a, b, ticks] electrons per µs
    tick: float  # µs
    plane: float  # cm
    bin_size: float  # cm

    def grid(self, pitch: float) -> Grid:
        """The table's grid, with its sub-cells scaled to divide `pitch`."""
        cells = max(2, 2 * round(pitch / self.bin_size / 2))
        if abs(cells * self.bin_size / pitch - 1) > PITCH_TOLERANCE:
            raise InputError(
                f"{self.path}: sub-cells of {self.bin_size:g} cm do not divide the pitch of "
                f"{pitch:g} cm into an even number, within {PITCH_TOLERANCE:.0%}"
            )
        if (len(self.current) - cells // 2) % cells:
            raise InputError(
                f"{self.path}: {len(self.current)} sub-cells from the pad's centre do not end "
                f"at a pixel's edge, with {cells} sub-cells to a pixel"
            )
        own = self.current[: cells // 2, : cells // 2].sum(-1).mean() * self.tick
        if not 0.9 < own < 1.1:
            raise InputError(
                f"{self.path}: the response integrates to {own:.3g} above its own pixel, not to "
                f"1; is it in electrons per µs, with a tick of {self.tick:g} µs?"
            )
        return Grid(pitch, uniform_edges(cells), self.tick, self.plane)


def read_response(path: Path, settings: ResponseSettings) -> ResponseFile:
    """Read a `.npz` or `.npy` table. Settings supply the grid where the file does not."""
    require_file(path)
    try:
        loaded = np.load(path, allow_pickle=False)
        arrays = {"response": loaded} if isinstance(loaded, np.ndarray) else dict(loaded)
    except (ValueError, OSError, EOFError, zipfile.BadZipFile):
        raise InputError(
            f"{path}: not a whole .npy or .npz file of numbers (pickles are never loaded)"
        ) from None
    if "response" not in arrays:
        raise InputError(f"{path}: no array 'response'; it holds {', '.join(arrays) or 'nothing'}")
    current = arrays["response"]
    if current.ndim != 3 or current.shape[0] != current.shape[1] or current.dtype.kind != "f":
        raise InputError(f"{path}: expected floats of shape (n, n, ticks), not {current.shape}")
    if not np.isfinite(current).all():
        raise InputError(f"{path}: the response holds NaN or infinite values")
    grid = {}
    for setting, name in _NPZ_NAMES.items():
        value = arrays[name].item() if name in arrays else getattr(settings, setting)
        if value is None:
            raise InputError(f"{path}: the file has no '{name}': set response.{setting}")
        grid[setting] = float(value)
    return ResponseFile(path, current.astype(np.float64), **grid)
