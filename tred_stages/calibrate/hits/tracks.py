"""Find clean, straight muon tracks. Measured and simulated hits both pass through here.

A track is a cluster of hits in one TPC. Muons scatter, and a shower spoils only its own
surroundings, so a long track is cut into stretches, each with a line of its own.
Points are (distance from the anode, y, z), in cm.
"""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import least_squares
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from tred_stages.calibrate.hits.anodes import Anodes, Array

_VOXEL = 1.5  # pitches; hits are clustered in voxels of this side
_LINK = 3.1  # voxels that lie within this many sides of each other are in one cluster
_STRETCH, _SHORTEST = 30.0, 8.0  # cm: the usual length of a stretch, and the least
_LEAST_HITS = 12
# A stretch must span this many pitches across the anode, because one pixel that fires again and
# again looks like a track along the drift.
_FOOTPRINT = 5.0
_CORE = 2.25  # pitches from the line, within which a hit is the muon's own
_LEAST_CORE = 0.85  # of a stretch's hits
_WIDEST = 0.8  # pitches: the r.m.s. distance of those hits from the line
# A stretch with this many times the usual charge per cm at its depth is no single muon.
_HEAVY = 1.5
_TRIM, _CELL = 1.0, 3.0  # cm left out at each end; cm over which dQ/dx is taken
_LAG = 1.0  # µs from the arrival of a hit's charge to its digitisation, roughly
_BEYOND = 0.1  # of the full drift, by which a track may seem to lie behind the cathode

STRETCH = np.dtype(
    [("event", "i8"), ("tpc", "i4"), ("track", "i8"), ("start", "f8", 3), ("end", "f8", 3)]
)


@dataclass(frozen=True)
class Sample:
    """Straight stretches of muon tracks, with their hits and their cells.

    A cell is a few cm of a stretch, over which dQ/dx is taken. `hits` and `cells` are tables of
    columns, and in both the column `stretch` is a row of `stretches`.
    """

    stretches: Array  # of STRETCH
    # `charge`; `core`: whether the hit is near the line; `first`: whether it is its pixel's first;
    # `gap`: the µs since the pixel's previous hit; `lateral`: the cm from the line, within the
    # anode's plane; `late`: the cm from the line at right angles to that, positive for later hits.
    hits: dict[str, Array]
    # `length`; the core's `charge`, `hits` and `pixels`; the drift `time`; and the `angle` to the
    # anode, in degrees.
    cells: dict[str, Array]
    counts: dict[str, int]  # the hits and stretches that were rejected, by cause

    def of_tracks(self, tracks: Array) -> Sample:
        """The part of this sample that belongs to the given `tracks`."""
        kept = np.isin(self.stretches["track"], tracks)

        def part(table: dict[str, Array]) -> dict[str, Array]:
            rows = {name: column[kept[table["stretch"]]] for name, column in table.items()}
            return rows | {"stretch": (kept.cumsum() - 1)[rows["stretch"]]}

        return Sample(self.stretches[kept], part(self.hits), part(self.cells), self.counts)


def points(hits: Array, anodes: Anodes) -> Array:
    """Where each hit's charge was deposited [n, 3]: distance from the anode, y and z."""
    return np.column_stack([(hits["t"] - _LAG) * anodes.speed[hits["tpc"]], anodes.centres(hits)])


def clusters(hits: Array, anodes: Anodes) -> Array:
    """The number of each hit's cluster. Hits are merged into voxels first, which is quicker."""
    group = np.unique(hits["event"], return_inverse=True)[1] * len(anodes) + hits["tpc"]
    scaled = points(hits, anodes) / (_VOXEL * anodes.pitch[hits["tpc"], None])
    voxels = np.column_stack([group * np.ceil(_LINK), np.floor(scaled)])
    order = np.lexsort(voxels.T[::-1])
    fresh = np.append(True, np.diff(voxels[order], axis=0).any(1))
    pairs = KDTree(voxels[order[fresh]]).query_pairs(_LINK, output_type="ndarray")
    links = coo_array((np.ones(len(pairs), bool), tuple(pairs.T)), shape=(fresh.sum(),) * 2)
    cluster = np.empty(len(hits), np.int64)
    cluster[order] = connected_components(links, directed=False)[1][fresh.cumsum() - 1]
    return cluster


def select(hits: Array, anodes: Anodes) -> Sample | None:
    """The clean stretches among hits, and what lies along them; None if no cluster is large."""
    if not len(hits):
        return None
    hits = hits[np.lexsort([hits[name] for name in ("t", "pixel", "event")])]
    cluster = clusters(hits, anodes)
    large = np.bincount(cluster)[cluster] >= _LEAST_HITS
    if not large.any():
        return None
    hits, track = hits[large], np.unique(cluster[large], return_inverse=True)[1]
    place, pitch = points(hits, anodes), anodes.pitch[hits["tpc"]]
    stretch = _cut(place, track)
    member = np.unique(stretch, return_index=True)[1]
    tpc = hits["tpc"][member]

    usual = np.median(np.abs(hits["charge"]))
    weight = trust = hits["charge"].clip(usual / 2, 2 * usual)
    for reach in (4, 2, 1, 0.5, 0.5):
        centre, direction, along, offset = _lines(place, stretch, trust)
        distance = np.linalg.norm(offset, axis=1) / pitch
        trust = weight / (1 + (distance / (reach * _CORE)) ** 4)
    core = distance < _CORE
    low, high = _extent(along * core, stretch)
    found = np.zeros(len(member), STRETCH)
    found["event"], found["tpc"], found["track"] = hits["event"][member], tpc, track[member]
    found["start"], found["end"] = (centre + s[:, None] * direction for s in (low, high))

    size, in_core = np.bincount(stretch), np.bincount(stretch, core)
    across = np.linalg.norm((found["end"] - found["start"])[:, 1:], axis=1) / anodes.pitch[tpc]
    long = (high - low >= _SHORTEST) & (size >= _LEAST_HITS) & (across >= _FOOTPRINT)
    thin = np.bincount(stretch, core * distance**2) <= _WIDEST**2 * in_core
    straight = long & thin & (in_core >= _LEAST_CORE * size)
    depths = np.stack([found["start"][:, 0], found["end"][:, 0]])
    timely = (
        straight & (depths.min(0) > -_TRIM) & (depths.max(0) < (1 + _BEYOND) * anodes.depth[tpc])
    )
    charge = np.bincount(stretch, core * hits["charge"]) / (high - low).clip(_SHORTEST)
    clean = _ionising_least(charge, depths.mean(0), timely & (charge > 0))
    counts = {
        "hits_in_small_clusters": int((~large).sum()),
        "stretches_short": int((~long).sum()),
        "stretches_showering": int((long & ~straight).sum()),
        "stretches_out_of_time": int((straight & ~timely).sum()),
        "stretches_heavily_ionising": int((timely & ~clean).sum()),
    }

    again = np.append(False, (np.diff(hits["pixel"]) == 0) & (np.diff(track) == 0))
    sideways = np.cross(direction, (1, 1e-9, 0))
    sideways /= np.linalg.norm(sideways, axis=1, keepdims=True)
    columns = {
        "stretch": (clean.cumsum() - 1)[stretch],
        "charge": hits["charge"],
        "core": core,
        "first": ~again,
        "gap": np.diff(hits["t"], prepend=0) * again,
        "lateral": (offset * sideways[stretch]).sum(1),
        "late": (offset * np.cross(sideways, direction)[stretch]).sum(1),
    }
    kept = clean[stretch] & (along > low[stretch] + _TRIM) & (along < high[stretch] - _TRIM)
    columns = {name: column[kept] for name, column in columns.items()}
    cells = _cells(found[clean], columns, (along - low[stretch] - _TRIM)[kept], anodes)
    return Sample(found[clean], columns, cells, counts)


def lengths(stretches: Array) -> Array:
    """The length of each stretch, in cm."""
    return np.linalg.norm(stretches["end"] - stretches["start"], axis=1)


def _lines(place: Array, group: Array, weight: Array) -> tuple[Array, Array, Array, Array]:
    """Each group's centre and principal axis, and each point's place along and beside it."""
    sums = coo_array((weight, (group, np.arange(len(group))))).tocsr()
    centre = (sums @ place) / np.bincount(group, weight)[:, None]
    offset = place - centre[group]
    scatter = sums @ (offset[:, :, None] * offset[:, None]).reshape(-1, 9)
    direction = np.linalg.eigh(scatter.reshape(-1, 3, 3))[1][:, :, -1]
    along = (offset * direction[group]).sum(1)
    return centre, direction, along, offset - along[:, None] * direction[group]


def _extent(along: Array, group: Array) -> tuple[Array, Array]:
    low, high = np.zeros((2, group.max() + 1))
    np.minimum.at(low, group, along)
    np.maximum.at(high, group, along)
    return low, high


def _cut(place: Array, track: Array) -> Array:
    """The number of each hit's stretch."""
    along = _lines(place, track, np.ones(len(track)))[2]
    low, high = _extent(along, track)
    parts = np.round((high - low) / _STRETCH).clip(1)
    part = np.floor((along - low[track]) * (parts / (high - low + 1e-6))[track])
    return np.unique(track * parts.max() + part, return_inverse=True)[1]


def _ionising_least(charge: Array, depth: Array, among: Array) -> Array:
    """Which stretches have a charge per cm that is not far above the trend with depth."""
    if not among.any():
        return among
    logs = np.log(charge[among])
    trend = least_squares(
        lambda line: logs - line[0] - line[1] * depth[among],
        [np.median(logs), 0],
        loss="cauchy",
        f_scale=0.1,
    )
    light = among.copy()
    light[among] = trend.fun < np.log(_HEAVY)
    return light


def _cells(
    stretches: Array, hits: dict[str, Array], along: Array, anodes: Anodes
) -> dict[str, Array]:
    """Cut each stretch into equal cells between its trimmed ends, in which dQ/dx is taken."""
    whole = lengths(stretches)
    parts = np.round((whole - 2 * _TRIM) / _CELL).astype(np.int64)
    length, first = (whole - 2 * _TRIM) / parts, parts.cumsum() - parts
    stretch, own = np.repeat(np.arange(len(parts)), parts), hits["stretch"]
    cell = first[own] + np.minimum((along / length[own]).astype(np.int64), parts[own] - 1)
    slope = ((stretches["end"] - stretches["start"])[:, 0] / whole)[stretch]
    middle = _TRIM + (np.arange(len(stretch)) - first[stretch] + 0.5) * length[stretch]
    depth = stretches["start"][stretch, 0] + middle * slope
    summed = {"charge": hits["charge"], "hits": 1, "pixels": hits["first"]}
    return {
        "stretch": stretch,
        "length": length[stretch],
        "time": depth / anodes.speed[stretches["tpc"][stretch]],
        "angle": np.degrees(np.arcsin(np.abs(slope).clip(0, 1))),
        **{n: np.bincount(cell, hits["core"] * v, len(stretch)) for n, v in summed.items()},
    }
