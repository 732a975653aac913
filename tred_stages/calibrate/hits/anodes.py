"""A detector's pixels as arrays, and the table that holds measured and simulated hits alike."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tred_stages.detector.pixels import first_pixels, pixel_centres
from tred_stages.resolve import PixelSetup, Setup
from tred_stages.resolve.detector import build_detector

Array = NDArray[Any]

# `pixel` counts through all TPCs, and `charge` is in electrons at the nominal gain.
HIT = np.dtype([("event", "i8"), ("tpc", "i4"), ("pixel", "i8"), ("t", "f8"), ("charge", "f8")])


class Anodes:
    """The pixel grids, drifts and gains of a detector, with one entry per TPC, in cm and µs."""

    def __init__(self, setup: Setup) -> None:
        settings, detector = setup.settings, setup.detector
        tpcs, self.name, self.clock = detector.tpcs, detector.name, settings.readout.clock
        self.origin = np.array([plane.origin for plane in detector.planes])
        self.shape = np.array([plane.shape for plane in detector.planes])
        self.pitch = np.array([plane.pitch for plane in detector.planes])
        self.end = np.array([[p.place(n, p.shape[n]) for n in (0, 1)] for p in detector.planes])
        self._detector = detector
        self.first = np.array(first_pixels(detector))
        self.x, self.drift = np.array([(tpc.anode, tpc.drift) for tpc in tpcs]).T
        self.depth = np.array([tpc.high[0] - tpc.low[0] for tpc in tpcs])
        self.speed = np.array([tpc.medium.speed(settings.transport.drift_speed) for tpc in tpcs])
        self.electronics = [tpc.electronics for tpc in tpcs]
        # `readout.gain` is the amplifiers' real gain, but charge is decoded with the designed gain.
        designed = build_detector(settings.detector, settings.cache_dir).tpcs
        self.nominal_gain = np.array([tpc.electronics.gain for tpc in designed])
        self.gain_ratio = np.array([front.gain for front in self.electronics]) / self.nominal_gain
        steps = np.array([front.decoded(1) - front.decoded(0) for front in self.electronics])
        self.adc_step = steps * self.gain_ratio  # electrons at the nominal gain
        self.rounding = settings.readout.adc_rounding
        values = setup.files.values if isinstance(setup, PixelSetup) else {}
        self.pedestals = values.get("pedestal")  # of each pixel, if a file gives them

    def __len__(self) -> int:
        return len(self.pitch)

    def pixel(self, tpc: Array, index: Array) -> Array:
        """The numbers of the pixels at `index` [n, 2]."""
        return self.first[tpc] + index[:, 0] * self.shape[tpc, 1] + index[:, 1]

    def centres(self, hits: Array) -> Array:
        """y and z [n, 2] of the hits' pixels."""
        tpc = hits["tpc"]
        iy, iz = np.divmod(hits["pixel"] - self.first[tpc], self.shape[tpc, 1])
        return pixel_centres(self._detector, tpc, iy, iz)

    def positions(self, tpc: Array, place: Array) -> Array:
        """Where y and z [n, 2] lie on the grids of their TPCs, in pitches."""
        found = np.zeros(place.shape)
        for number in np.unique(tpc):
            own, plane = tpc == number, self._detector.planes[number]
            found[own] = np.column_stack([plane.position(n, place[own, n]) for n in (0, 1)])
        return found

    def maps(self, values: Array) -> list[Array]:
        """Views [iy, iz] of an array that has an entry for each pixel."""
        parts = np.split(values, self.first[1:-1])
        return [part.reshape(shape) for part, shape in zip(parts, self.shape, strict=True)]

    def charge(self, hits: Array, adc: Array) -> Array:
        """What the hits' ADC values stand for, in electrons at the nominal gain."""
        tpc, charge = hits["tpc"], np.zeros(len(adc))
        counts = adc + 0.5 * (self.rounding == "floor")
        for number in np.unique(tpc):
            own, front = tpc == number, self.electronics[number]
            if self.pedestals is not None:
                front = replace(front, pedestal=self.pedestals[hits["pixel"][own]])
            charge[own] = front.decoded(counts[own])
        return charge * self.gain_ratio[tpc]

    def dithered(self, tpc: Array, charge: Array) -> Array:
        """Charge spread evenly over one count of the ADC, so that medians do not move in steps."""
        counts = np.random.default_rng(0).uniform(-0.5, 0.5, len(charge))
        return charge + self.adc_step[tpc] * counts
