"""The report's charts, for pixels, for wires and for the light."""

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
from tred_stages.plots.report.histograms import Histogram, HitHistograms
from tred_stages.plots.scene import ResultView
from tred_stages.plots.style import COLOURS, styled_figure
from tred_stages.results.frames import read_frames
from tred_stages.results.light import LightTotals, read_light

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
    found = HitHistograms(view)
    if not found.event_hits:
        return [], found.event_hits
    charge_label = f"{view.charge_name}\n(1000 electrons)"
    charge = _steps(found.charge.counts, found.charge.edges[0], charge_label, "hits")
    charts = [
        *_dqdx_chart(found.dqdx),
        *_energy_chart(found.event_energies, view.true_energies()),
        _chart("Hit charge", "The last bin holds all larger hits.", charge),
    ]
    if view.settings.readout.scheme != "qpix":  # Q-Pix has no ADC.
        adc = _steps(found.adc.counts, found.adc.edges[0], "ADC (counts)", "hits")
        charts.append(_chart("ADC", "", adc))
    charts.append(_drift_chart(found, charge_label))
    return charts + _occupancy_charts(found, view.summary["events"]), found.event_hits


def _drift_chart(found: HitHistograms, charge_label: str) -> Chart:
    """The hits' charge against their drift time, with the mean charge at each time."""
    both = found.time_and_charge
    with np.errstate(invalid="ignore"):
        mean = found.charge_by_time.counts / both.counts.sum(1)

    def draw(figure: Figure) -> None:
        _density(figure, both, "drift time (µs)", charge_label)
        figure.axes[0].stairs(mean, both.edges[0], baseline=None, color=COLOURS[1], label="mean")
        figure.axes[0].legend(loc="upper right")

    left_out = found.event_hits.total() - int(both.counts.sum())
    caption = f"From the event's start. Hits outside this range of times: {left_out:,}."
    return _chart("Charge against drift time", caption, draw)


def _occupancy_charts(found: HitHistograms, events: int) -> list[Chart]:
    """How the hits are spread over the run's `events` events, over TPCs and over the anodes."""
    without_hits = [0] * (events - len(found.event_hits))
    counts, edges = np.histogram([*found.event_hits.values(), *without_hits], 30)
    by_tpc = _steps(found.tpc.counts, found.tpc.edges[0], "TPC", "hits", log=False)
    return [
        _chart("Occupancy of events", "", _steps(counts, edges, "hits", "events", log=False)),
        _chart("Occupancy of TPCs", "", by_tpc),
        _chart(
            "Occupancy of the anodes",
            "All TPCs, seen along the drift.",
            lambda figure: _density(figure, found.anode, "z (cm)", "y (cm)"),
        ),
    ]


def _dqdx_chart(spectrum: Histogram) -> list[Chart]:
    """The spectrum of dQ/dx, or no chart if the hits hold no track."""
    counts, (edges,) = spectrum.counts, spectrum.edges
    if not counts.any():
        return []

    def draw(figure: Figure) -> None:
        axes = figure.subplots()
        axes.stairs(counts, edges, fill=True)
        axes.set(xlabel="dQ/dx (1000 electrons per cm)", ylabel="stretches", xscale="log")
        ticks = [10, 20, 50, 100, 200, 500, 1000]
        axes.set_xticks(ticks, map(str, ticks))

    below = np.append(0, counts.cumsum())
    median = np.interp(below[-1] / 2, below, edges)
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
        brightest = Chart(
            f"Light of event {event}", "The brightest event.", _png(figure), wide=True
        )
    return [
        _chart(
            "Light of each event",
            f"{share:.2%} of the photons become photoelectrons. Triggers: {totals.triggers:,}.",
            against_photons,
        ),
        _chart(
            "Light of each channel",
            "The mean over all events.",
            _steps(per_event, edges, "channel", "mean photoelectrons", log=False),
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
        _chart("Occupancy of channels", "", _steps(counts, edges, "channel", "regions", log=False)),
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
    """A function that draws a histogram, with the labels `x` and `y`."""

    def draw(figure: Figure) -> None:
        axes = figure.subplots()
        axes.stairs(counts, edges, fill=True)
        axes.set(xlabel=x, ylabel=y, yscale="log" if log else "linear")
        axes.xaxis.set_major_locator(MaxNLocator(6, integer=True))

    return draw


def _density(figure: Figure, hits: Histogram, x: str, y: str) -> None:
    """Draw a histogram of two axes, which are labelled `x` and `y`, as colours."""
    axes = figure.subplots()
    mesh = axes.pcolormesh(*hits.edges, hits.counts.T, norm=LogNorm(1, max(10, hits.counts.max())))
    axes.set(xlabel=x, ylabel=y)
    axes.grid(False)
    figure.colorbar(mesh, label="hits")
