"""The particle that dominates each hit, from the segments that made the hit. No torch here."""

from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

from tred_stages.formats.segments import SegmentArrays

# Within an event, these three tell one particle from another.
_PARTICLE = ("traj_id", "vertex_id", "pdg")
LABEL = np.dtype([*((name, "i8") for name in _PARTICLE), ("purity", "f8")])


def hit_labels(
    truth: NDArray[np.void], hits: int, slices: Iterable[SegmentArrays]
) -> NDArray[np.void]:
    """A row of `LABEL` for each of the `hits` hits that `truth` numbers from 0.

    `slices` hold the input's rows that `truth` names. The dominant particle is the one whose
    segments together induced the most, and purity is its share among the particles whose sum is
    positive. The far field belongs to no particle, and is left out.
    """
    labels = np.zeros(hits, LABEL)
    labels["traj_id"] = labels["vertex_id"] = -1
    truth = truth[truth["row"] >= 0]
    if not len(truth):
        return labels
    rows, row_of_source = np.unique(truth["row"], return_inverse=True)
    particles, particle_of_row = np.unique(_particles(rows, slices), axis=0, return_inverse=True)

    # Sum the electrons over each pair of a hit and a particle.
    pair_of_source = truth["hit"] * len(particles) + particle_of_row.ravel()[row_of_source]
    pairs, which = np.unique(pair_of_source, return_inverse=True)
    electrons = np.bincount(which, truth["electrons"])
    positive = electrons > 0
    hit, particle = np.divmod(pairs[positive], len(particles))
    electrons = electrons[positive]

    largest_first = np.lexsort([-electrons, hit])
    labelled, first = np.unique(hit[largest_first], return_index=True)
    dominant = largest_first[first]
    for name, column in zip(_PARTICLE, particles.T, strict=True):
        labels[name][labelled] = column[particle[dominant]]
    labels["purity"][labelled] = electrons[dominant] / np.bincount(hit, electrons)[labelled]
    return labels


def _particles(rows: NDArray[np.int64], slices: Iterable[SegmentArrays]) -> NDArray[np.int64]:
    """The values [rows, 3] of `_PARTICLE` in the input's `rows`, which are in ascending order."""
    found = np.zeros((len(rows), len(_PARTICLE)), np.int64)
    for part in slices:
        place = np.searchsorted(rows, part["row"]).clip(max=len(rows) - 1)
        wanted = rows[place] == part["row"]
        found[place[wanted]] = np.column_stack([part[name][wanted] for name in _PARTICLE])
    return found
