"""Measure dQ/dx, the charge per length of track, from points alone.

The charge is summed in balls around some of the points. A ball counts only if its points form a
thin line that goes through the whole ball.
"""

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from tred_stages.plots.scene import Array

LENGTH = 4.0  # cm of track in one value
_TAPER = 1.0  # cm over which a ball's edge fades, so that whole pixels do not make steps
_SPACING = 3.0  # cm; each cube of this side gives one ball
_OFF_CENTRE = 0.25  # cm between a ball's centre and its points' mean; more where a track ends
_WIDTH = 0.5  # cm r.m.s. about a line; more at a vertex, or in a shower


def dqdx(points: NDArray[np.void]) -> Array:
    """Electrons per cm, in balls of the diameter `LENGTH` that one straight track goes through."""
    event = np.unique(points["event_id"], return_inverse=True)[1]
    # The fourth coordinate keeps events apart.
    places = np.column_stack([points["x"], points["y"], points["z"], event * 2 * LENGTH])
    centres = places[np.unique(np.floor(places / _SPACING), axis=0, return_index=True)[1]]

    radius = (LENGTH + _TAPER) / 2
    pairs = KDTree(centres).sparse_distance_matrix(KDTree(places), radius, output_type="ndarray")
    ball, point = pairs["i"], pairs["j"]
    weight = ((radius - pairs["v"]) / _TAPER).clip(max=1)

    def total(values: Array | float) -> Array:
        return np.bincount(ball, weight * values, len(centres))

    offsets, hits = (places[point, :3] - centres[ball, :3]).T, total(1.0)
    mean = np.array([total(a) / hits for a in offsets]).T
    moments = np.array([[total(a * b) / hits for a in offsets] for b in offsets]).T
    variances, axes = np.linalg.eigh(moments - mean[:, :, None] * mean[:, None])
    thin = variances[:, :2].sum(1) < _WIDTH**2
    centred = np.abs((mean * axes[:, :, 2]).sum(1)) < _OFF_CENTRE
    # A line through the whole ball has the variance LENGTH² / 12.
    long = variances[:, 2] > 0.75 * LENGTH**2 / 12
    return (total(points["electrons"][point]) / LENGTH)[thin & centred & long]
