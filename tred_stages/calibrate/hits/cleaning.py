"""Put a file's hits on the detector's pixels, and set aside those that cannot be compared."""

from dataclasses import dataclass
from itertools import cycle

import numpy as np
from scipy import ndimage

from tred_stages.calibrate.hits.anodes import HIT, Anodes, Array
from tred_stages.calibrate.hits.tracks import clusters
from tred_stages.errors import InputError
from tred_stages.formats.hits.table import HitFile

_MOST_ASTRAY = 0.1  # share of the hits that may miss the pixels before the detector counts as wrong
_OFF_CENTRE = 0.3  # pitches
_LEAST_CHARGE, _MOST_CHARGE = 100.0, 1e6  # electrons; a median beyond these is in another unit
_INSTANT = 0.002  # full drifts; times that all lie this near to zero are in another unit
_EARLIEST, _LATEST = -10.0, 1.2  # the earliest time of a hit in µs, and the latest in full drifts
# A pixel is hot if it has more than _HOT_FACTOR times its neighbours' hits, plus _HOT_EXCESS.
_HOT_FACTOR, _HOT_EXCESS = 4, 40
# Dead pixels are sought in squares with these sides, in pixels. A square without hits is dead if at
# least _DEAD_EXPECTED tracks should have crossed it.
_DEAD_SIDES, _DEAD_EXPECTED = (1, 2, 4, 7), 5.0
_RIM = 4  # pixels; a track that begins this near to an edge or a hole may have come from there
_MOSTLY_LIVE = 0.9
_ADC = ("pedestal", "v_cm", "v_ref", "adc_counts", "adc_scale_factor", "adc_offset")


@dataclass(frozen=True)
class Cleaned:
    """Hits whose start time is known, in the order of events."""

    hits: Array  # of HIT
    masked: Array  # [pixels] bool: dead or hot
    counts: dict[str, int]


def clean(file: HitFile, anodes: Anodes) -> Cleaned:
    """The usable hits, and a count of all the others."""
    if not len(file.t):
        causes = "".join(f"; {notice}" for notice in file.notices if file.left_out)
        raise InputError(f"{file.path}: holds no hits, and so too few tracks{causes}")
    tpc, pixel = _locate(file, anodes)
    _check_readout(file, anodes)
    inside = pixel >= 0
    hits = np.zeros(inside.sum(), HIT)
    hits["event"], hits["tpc"], hits["pixel"] = file.event[inside], tpc[inside], pixel[inside]
    hits["t"], hits["charge"] = file.t[inside], file.charge[inside]
    if file.adc is not None:
        hits["charge"] = anodes.charge(hits, file.adc[inside])
    elif file.gain is not None:
        hits["charge"] *= file.gain / anodes.nominal_gain[hits["tpc"]]
    if file.simulated and anodes.rounding == "floor":
        # ndlar_flow decodes an ADC count to its lower edge. In real data the measured pedestal
        # makes up for that; simulated hits need half a count more.
        hits["charge"] += anodes.adc_step[hits["tpc"]] / 2
    if not _LEAST_CHARGE <= (usual := np.median(hits["charge"])) <= _MOST_CHARGE:
        raise InputError(f"{file.path}: the median charge is {usual:.3g}; it must be in electrons")

    order = np.lexsort([hits[name] for name in ("charge", "t", "pixel", "event")])
    hits, timed = hits[order], file.timed[inside][order]
    again = np.append(False, (np.diff(hits["event"]) == 0) & (np.diff(hits["pixel"]) == 0))
    repeated = again & (np.diff(hits["t"], prepend=0) < anodes.clock / 2)
    dead, hot = _bad_pixels(hits["pixel"][~repeated], hits["pixel"][~again], anodes)
    if file.disabled is not None and len(anodes) == 1:
        off = _pixels(file.disabled, np.zeros(len(file.disabled), int), anodes)[0]
        dead[off[off >= 0]] = True
    masked = dead | hot
    kept = ~repeated & ~masked[hits["pixel"]]
    hits, timed = hits[kept], timed[kept]
    hits["charge"] = anodes.dithered(hits["tpc"], hits["charge"])

    timed &= _in_time(file, hits, timed, anodes)
    anchored = _anode_crossers(hits[~timed], masked, anodes)
    counts = {
        "events": len(np.unique(file.event)),
        "hits": len(file.t),
        "rows_left_out": file.left_out,
        "hits_outside": int((~inside).sum()),
        "hits_repeated": int(repeated.sum()),
        "hits_on_masked_pixels": int((~kept & ~repeated).sum()),
        "dead_pixels": int(dead.sum()),
        "hot_pixels": int(hot.sum()),
        "events_without_start": len(np.unique(hits["event"][~timed])),
        "events_timed_by_anode": len(np.unique(anchored["event"])),
        "hits_without_start": int((~timed).sum()) - len(anchored),
    }
    hits = np.concatenate([hits[timed], anchored])
    return Cleaned(hits[np.argsort(hits["event"], kind="stable")], masked, counts)


def _locate(file: HitFile, anodes: Anodes) -> tuple[Array, Array]:
    """Each hit's TPC, and its pixel or -1."""
    place = np.column_stack([file.y, file.z])
    tpc = _tpcs(file, place, anodes)
    readings = [place]
    if file.centred:
        readings.append(place + (anodes.origin[0] + anodes.end[0]) / 2)
    pixel, centred = max(
        (_pixels(each, tpc, anodes) for each in readings), key=lambda p: p[1].sum()
    )
    if (share := (pixel < 0).mean()) > _MOST_ASTRAY:
        (y0, z0), (y1, z1) = anodes.origin.min(0), anodes.end.max(0)
        tpcs = "" if file.tpc is None else f", TPCs {file.tpc.min()} to {file.tpc.max()}"
        theirs, ours = "", ""
        if file.anode is not None:
            theirs, ours = (
                f", anodes at x {x.min():.4g} to {x.max():.4g} cm" for x in (file.anode, anodes.x)
            )
        raise InputError(
            f"{file.path}: {share:.0%} of the hits lie outside the detector '{anodes.name}'. They "
            f"span y {file.y.min():.4g} to {file.y.max():.4g}, z {file.z.min():.4g} to "
            f"{file.z.max():.4g} cm{tpcs}{theirs}; it has y {y0:.4g} to {y1:.4g}, "
            f"z {z0:.4g} to {z1:.4g} cm, TPCs 0 to {len(anodes) - 1}{ours}. "
            "Name their detector with --detector or -c"
        )
    if (share := 1 - centred[pixel >= 0].mean()) > _MOST_ASTRAY:
        raise InputError(
            f"{file.path}: {share:.0%} of the hits lie between the pixels of the detector "
            f"'{anodes.name}', whose pitch is {anodes.pitch[0]:g} cm; check its pitch and position"
        )
    return tpc, pixel


def _check_readout(file: HitFile, anodes: Anodes) -> None:
    """Refuse simulated hits whose ADC values the settings would decode wrongly."""
    for made, front in zip(cycle(file.readouts), anodes.electronics, strict=False):
        if (scheme := made.get("scheme")) not in (None, "larpix"):
            raise InputError(f"{file.path}: hits are compared for larpix, but these are {scheme}'s")
        ours = {name: getattr(front, name) for name in _ADC} | {"adc_rounding": anodes.rounding}
        if anodes.pedestals is not None:
            ours = {name: value for name, value in ours.items() if name != "pedestal"}
        elif made.get("pedestals_file"):
            ours["pedestals_file"] = None
        if differing := [
            f"readout.{name}={made[name]}"
            for name, value in ours.items()
            if made.get(name) not in (None, value)
        ]:
            raise InputError(
                f"{file.path}: its ADC values were made with {', '.join(differing)}; "
                "give compare the same settings, so that it can decode them"
            )


def _tpcs(file: HitFile, place: Array, anodes: Anodes) -> Array:
    if file.tpc is not None:
        return file.tpc
    tpc, nearest = np.full(len(place), -1), np.full(len(place), np.inf)
    for number in range(len(anodes)):
        over = ((place >= anodes.origin[number]) & (place < anodes.end[number])).all(1)
        if file.anode is None and (tpc[over] >= 0).any():
            raise InputError(
                f"{file.path}: has no column 'tpc', but the detector '{anodes.name}' has several "
                "TPCs behind one another; add it, or name another detector with --detector or -c"
            )
        distance = np.zeros(len(tpc)) if file.anode is None else abs(file.anode - anodes.x[number])
        over &= distance < np.minimum(nearest, anodes.depth[number])
        tpc[over], nearest[over] = number, distance[over]
    return tpc


def _pixels(place: Array, tpc: Array, anodes: Anodes) -> tuple[Array, Array]:
    """The pixel at each y and z [n, 2], or -1; and whether that is near its centre."""
    known = tpc.clip(0, len(anodes) - 1)
    index, within = np.divmod(anodes.positions(known, place), 1)
    inside = (tpc == known) & ((index >= 0) & (index < anodes.shape[known])).all(1)
    whole = np.where(inside[:, None], index, 0).astype(np.int64)
    pixel = np.where(inside, anodes.pixel(known, whole), -1)
    return pixel, inside & (np.abs(within - 0.5) < _OFF_CENTRE).all(1)


def _bad_pixels(of_hits: Array, of_events: Array, anodes: Anodes) -> tuple[Array, Array]:
    """Which pixels are dead and which are hot.

    `of_hits` lists the pixel of every hit, and `of_events` lists each pixel once for every event in
    which it fired.
    """
    total = anodes.first[-1]
    dead, hot = np.zeros(total, bool), np.zeros(total, bool)
    counted = (np.bincount(pixels, minlength=total) for pixels in (of_hits, of_events))
    for hits, events, is_dead, is_hot in zip(*map(anodes.maps, (*counted, dead, hot)), strict=True):
        if hits.max() <= 1:
            continue
        usual = ndimage.percentile_filter(hits, 75, size=5, mode="mirror")
        is_hot[:] = hits > _HOT_FACTOR * usual + _HOT_EXCESS
        for side in _DEAD_SIDES:
            around = ndimage.uniform_filter(np.where(is_hot, 0.0, events), 4 * side + 3)
            empty = ndimage.binary_opening(events == 0, np.ones((side, side)))
            is_dead |= empty & (around * np.sqrt(side) > _DEAD_EXPECTED)
    return dead, hot


def _in_time(file: HitFile, hits: Array, timed: Array, anodes: Anodes) -> Array:
    """Whether most hits of each hit's event come within one drift of its start."""
    drift = anodes.depth / anodes.speed
    within = (hits["t"] > _EARLIEST) & (hits["t"] < _LATEST * drift[hits["tpc"]] - _EARLIEST)
    if timed.any() and (share := 1 - within[timed].mean()) > 0.5:
        raise InputError(
            f"{file.path}: {share:.0%} of the hits lie outside the detector '{anodes.name}' in "
            f"time: their median t is {np.median(hits['t'][timed]):.6g}, and a full drift takes "
            f"{drift.max():.0f} µs; t must be in µs from the event's start"
        )
    if timed.any() and (usual := np.quantile(abs(hits["t"][timed]), 0.9)) < _INSTANT * drift.min():
        raise InputError(
            f"{file.path}: nine in ten hits have a t within {usual:.3g} of zero, and a full drift "
            f"takes {drift.max():.0f} µs; t must be in µs from the event's start"
        )
    event = np.unique(hits["event"], return_inverse=True)[1]
    return (2 * np.bincount(event, within) >= np.bincount(event))[event]


def _anode_crossers(hits: Array, masked: Array, anodes: Anodes) -> Array:
    """The tracks that cross the anode, timed by their first hit.

    A muon that goes through the argon, and whose hits begin well within the anode's edges, must
    have crossed the anode there. Only the largest cluster of each event is considered.
    """
    if not len(hits):
        return hits
    live = np.concatenate(
        [
            ndimage.uniform_filter(1.0 - each, 2 * _RIM + 1, mode="constant").ravel()
            for each in anodes.maps(masked)
        ]
    )
    cluster = clusters(hits, anodes)
    order = np.lexsort([hits["t"], cluster, -np.bincount(cluster)[cluster], hits["event"]])
    _, first, event = np.unique(hits["event"][order], return_index=True, return_inverse=True)
    hits, cluster, first = hits[order], cluster[order], first[event]
    hold = np.array([each.hold_cycles for each in anodes.electronics]) * anodes.clock
    hits["t"] += hold[hits["tpc"]] - hits["t"][first]
    return hits[(cluster == cluster[first]) & (live[hits["pixel"][first]] > _MOSTLY_LIVE)]
