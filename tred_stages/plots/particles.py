"""Colours and names for the particles of an event."""

import numpy as np
from numpy.typing import NDArray

from tred_stages.plots.style import COLOURS

_NAMES = {13: "μ⁻", -13: "μ⁺", 211: "π⁺", -211: "π⁻", 321: "K⁺", -321: "K⁻", 2212: "proton"}
_NAMES |= {2112: "neutron", 1000010020: "deuteron", 1000020040: "α", 0: "particle"}
_ELECTROMAGNETIC = (11, -11, 22)
_SHOWER_COLOUR, _REST_COLOUR = COLOURS[4], "#999999"
_OWN_COLOURS = [COLOURS[n] for n in (0, 2, 3, 6, 5, 1)]


def particle_colours(
    particles: NDArray[np.int64],
) -> tuple[list[tuple[str, str]], NDArray[np.intp]]:
    """A legend of names and colours, and each hit's entry in that legend.

    `particles` [hits, 3] has each hit's `vertex_id`, `traj_id` and PDG code. Electrons and photons
    are too many to tell apart, and share a colour. The other particles with the most hits get a
    colour each, and the rest are grey.
    """
    distinct, which, hits = np.unique(particles, axis=0, return_inverse=True, return_counts=True)
    electromagnetic = np.isin(distinct[:, 2], _ELECTROMAGNETIC)
    unknown = (distinct[:, 1] < 0) & (distinct[:, 2] == 0)
    several_vertices = len(np.unique(distinct[~unknown, 0])) > 1
    ranked = [n for n in np.argsort(-hits, kind="stable") if not (electromagnetic[n] or unknown[n])]

    legend: list[tuple[str, str]] = []
    entry = np.full(len(distinct), -1)
    for number, colour in zip(ranked, _OWN_COLOURS, strict=False):
        vertex, track, pdg = distinct[number].tolist()
        name = _NAMES.get(pdg, f"PDG {pdg}") + f", track {track}" * (track >= 0)
        entry[number] = len(legend)
        legend.append((name + f" of vertex {vertex}" * several_vertices, colour))
    if electromagnetic.any():
        entry[electromagnetic] = len(legend)
        legend.append(("electrons and photons", _SHOWER_COLOUR))
    if (entry < 0).any():
        name = "unknown" if unknown[entry < 0].all() else "others"
        entry[entry < 0] = len(legend)
        legend.append((name, _REST_COLOUR))
    return legend, entry[which.ravel()]
