"""The histograms of a pixel detector's hits, from which the report draws its charts."""

from collections import Counter
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from tred_stages.plots.report.dqdx import dqdx
from tred_stages.plots.scene import Array, ResultView
from tred_stages.results.hits import hit_slices

_CHARGE_EDGES = np.linspace(0, 80, 81)  # 1000 electrons
_DQDX_EDGES = np.geomspace(10, 1000, 101)  # 1000 electrons per cm
_QPIX_BINS, _TIME_BINS, _ANODE_BINS = 25, 55, 70


@dataclass
class Histogram:
    """Counts in fixed bins. `edges` has an array for each axis."""

    counts: Array
    edges: tuple[Array, ...]

    @classmethod
    def over(cls, *edges: Array) -> Self:
        """An empty histogram."""
        return cls(np.zeros([len(each) - 1 for each in edges]), edges)

    def fill(self, *values: ArrayLike, weights: Array | None = None) -> None:
        """Count entries, given by their `values` on each axis. Those beyond the edges are lost."""
        self.counts += np.histogramdd(np.column_stack(values), self.edges, weights=weights)[0]

    def clipped(self, values: Array) -> Array:
        """`values`, with those beyond the first axis moved into its end bins."""
        return values.clip(self.edges[0][0], self.edges[0][-1])


class HitHistograms:
    """The histograms of all hits of a result. Charges are in 1000 electrons.

    The hits are read in slices, so a large run takes no more memory than a small one.
    """

    def __init__(self, view: ResultView) -> None:
        tpcs, readout = view.detector.tpcs, view.settings.readout
        charge_edges = _CHARGE_EDGES
        if readout.scheme == "qpix":  # Charges are whole quanta, so each number of them has a bin.
            charge_edges = _whole_numbers(_QPIX_BINS) * readout.quantum / 1000
        longest_drift = (np.ptp(view.boxes[..., 0], axis=1) / view.drift_speeds).max()
        time_edges = np.linspace(0, 1.1 * longest_drift, _TIME_BINS + 1)
        low, high = view.boxes[:, 0].min(0), view.boxes[:, 1].max(0)
        _, y_edges, z_edges = np.linspace(low, high, _ANODE_BINS + 1).T

        self.charge = Histogram.over(charge_edges)
        self.adc = Histogram.over(_whole_numbers(max(tpc.electronics.adc_counts for tpc in tpcs)))
        self.tpc = Histogram.over(_whole_numbers(len(tpcs)))
        self.anode = Histogram.over(z_edges, y_edges)
        self.time_and_charge = Histogram.over(time_edges, charge_edges)
        self.charge_by_time = Histogram.over(time_edges)  # the sum of the hits' charges
        self.dqdx = Histogram.over(_DQDX_EDGES)
        self.event_hits: Counter[int] = Counter()
        self.event_energies: dict[int, float] = {}  # reconstructed, MeV
        for hits in hit_slices(view.folder):
            self._fill(view, hits)

    def _fill(self, view: ResultView, hits: NDArray[np.void]) -> None:
        """Count the hits of some whole events."""
        charge, time = view.charges(hits) / 1000, view.drift_times(hits)
        self.charge.fill(self.charge.clipped(charge))
        self.adc.fill(hits["adc"])
        self.tpc.fill(hits["tpc"])
        self.anode.fill(hits["z"], hits["y"])
        self.time_and_charge.fill(time, self.charge.clipped(charge))
        self.charge_by_time.fill(time, weights=charge)

        points = view.points(hits)
        self.dqdx.fill(self.dqdx.clipped(dqdx(points) / 1000))
        numbers, event_of_hit = np.unique(hits["event_id"], return_inverse=True)
        counts, energies = np.bincount(event_of_hit), np.bincount(event_of_hit, points["energy"])
        self.event_hits.update(dict(zip(numbers.tolist(), counts.tolist(), strict=True)))
        self.event_energies.update(zip(numbers.tolist(), energies, strict=True))


def _whole_numbers(count: int) -> Array:
    """The edges of one bin around each of the numbers from 0 to `count` − 1."""
    return np.arange(count + 1.0) - 0.5
