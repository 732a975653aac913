"""From a hit's ADC value and time to its place and energy, at assumed constants. No torch here."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from operator import attrgetter

import numpy as np
from numpy.typing import NDArray

from tred_stages.detector import argon
from tred_stages.detector.model import Detector
from tred_stages.detector.pixels import first_pixels
from tred_stages.errors import InputError
from tred_stages.formats.hits.table import start_times
from tred_stages.resolve.detector import build_detector, overridden
from tred_stages.resolve.pixels.channels import pixel_values
from tred_stages.settings import Settings
from tred_stages.settings.load import Source, load_settings
from tred_stages.settings.schema import flatten
from tred_stages.transport.drift import surviving_share
from tred_stages.transport.recombination import escaping_share

Table = NDArray[np.void]
Array = NDArray[np.float64]

POINT = np.dtype(
    [("event_id", "i8"), *((name, "f8") for name in ("x", "y", "z", "electrons", "energy"))]
)

# The settings that an analyst knows only from calibrations. The others, such as the readout's
# scheme and the ADC's number of counts, are known by design.
CALIBRATED = (
    *(f"transport.{name}" for name in ("field", "temperature", "drift_speed", "lifetime")),
    *(f"transport.{name}" for name in ("recombination", "birks_a", "birks_k")),
    *(f"transport.{name}" for name in ("box_alpha", "box_beta")),
    *(f"readout.{name}" for name in ("gain", "pedestal", "gains_file", "pedestals_file")),
    *(f"readout.{name}" for name in ("v_cm", "v_ref", "adc_scale_factor", "adc_offset", "quantum")),
)

# One hit does not tell its dE/dx. This is a minimum-ionising muon's: 1.51 MeV cm²/g in argon,
# by the Particle Data Group's table.
ASSUMED_DEDX = 2.1  # MeV/cm
# A pad's signal rises before the electrons land, so the pad triggers early, and earlier still with
# a low threshold. At the trigger, the charge is on average _LEAD / threshold pitches from the pad.
# It arrives after that drift, plus _HOLD_SHARE of the hold. Both constants were fitted to simulated
# muons in all directions in Module 0.
_LEAD = 1260.0  # electrons
_HOLD_SHARE = 1 / 3


@dataclass(frozen=True)
class Calibration:
    """The constants that an analyst assumes of a pixel detector, which turn hits into points."""

    settings: Settings
    detector: Detector  # with the argon and the electronics that the settings give
    delays: Sequence[float]  # as `response_delays` gives them

    def assuming(self, *sources: Source) -> Calibration:
        """This calibration with changed settings. None stands for the detector's own value."""
        if not sources:
            return self
        settings = load_settings(self.settings, *sources)
        old, new = flatten(self.settings.model_dump()), flatten(settings.model_dump())
        withdrawn = any(new[name] is None and old[name] is not None for name in new)
        detector = self.detector
        if withdrawn or settings.detector != self.settings.detector:
            detector = build_detector(settings.detector)
        if [p.shape for p in detector.planes] != [p.shape for p in self.detector.planes]:
            raise InputError(
                f"detector: the hits are of '{self.detector.name}', and '{detector.name}' has "
                "other pixels; leave the detector out of the assumed settings"
            )
        return replace(self, settings=settings, detector=overridden(detector, settings))

    def points(self, hits: Table, starts: Table, labels: Table | None = None) -> Table:
        """A row of `POINT` for each hit of whole events, with the fields of its `labels` if any."""
        tpc, transport = hits["tpc"], self.settings.transport
        speed = np.array([each.medium.speed(transport.drift_speed) for each in self.detector.tpcs])
        electrons, waited = self._measured(hits)
        arrival = hits["t"] - waited + (self._leads() / speed - self.delays)[tpc]
        drift_time = arrival - start_times(starts, hits["event_id"])

        # A hit that is out of time cannot have drifted for longer than from the cathode.
        depth = np.array([each.high[0] - each.low[0] for each in self.detector.tpcs])
        possible_time = drift_time.clip(0, (depth / speed)[tpc])
        surviving = surviving_share(possible_time, self._of_tpcs("medium.lifetime")[tpc])
        field = self._of_tpcs("medium.field")
        escaping = escaping_share(transport.recombination, transport, ASSUMED_DEDX, field)

        points = np.zeros(len(hits), POINT.descr + ([] if labels is None else labels.dtype.descr))
        for name in ("event_id", "y", "z"):
            points[name] = hits[name]
        towards_anode = (self._of_tpcs("drift") * speed)[tpc]
        points["x"] = self._of_tpcs("anode")[tpc] - towards_anode * drift_time
        points["electrons"] = electrons
        points["energy"] = electrons / surviving / escaping[tpc] * argon.IONIZATION_ENERGY
        if labels is not None:
            for name in labels.dtype.names or ():
                points[name] = labels[name]
        return points

    def _leads(self) -> Array:
        """For each TPC, how far the charge still is from a pad when the pad triggers, in cm."""
        readout, threshold = self.settings.readout, self._of_tpcs("electronics.threshold")
        if readout.scheme == "qpix":
            threshold[:] = readout.quantum
        pitch = np.array([plane.pitch for plane in self.detector.planes])
        return pitch * np.minimum(_LEAD / threshold, 1)

    def _measured(self, hits: Table) -> tuple[Array, Array]:
        """Each hit's electrons, and the µs from their signal to the hit's time."""
        readout = self.settings.readout
        if readout.scheme == "qpix":
            return np.full(len(hits), readout.quantum), np.zeros(len(hits))
        electrons = self._decoded(hits)
        hold = self._of_tpcs("electronics.hold_cycles")[hits["tpc"]] * readout.clock
        waited = hold * (1 - _HOLD_SHARE)
        if readout.scheme == "burst":
            # No reset comes between the samples of a burst, so each holds the earlier ones.
            later, previous = self._later_samples(hits)
            electrons[later] -= electrons[previous]
            waited[later] = readout.burst_cycles * readout.clock / 2
        return electrons, waited

    def _decoded(self, hits: Table) -> Array:
        """The electrons that each hit's ADC value stands for."""
        adc = hits["adc"] + (0.5 if self.settings.readout.adc_rounding == "floor" else 0.0)
        electrons, firsts = np.zeros(len(hits)), first_pixels(self.detector)
        for tpc in np.unique(hits["tpc"]).tolist():
            own, columns = hits["tpc"] == tpc, self.detector.planes[tpc].shape[1]
            pixel = firsts[tpc] + hits["iy"][own].astype(np.int64) * columns + hits["iz"][own]
            of_pixels = {name: values[pixel] for name, values in self._pixel_values.items()}
            electronics = replace(self.detector.tpcs[tpc].electronics, **of_pixels)
            electrons[own] = electronics.decoded(adc[own])
        return electrons

    @cached_property
    def _pixel_values(self) -> dict[str, NDArray[np.float32]]:
        """Each pixel's gain and pedestal, where the settings name files of them."""
        readout = self.settings.readout
        files = {"gain": readout.gains_file, "pedestal": readout.pedestals_file}
        if not any(files.values()):
            return {}
        # The files count TPCs as the layout does, which a result file does not record.
        detector = build_detector(self.settings.detector)
        return {
            name: pixel_values(name, file, detector, []) for name, file in files.items() if file
        }

    def _later_samples(self, hits: Table) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
        """For the burst readout: the hits that follow another in their burst, and those others.

        Returns two arrays of rows of `hits`: each later sample, and the sample just before it.
        """
        readout, pixel = self.settings.readout, ("iz", "iy", "tpc", "event_id")
        order = np.lexsort([hits[name] for name in ("t", *pixel)])
        t, interval = hits["t"][order], readout.burst_cycles * readout.clock
        # A run is a series of hits on one pixel, each one sampling interval after the last. It may
        # hold several bursts.
        continues = np.abs(np.diff(t, prepend=-np.inf) - interval) < readout.clock / 2
        for name in pixel:
            continues[1:] &= np.diff(hits[name][order]) == 0
        firsts, run = np.flatnonzero(~continues), np.cumsum(~continues) - 1
        sample = np.arange(len(t)) - firsts[run]
        if readout.window:  # The window's opening may have cut off a run's first samples.
            since_opening = (t[firsts] - readout.window[0]) % (readout.window_period or np.inf)
            lengths = np.bincount(run)
            sample -= np.where(since_opening < interval, lengths, 0)[run]
        later = np.flatnonzero(continues & (sample % (readout.burst_samples + 1) > 0))
        return order[later], order[later - 1]

    def _of_tpcs(self, attribute: str) -> Array:
        """Each TPC's value of an attribute, such as `medium.field`."""
        return np.array([attrgetter(attribute)(tpc) for tpc in self.detector.tpcs], np.float64)
