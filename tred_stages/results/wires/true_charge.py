"""The truth of one window of a wire detector, as dense arrays like the frame's ADC values.

The arrays are the true electrons, and the particle that gave most of them. While it is smeared, the
truth is held as blocks whose axes are the channel's row, the particle and time.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from numpy.lib.recfunctions import repack_fields
from numpy.typing import NDArray
from scipy.sparse import csr_array
from scipy.special import ive

from tred_stages.detector.wires.geometry import VIEWS
from tred_stages.errors import InputError
from tred_stages.response.wires.shaping import shaping_matrix
from tred_stages.results.frames import PARTICLE, Frames
from tred_stages.sparse import Blocks
from tred_stages.sparse.index import Groups, ragged_range

_SAMPLES = 32  # in a block
_NO_PARTICLE = (-1, -1, 0)
_MOST_SAMPLES, _MOST_PITCHES = 64, 8  # of a smearing's standard deviation
_REACH = 5.0  # standard deviations to which a smearing is followed


@dataclass(frozen=True)
class Resolution:
    """The standard deviations of the Gaussian by which truth is smeared."""

    time: float  # µs
    pitches: tuple[float, ...]  # across the wires of U, V and W


# What Wire-Cell adds to its own truth, to match its signal processing in ProtoDUNE-SP.
SIGNAL_PROCESSING = Resolution(1.35, (0.74, 0.72, 0.14))


def resolution(smear: Any, period: float) -> Resolution | None:
    """What the argument `smear` of `read_frame` asks for."""
    if smear is None or isinstance(smear, bool | np.bool_):
        return SIGNAL_PROCESSING if smear else None
    try:
        time, pitches = map(float, () if isinstance(smear, str) else smear)
    except TypeError, ValueError:
        time = pitches = math.nan
    if not (0 <= time <= _MOST_SAMPLES * period and 0 <= pitches <= _MOST_PITCHES):
        raise InputError(
            f"smear: give True, or two standard deviations: up to {_MOST_SAMPLES * period:g} µs, "
            f"and up to {_MOST_PITCHES} pitches; not {smear!r}"
        )
    return Resolution(time, (pitches,) * len(VIEWS))


def dense_truth(
    frames: Frames,
    event: int,
    rows: NDArray[np.intp],
    first: int,
    count: int,
    smear: Resolution | None,
) -> dict[str, NDArray[Any]]:
    """A frame's fields of truth, for `rows` of the digitiser and `count` samples from `first`."""
    in_time = _spread(smear.time / frames.digitiser.period if smear else 0)
    margin = len(in_time) // 2
    blocks, particles = _blocks(frames, event, rows, first, range(-margin, count + margin))
    if smear and len(blocks):
        blocks = _across_wires(blocks, _mixing(frames, smear.pitches))
        blocks = _along_time(blocks, in_time)
    place = np.full(len(frames.digitiser.channels), -1)
    place[rows] = np.arange(len(rows))
    row, _, sample = blocks.corners.numpy().T
    blocks = blocks[torch.from_numpy((place[row] >= 0) & (sample >= 0) & (sample < count))]

    shape = len(rows), math.ceil(count / _SAMPLES), _SAMPLES
    charge, dominant = np.zeros(shape, np.float32), np.zeros(shape, np.int32)
    if len(blocks):
        cells = Groups.of(blocks.corners[:, ::2])
        row, _, sample = blocks.corners[cells.first].numpy().T
        charge[place[row], sample // _SAMPLES] = cells.sum(blocks.flat).numpy()
        dominant[place[row], sample // _SAMPLES] = _dominant(blocks, cells)
    return {
        "true_charge": charge.reshape(len(rows), -1)[:, :count],
        "true_particle": dominant.reshape(len(rows), -1)[:, :count],
        "particles": particles,
    }


def _blocks(
    frames: Frames, event: int, rows: NDArray[np.intp], first: int, wanted: range
) -> tuple[Blocks, NDArray[np.void]]:
    """The truth in the `wanted` samples, which count from `first`, and the event's particles.

    The particles are the same for any window. The one in row 0 stands for none.
    """
    segments, channels = frames.whole("segments"), frames.digitiser.channels["channel"]
    selected = np.isin(np.arange(len(channels)), rows)
    in_event = np.zeros(len(segments), bool)
    empty = torch.zeros(0, 3, dtype=torch.int64, device="cpu")
    parts = [Blocks.from_rows(empty, torch.zeros(0, _SAMPLES, device="cpu"))]
    # Here the second axis is still the segment's row in `segments`.
    for truth in frames.truth(event):
        segment = np.searchsorted(segments["row"], truth["row"])
        in_event[segment] = True
        row, sample = np.searchsorted(channels, truth["channel"]), truth["sample"] - first
        kept = selected[row] & (sample >= wanted.start) & (sample < wanted.stop)
        parts.append(_binned(row[kept], segment[kept], sample[kept], truth["electrons"][kept]))
    blocks = Blocks.cat(parts)

    labels = repack_fields(segments[list(PARTICLE)])
    particles, which = np.unique(labels[in_event], return_inverse=True)
    particle = np.zeros(len(segments), np.int64)
    particle[in_event] = which + 1
    blocks.corners[:, 1] = torch.from_numpy(particle)[blocks.corners[:, 1]]
    return blocks.reduce(), np.concatenate([np.array([_NO_PARTICLE], labels.dtype), particles])


def _binned(
    row: NDArray[np.intp],
    segment: NDArray[np.intp],
    sample: NDArray[np.int64],
    electrons: NDArray[np.float32],
) -> Blocks:
    """Rows of truth as blocks. Consecutive rows that lie in the same block share it."""
    corners = np.stack([row, segment, sample - sample % _SAMPLES], 1)
    begins = np.r_[True, (corners[1:] != corners[:-1]).any(1)][: len(corners)]
    data = np.zeros((begins.sum(), _SAMPLES), np.float32)
    data[begins.cumsum() - 1, sample % _SAMPLES] = electrons
    return Blocks.from_rows(torch.from_numpy(corners[begins]), torch.from_numpy(data))


def _spread(sigma: float) -> NDArray[np.float64]:
    """The shares that whole steps of -n to n get of a smearing by `sigma` steps.

    This is the discrete Gaussian exp(-σ²) Iₙ(σ²), whose variance is σ² however small that is.
    """
    reach = math.ceil(_REACH * sigma)
    shares = ive(np.arange(-reach, reach + 1), sigma**2)
    return shares / shares.sum()


def _mixing(frames: Frames, pitches: tuple[float, ...]) -> csr_array:
    """The share [from, to] of a channel's charge that smearing moves to each channel.

    Neighbouring wires need not have neighbouring channels. No charge leaves a plane.
    """
    wires, channels = frames.wires, frames.digitiser.channels["channel"]
    row, plane = (
        np.searchsorted(channels, wires["channel"]),
        wires["tpc"] * len(VIEWS) + wires["plane"],
    )
    entries = []
    for view, sigma in enumerate(pitches):
        shares, source = _spread(sigma), np.flatnonzero(wires["plane"] == view)
        for step, share in enumerate(shares, -(len(shares) // 2)):
            target = (source + step).clip(0, len(wires) - 1)
            exists = (target == source + step) & (plane[target] == plane[source])
            entries.append((np.full(exists.sum(), share), row[source[exists]], row[target[exists]]))
    share, source, target = map(np.concatenate, zip(*entries, strict=True))
    share /= np.bincount(source, share)[source]
    return csr_array((share.astype(np.float32), (source, target)), (len(channels),) * 2)


def _across_wires(blocks: Blocks, mixing: csr_array) -> Blocks:
    """Blocks after each channel's charge has been shared out as `mixing` says."""
    starts, targets = (torch.from_numpy(each).long() for each in (mixing.indptr, mixing.indices))
    row = blocks.corners[:, 0]
    block, step = ragged_range(starts.diff()[row])
    entry = starts[row][block] + step
    corners = torch.cat([targets[entry, None], blocks.corners[block, 1:]], 1)
    shares = torch.from_numpy(mixing.data)[entry, None]
    return Blocks.from_rows(corners, blocks.flat[block] * shares).reduce()


def _along_time(blocks: Blocks, shares: NDArray[np.float64]) -> Blocks:
    """Blocks after a convolution in time with `shares`, whose middle one is that of no delay."""
    spare = -(len(shares) // 2) % _SAMPLES  # so that the longer blocks begin on a block's edge
    padded = torch.from_numpy(np.pad(shares, spare)).float()
    corners = blocks.corners - blocks.corners.new_tensor([0, 0, len(padded) // 2])
    longer = Blocks.from_rows(corners, blocks.flat @ shaping_matrix(padded, _SAMPLES))
    return longer.align(blocks.shape).prune().reduce()


def _dominant(blocks: Blocks, cells: Groups) -> NDArray[np.int64]:
    """The particle [cells, samples] with the most charge among each cell's blocks, or else 0."""
    charge, starts = blocks.flat[cells.order].numpy(), cells.starts.numpy()
    most = np.maximum.reduceat(charge, starts).repeat(cells.counts.numpy(), 0)
    particle = blocks.corners[cells.order, 1:2].numpy()
    return np.maximum.reduceat(np.where((charge == most) & (charge > 0), particle, 0), starts)
