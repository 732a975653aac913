"""The report's charts. Results are read in slices, so a large run takes no more memory."""

import base64
import io
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from numpy.typing import NDArray

from tred_stages.detector.wires.geometry import VIEWS
from tred_stages.plots.light import draw_light
from tred_stages.plots.planes import draw_planes
from tred_stages.plots.report import dqdx
from tred_stages.plots.scene import ResultView
from tred_stages.plots.style import COLOURS, styled_figure
from tred_stages.results.frames import read_frames
from tred_stages.results.hits import hit_slices
from tred_stages.results.light import LightTotals, read_light

_CHARGE_EDGES = np.linspace(0, 80, 81)  # 1000 electrons
_DQDX_EDGES = np.geomspace(10, 1000, 101)  # 1000 electrons per cm
_MOST_WIRE_EVENTS = 2


@dataclass(frozen=True)
class Chart:
    """A picture that is part of the page."""

    title: str
    caption: str
    png: str  # base64
    wide: bool = False


def pixel_charts(view: ResultView) -> tuple[list[Chart], Counter[int]]:
    """The charts for pixels, and the number of hits in each event."""
    tpcs = view.detector.tpcs
    longest = (np.ptp(view.boxes[..., 0], axis=1) / view.drift_speeds).max()
    time_edges = np.linspace(0, 1.1 * longest, 56)
    low, high = view.boxes[:, 0].min(0), view.boxes[:, 1].max(0)
    anode_edges = [np.linspace(low[axis], high[axis], 71) for axis in (2, 1)]

    adc_edges = np.arange(max(tpc.electronics.adc_counts for tpc in tpcs) + 1) - 0.5

    charges, adcs, per_tpc = np.zeros(80), np.zeros(len(adc_edges) - 1), np.zeros(len(tpcs))
    drift, drift_sum, anode = np.zeros((55, 80)), np.zeros(55), np.zeros((70, 70))
    per_length, charge_label = (
        np.zeros(len(_DQDX_EDGES) - 1),
        f"{view.charge_name} (1000 electrons)",
    )
    events: Counter[int] = Counter()
    energies: dict[int, float] = {}
    for hits in hit_slices(view.folder):
        charge, time = view.charges(hits) / 1000, view.drift_times(hits)
        clipped = charge.clip(_CHARGE_EDGES[0], _CHARGE_EDGES[-1])
        charges += np.histogram(clipped, _CHARGE_EDGES)[0]
        adcs += np.histogram(hits["adc"], adc_edges)[0]
        per_tpc += np.bincount(hits["tpc"], minlength=len(tpcs))
        drift += np.histogram2d(time, clipped, [time_edges, _CHARGE_EDGES])[0]
        drift_sum += np.histogram(time, time_edges, weights=charge)[0]
        anode += np.histogram2d(hits["z"], hits["y"], anode_edges)[0]
        points = view.points(hits)
        stretches = (dqdx.dqdx(points) / 1000).clip(_DQDX_EDGES[0], _DQDX_EDGES[-1])
        per_length += np.histogram(stretches, _DQDX_EDGES)[0]
        numbers, which = np.unique(hits["event_id"], return_inverse=True)
        events.update(dict(zip(numbers.tolist(), np.bincount(which).tolist(), strict=True)))
        energies.update(zip(numbers.tolist(), np.bincount(which, points["energy"]), strict=True))
    if not events:
        return [], events

    def against_drift(figure: Figure) -> None:
        _density(figure, drift, [time_edges, _CHARGE_EDGES], "drift time (µs)", charge_label)
        with np.errstate(invalid="ignore"):
            mean = drift_sum / drift.sum(1)
        figure.axes[0].stairs(mean, time_edges, baseline=None, color=COLOURS[1], label="mean")
        figure.axes[0].legend(loc="upper right")

    per_event = [*events.values(), *[0] * (view.summary["events"] - len(events))]
    left_out = int(charges.sum() - drift.sum())
    charts = [
        *_dqdx_chart(per_length),
        *_energy_chart(energies, view.true_energies()),
        _chart(
            "Hit charge",
            "The last bin holds all larger hits.",
            _steps(charges, _CHARGE_EDGES, charge_label, "hits"),
        ),
        _chart("ADC", "", _steps(adcs, adc_edges, "ADC (counts)", "hits")),
        _chart(
            "Charge against drift time",
            f"From the event's start. Hits outside this range of times: {left_out:,}.",
            against_drift,
        ),
        _chart(
            "Occupancy of events", "", _steps(*np.histogram(per_event, 30), "hits", "events", False)
        ),
        _chart(
            "Occupancy of TPCs",
            "",
            _steps(per_tpc, np.arange(len(tpcs) + 1) - 0.5, "TPC", "hits", False),
        ),
        _chart(
            "Occupancy of the anodes",
            "All TPCs, seen along the drift.",
            lambda figure: _density(figure, anode, anode_edges, "z (cm)", "y (cm)"),
        ),
    ]
    if view.settings.readout.scheme == "qpix":  # which has no ADC
        charts = [chart for chart in charts if chart.title != "ADC"]
    return charts, events


def _dqdx_chart(counts: NDArray[np.float64]) -> list[Chart]:
    """The spectrum of dQ/dx, or no chart if the hits hold no track."""
    if not counts.any():
        return []

    def draw(figure: Figure) -> None:
        axes = figure.subplots()
        axes.stairs(counts, _DQDX_EDGES, fill=True)
        axes.set(xlabel="dQ/dx (1000 electrons per cm)", ylabel="stretches", xscale="log")
        ticks = [10, 20, 50, 100, 200, 500, 1000]
        axes.set_xticks(ticks, map(str, ticks))

    below = np.append(0, counts.cumsum())
    median = np.interp(below[-1] / 2, below, _DQDX_EDGES)
    caption = (
        f"Measured charge on {below[-1]:,.0f} straight stretches of {dqdx.LENGTH:g} cm, without "
        f"corrections. The median is {median * 1000:,.0f} electrons per cm."
    )
    return [_chart("dQ/dx", caption, draw)]


def _energy_chart(found: Mapping[int, float], deposited: Mapping[int, float]) -> list[Chart]:
    """Each event's reconstructed against its true energy, or no chart without true energies."""
    pairs = [(true, found.get(event, 0.0)) for event, true in deposited.items() if true > 0]
    if not pairs:
        return []
    true, reconstructed = np.transpose(pairs)

    def draw(figure: Figure) -> None:
        axes = figure.subplots()
        top = 1.05 * max(true.max(), reconstructed.max())
        axes.plot([0, top], [0, top], color="0.5", linewidth=0.8, label="equal")
        axes.plot(true, reconstructed, "o", markersize=4 if len(true) < 300 else 1, label="events")
        axes.set(xlabel="true energy in the TPCs (MeV)", ylabel="reconstructed energy (MeV)")
        axes.legend(loc="upper left")

    caption = (
        f"Points hold {reconstructed.sum() / true.sum():.1%} of the true energy. They assume the "
        "recombination of a fast muon, so protons read low."
    )
    return [_chart("Reconstructed against true energy", caption, draw)]


def light_charts(view: ResultView, totals: LightTotals) -> list[Chart]:
    """The light's yield, its share among the channels, and the brightest event."""
    if not totals.by_event.any():
        return []
    photons, channels = totals.events["photons"], len(totals.by_channel)

    def against_photons(figure: Figure) -> None:
        axes = figure.subplots()
        axes.plot(photons / 1e6, totals.by_event, "o", markersize=4 if len(photons) < 300 else 1)
        axes.set(xlabel="photons emitted in the TPCs (millions)", ylabel="mean photoelectrons")

    share = totals.by_event.sum() / photons.sum()
    per_event, edges = totals.by_channel / len(photons), np.arange(channels + 1) - 0.5
    event = int(totals.events["event_id"][totals.by_event.argmax()])
    with styled_figure(13, 3.4) as figure:
        figure.set_layout_engine("none")
        draw_light(figure, read_light(view.folder, event))
        brightest = Chart(f"Light of event {event}", "The brightest.", _png(figure), wide=True)
    return [
        _chart(
            "Light of each event",
            f"{share:.2%} of the photons become photoelectrons. Triggers: {totals.triggers:,}.",
            against_photons,
        ),
        _chart(
            "Light of each channel",
            "The mean over all events.",
            _steps(per_event, edges, "channel", "mean photoelectrons", False),
        ),
        brightest,
    ]


def wire_charts(view: ResultView) -> list[Chart]:
    """The ADC spectrum of each plane, the channels' occupancy, and the busiest events."""
    frames = read_frames(view.folder)
    table, top = frames.digitiser.channels, 2**frames.digitiser.bits
    spectra, occupancy = np.zeros(len(VIEWS) * top), np.zeros(len(table))
    for event in frames.events["event_id"]:
        for regions in frames.regions(event):
            row = np.searchsorted(table["channel"], regions["channel"])
            values = table["plane"][row, None] * top + regions["adc"]
            spectra += np.bincount(values.ravel(), minlength=len(spectra))
            occupancy += np.bincount(row, minlength=len(table))
    if not occupancy.any():
        return []

    def adc_spectra(figure: Figure) -> None:
        axes = figure.subplots()
        for name, counts in zip(VIEWS, spectra.reshape(-1, top), strict=True):
            axes.stairs(counts, np.arange(top + 1) - 0.5, label=name)
        axes.set(xlabel="ADC (counts)", ylabel="samples", yscale="log")
        axes.legend(title="plane")

    counts, edges = np.histogram(table["channel"], 120, weights=occupancy)
    charts = [
        _chart("ADC", "Samples in regions with signal.", adc_spectra),
        _chart("Occupancy of channels", "", _steps(counts, edges, "channel", "regions", False)),
    ]
    for event in np.sort(frames.events, order="regions")["event_id"][::-1][:_MOST_WIRE_EVENTS]:
        with styled_figure(11, 6.5) as figure:
            about = draw_planes(figure, frames, int(event))
            charts.append(Chart(f"Event {event}", f"Shown: {about}.", _png(figure), wide=True))
    return charts


def _chart(title: str, caption: str, draw: Callable[[Figure], None]) -> Chart:
    with styled_figure(4.6, 3.2) as figure:
        draw(figure)
        return Chart(title, caption, _png(figure))


def _png(figure: Figure) -> str:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=110)
    return base64.b64encode(buffer.getvalue()).decode()


def _steps(
    counts: NDArray[np.number], edges: NDArray[np.number], x: str, y: str, log: bool = True
) -> Callable[[Figure], None]:
    def draw(figure: Figure) -> None:
        axes = figure.subplots()
        axes.stairs(counts, edges, fill=True)
        axes.set(xlabel=x, ylabel=y, yscale="log" if log else "linear")
        axes.xaxis.set_major_locator(MaxNLocator(6, integer=True))

    return draw


def _density(
    figure: Figure, counts: NDArray[np.float64], edges: list[NDArray[np.float64]], x: str, y: str
) -> None:
    axes = figure.subplots()
    mesh = axes.pcolormesh(*edges, counts.T, norm=LogNorm(1, max(10, counts.max())))
    axes.set(xlabel=x, ylabel=y)
    axes.grid(False)
    figure.colorbar(mesh, label="hits")
