"""Straight cosmic muons as segments, with Landau fluctuations and delta rays.

Soft collisions lose the restricted Bethe mean. Harder ones are drawn one by one from the 1/T²
spectrum, which gives Landau's distribution over any length; the hardest leave as delta rays.
Formulae and argon's constants: Particle Data Group, "Passage of particles through matter".
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from tred_stages.detector.argon import DENSITY
from tred_stages.transport.tables import Segments

Array = NDArray[np.float64]

_MUON, _ELECTRON = 105.658, 0.511  # MeV
_XI = 0.307075 / 2 * 18 / 39.948 * DENSITY  # MeV/cm: K/2 · Z/A · ρ
_EXCITATION = 188e-6  # MeV
_C, _A, _X1 = 5.2146, 0.19559, 3.0  # Sternheimer's density effect, with the power 3
# Muons at sea level, roughly: log-normal, with a mean of 4 GeV. Slower ones scatter too much.
_MOMENTUM, _LOG_WIDTH, _SLOWEST = 2200.0, 1.1, 300.0  # MeV
_SOFT, _DELTA, _HARDEST = 0.004, 0.35, 30.0  # MeV; a harder delta ray would fail the selection
_STEP = 0.4  # cm
_DELTA_STEPS, _DELTA_SCATTER = 4, 0.5  # of each delta ray; radians on each axis, in each


def muon_segments(start: Array, end: Array, random: np.random.Generator) -> Segments:
    """Event n is a muon from `start[n]` to `end[n]`, or the other way if that is downwards."""
    upwards = (end[:, 1] > start[:, 1])[:, None]
    start, end = np.where(upwards, end, start), np.where(upwards, start, end)
    whole = np.linalg.norm(end - start, axis=1)
    steps = np.ceil(whole / _STEP).astype(np.int64)
    muon = np.repeat(np.arange(len(steps)), steps)
    stride, length = ((end - start) / steps[:, None])[muon], (whole / steps)[muon]
    begin = start[muon] + stride * (np.arange(len(muon)) - (steps.cumsum() - steps)[muon])[:, None]

    momentum = random.lognormal(np.log(_MOMENTUM), _LOG_WIDTH, len(steps)).clip(_SLOWEST)
    boost = (momentum / _MUON)[muon]  # βγ
    beta2 = boost**2 / (1 + boost**2)
    x = np.log10(boost)
    screening = 2 * np.log(10) * x - _C + _A * (_X1 - x).clip(0) ** 3
    xi = _XI / beta2 * length
    energy = xi * (np.log(2 * _ELECTRON * boost**2 * _SOFT / _EXCITATION**2) - beta2 - screening)

    step = np.repeat(np.arange(len(muon)), random.poisson(xi * (1 / _SOFT - 1 / _HARDEST)))
    transfer = 1 / random.uniform(1 / _HARDEST, 1 / _SOFT, len(step))
    leaves = transfer > _DELTA
    energy += np.bincount(step, transfer * ~leaves, len(muon))
    step = step[leaves]
    origin = begin[step] + stride[step] * random.random((len(step), 1))
    path = _delta_rays(origin, stride[step] / length[step, None], transfer[leaves], random)

    event = np.concatenate([muon, np.tile(muon[step], _DELTA_STEPS)])
    order = np.argsort(event, kind="stable")
    return Segments.of(
        np.concatenate([begin, *path[:-1]])[order],
        np.concatenate([begin + stride, *path[1:]])[order],
        np.concatenate([energy, np.tile(transfer[leaves] / _DELTA_STEPS, _DELTA_STEPS)])[order],
        event=event[order],
    )


def _delta_rays(
    origin: Array, forward: Array, energy: Array, random: np.random.Generator
) -> list[Array]:
    """The corners [n, 3] of random walks that lose equal shares of their `energy` in each step."""
    cosine = np.sqrt(energy / (energy + 2 * _ELECTRON))[:, None]
    sideways = _unit(np.cross(forward, random.normal(size=forward.shape)))
    direction, path = cosine * forward + np.sqrt(1 - cosine**2) * sideways, [origin]
    ranges = _range(np.linspace(1, 0, _DELTA_STEPS + 1)[:, None] * energy)
    for length in -np.diff(ranges, axis=0):
        path.append(path[-1] + direction * length[:, None])
        direction = _unit(direction + _DELTA_SCATTER * random.normal(size=forward.shape))
    return path


def _range(energy: Array) -> Array:
    """The path of an electron in cm: about 1.5 MeV cm²/g when fast, and more as it slows."""
    return energy**2 / (energy + 0.17) / (1.5 * DENSITY)


def _unit(vectors: Array) -> Array:
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)
