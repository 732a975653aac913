"""From a file of hits to what `comparison.json` holds."""

from collections.abc import Callable, Iterator, Sequence
from itertools import combinations
from typing import Any

import numpy as np

from tred_stages.calibrate.hits.anodes import Anodes, Array
from tred_stages.calibrate.hits.cleaning import clean
from tred_stages.calibrate.hits.constants import CONSTANTS, Space
from tred_stages.calibrate.hits.figures import Bins, Figures, resampled, spread, twin_weights
from tred_stages.calibrate.hits.fit import Fit, fit
from tred_stages.calibrate.hits.tracks import Sample, lengths, select
from tred_stages.calibrate.hits.twins import Simulator, copies_for
from tred_stages.errors import InputError
from tred_stages.formats.hits.table import HitFile
from tred_stages.resolve import PixelSetup, Setup

_LEAST_TRACKS, _LEAST_TO_FIT = 5, 20
# Tracks are first sought in this many hits. The number is doubled until there are enough tracks.
_FIRST_HITS = 300_000
_COMPARED = 30_000.0  # cm of simulated track, at least
_TRADING = 0.8  # a correlation from which two constants are named together
_LOOSE = 0.5  # a relative error above which a constant counts as poorly fixed
_POOR = 4.0  # a `Fit.misfit` above which the user is warned


def check_setup(setup: Setup) -> None:
    """Refuse a setup whose readout gives no hits with a measured charge."""
    if not isinstance(setup, PixelSetup):
        raise InputError(f"detector: '{setup.detector.name}' has wires, and only pixels give hits")
    if setup.scheme != "larpix":
        raise InputError(f"readout.scheme: hits are compared for larpix, not for {setup.scheme}")
    if setup.settings.scan:
        raise InputError("scan: only the workflow scans; compare takes one value of each setting")
    if setup.settings.variations:
        raise InputError("variations: only the workflow runs them; compare takes plain settings")


class Comparison:
    """The comparison of a file's muons with simulated ones.

    Building it checks the input, and `run` does the work.
    """

    def __init__(self, file: HitFile, setup: Setup, names: Sequence[str], most_tracks: int) -> None:
        self._setup, self._names, anodes = setup, names, Anodes(setup)
        self._path, self._cleaned = file.path, clean(file, anodes)
        sample, unread = _first_tracks(self._cleaned.hits, anodes, most_tracks)
        found = np.unique(sample.stretches["track"]) if sample else np.zeros(0)
        self.counts = self._cleaned.counts | (sample.counts if sample else {})
        self.counts |= {"hits_not_needed": unread, "tracks_not_needed": len(found[most_tracks:])}
        self._tracks = found[:most_tracks]
        self.counts["tracks"] = len(self._tracks)
        work, least = ("a fit", _LEAST_TO_FIT) if names else ("a comparison", _LEAST_TRACKS)
        if sample is None or len(self._tracks) < least:
            raise InputError(
                f"{file.path}: too few tracks: {len(self._tracks)} clean, straight ones, and "
                f"{work} needs {least} ({counted(self.counts)})"
            )
        self._sample = sample.of_tracks(self._tracks)
        self._bins = Bins.of(self._sample, anodes)

    def run(self, say: Callable[[str], None], advance: Callable[[float], None]) -> dict[str, Any]:
        """The result as plain data. After a fit, its figures are of the tracks left unseen."""
        setup, sample, bins = self._setup, self._sample, self._bins
        simulator = Simulator(setup, self._cleaned.masked, advance)
        changes, fitted, warnings = {}, None, list[str]()
        if self._names:
            space, seen = Space(self._names, setup, bins.least_gap), self._tracks[::2]
            found = fit(sample.of_tracks(seen), bins, space, simulator, say)
            changes, sample = space.changes(found.position), sample.of_tracks(self._tracks[1::2])
            fitted = _described(found, space) | {"tracks": len(seen)}
            warnings += _of_the_fit(fitted, found, space)
        warnings += _of_the_gap(bins, setup, changes)

        copies = copies_for(sample.stretches, _COMPARED)
        (twins,) = simulator.twins(sample.stretches, copies, [changes])
        weights = resampled(sample.stretches["track"], setup.settings.seed)
        theirs = Figures(sample, weights, bins)
        ours = Figures(twins, twin_weights(twins, copies, weights), bins)
        curves = _paired(theirs.curves(), ours.curves())
        return {
            "input": str(self._path),
            "counts": self.counts,
            "compared": {
                "tracks": len(np.unique(sample.stretches["track"])),
                "length": float(lengths(sample.stretches).sum()),
                "copies": copies,
                "twins_selected": len(twins.stretches) / copies / len(sample.stretches),
            },
            "figures": _paired(theirs.numbers(), ours.numbers()),
            "curves": {n: {"edges": _plain(bins.edges[n]), **each} for n, each in curves.items()},
            "fit": fitted,
            "warnings": warnings,
        }


def counted(counts: dict[str, int]) -> str:
    """The counts that are not zero, as text for the user."""
    return ", ".join(f"{name.replace('_', ' ')}: {n:,}" for name, n in counts.items() if n)


def _first_tracks(hits: Array, anodes: Anodes, wanted: int) -> tuple[Sample | None, int]:
    """The selection from enough of the first events, and how many hits come after those."""
    size = _FIRST_HITS
    while size < len(hits):
        stop = int(np.searchsorted(hits["event"], hits["event"][size], "right"))
        sample = select(hits[:stop], anodes)
        if sample and len(np.unique(sample.stretches["track"])) >= wanted:
            return sample, len(hits) - stop
        size *= 2
    return select(hits, anodes), 0


def _paired(measured: dict[str, Array], simulated: dict[str, Array]) -> dict[str, Any]:
    """One figure in both samples, with the error of their difference.

    Both samples are resampled by the same tracks.
    """
    return {
        name: {
            "measured": _plain(theirs[0]),
            "simulated": _plain(simulated[name][0]),
            "error": _plain(spread(simulated[name] - theirs)),
            "measured_error": _plain(spread(theirs)),
            "simulated_error": _plain(spread(simulated[name])),
        }
        for name, theirs in measured.items()
    }


def _plain(values: Array) -> Any:
    """Values as JSON can hold them, with None in place of NaN."""
    return np.ma.masked_invalid(values).tolist()


def _described(found: Fit, space: Space) -> dict[str, Any]:
    errors, values = found.resamples.std(0), space.values(found.position)
    pulls = (found.resamples - found.resamples.mean(0)) / errors.clip(1e-12)
    correlation = pulls.T @ pulls / len(pulls)
    degeneracies = [
        f"{one} trades against {other}: their correlation is {correlation[i, j]:+.2f}"
        for (i, one), (j, other) in combinations(enumerate(space.names), 2)
        if abs(correlation[i, j]) > _TRADING
    ]
    degeneracies += [
        f"{name} trades against recombination and the muons' energy loss, which are assumed: "
        f"with 1% more charge it would be 1% {way}, and its error leaves that out"
        for name, way in (("gain", "lower"), ("threshold", "higher"))
        if name in space.names
    ]
    return {
        "converged": found.converged,
        "parameters": {
            name: {
                "start": _plain(np.array(space.given[name])),
                "value": values[name],
                "error": CONSTANTS[name].error(found.position[n], errors[n]),
                "unit": CONSTANTS[name].unit,
            }
            for n, name in enumerate(space.names)
        },
        "settings": space.changes(found.position),
        "correlation": correlation.tolist(),
        "degeneracies": degeneracies,
        "misfit": found.misfit,
        "history": found.history,
    }


def _of_the_fit(described: dict[str, Any], found: Fit, space: Space) -> Iterator[str]:
    for name in space.uneven:
        yield f"{name} differs among the TPCs, but one value is fitted for them all"
    for n, (name, each) in enumerate(described["parameters"].items()):
        if CONSTANTS[name].power < 0 and each["error"] is None:
            least = CONSTANTS[name].value(found.position[n] + 2 * found.resamples[:, n].std())
            yield f"{name} is too long to measure: within two errors it is above {least:.0f} µs"
        elif np.isclose(found.position[n], [space.low[n], space.high[n]]).any():
            yield f"{name} ends at the limit of its range, so its error is only a rough guide"
        elif each["error"] is None or each["error"] > _LOOSE * each["value"]:
            yield f"{name} is barely constrained, so its error is only a rough guide"
    if not found.converged:
        yield "the fit has not converged; go on from its result, or fit fewer constants"
    if found.misfit > _POOR:
        yield (
            f"the figures still differ by {found.misfit**0.5:.1f} errors r.m.s.: the fitted values "
            "make up for something else, such as a setting that was not fitted"
        )


def _of_the_gap(bins: Bins, setup: Setup, changes: dict[str, float]) -> Iterator[str]:
    fronts = [tpc.electronics for tpc in setup.detector.tpcs]
    ours = min(e.hold_cycles + max(e.busy_cycles, e.reset_cycles) + 1 for e in fronts)
    if bins.least_gap not in (0, ours) and "readout.busy_cycles" not in changes:
        yield (
            f"a pixel's measured hits are {bins.least_gap} cycles or more apart, but simulated "
            f"ones {ours}: set readout.hold_cycles and readout.busy_cycles, or --fit hold_cycles"
        )
