"""Small tables and short cuts for the tests of light."""

import numpy as np
import torch

from tred_stages.light_chain import LightChain
from tred_stages.resolve import resolve
from tred_stages.settings.load import load_settings
from tred_stages.transport.tables import Segments


def table(shape=(2, 3, 2, 48), vis=1e-3, bins=4):
    """The entries of a table as larnd-sim has them, with a flat time profile."""
    kind = [("vis", "f4"), ("t0", "f4"), ("t0_avg", "f4"), ("time_dist", "f4", (bins,))]
    entries = np.zeros(shape, kind)
    entries["vis"], entries["t0"], entries["t0_avg"] = vis, 0.5, (bins - 1) / 2
    entries["time_dist"] = 1 / bins
    return entries


def saved(path, array):
    """A table as .npz, or any other array as .npy."""
    if path.suffix == ".npz":
        np.savez_compressed(path, arr=array)
    else:
        np.save(path, array)
    return path


def chain_of(*settings):
    """The light of the 2x2, unless `settings` say otherwise. No response is solved for it."""
    base = {"detector.name": "2x2", "light.enabled": True}
    return LightChain(resolve(load_settings(base, *settings)), torch.device("cpu"))


def points(at, energy=1.0, dedx=2.1, t0=0.0, event=0):
    return Segments.of(at, at, energy, dedx, t0, event)


def light_of(chain, segments):
    """The datasets of light.h5, without any charge."""
    return chain.whole(lambda: [segments.to_numpy()])
