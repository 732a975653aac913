"""The light of one event: what each SiPM sees, and each TPC's waveform."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.figure import FigureBase
from numpy.typing import NDArray

from tred_stages.results.light import Light

_MOST_TPCS = 8  # as many as there are colours
_FAINTEST = 1e-3  # the low end of the colour scale, over its high end


def draw_light(figure: FigureBase, light: Light) -> None:
    """Two panels for the brightest TPCs of the one event in `light`."""
    by_tpc = np.bincount(light.channels["tpc"], light.photoelectrons[0])
    brightest = np.argsort(-by_tpc)[:_MOST_TPCS]
    tpcs = np.sort(brightest[by_tpc[brightest] > 0])
    if not len(tpcs):
        figure.text(0.5, 0.5, "This event makes no light in the TPCs.", ha="center")
        return
    sipms, waveforms = (figure.add_axes((left, 0.17, 0.4, 0.7)) for left in (0.06, 0.58))
    _draw_sipms(sipms, light, tpcs)
    _draw_waveforms(waveforms, light, tpcs)
    title, lit = f"{by_tpc.sum():,.0f} photoelectrons", np.count_nonzero(by_tpc)
    if lit > len(tpcs):
        title += f"; the {len(tpcs)} brightest of {lit} TPCs"
    sipms.set_title(title, fontsize="medium")


def _draw_sipms(axes: Axes, light: Light, tpcs: NDArray[np.intp]) -> None:
    """Draw the SiPMs of `tpcs`: for each TPC, a column for its wall at low z and one at high z."""
    means = light.photoelectrons[0]
    scale = LogNorm(means.max() * _FAINTEST, means.max())
    for place, tpc in enumerate(tpcs):
        own = light.channels["tpc"] == tpc
        y, z = light.channels["y"][own], light.channels["z"][own]
        column = place + np.where(z > z.mean(), 0.18, -0.18)
        dots = axes.scatter(column, y, c=means[own].clip(scale.vmin), norm=scale, marker="s")
    axes.set_xticks(range(len(tpcs)), map(str, tpcs))
    axes.set(xlabel="TPC, with its walls at low z (left) and high z (right)", ylabel="y, up (cm)")
    axes.set_xlim(-0.6, len(tpcs) - 0.4)
    axes.grid(False)
    axes.figure.colorbar(dots, ax=axes, label="mean photoelectrons", extend="min", pad=0.02)


def _draw_waveforms(axes: Axes, light: Light, tpcs: NDArray[np.intp]) -> None:
    """Draw the summed waveform of each of `tpcs`, from the trigger with its largest pulse."""
    if not len(light.triggers):
        axes.set_axis_off()
        axes.text(0.5, 0.5, "No trigger, so no waveform was recorded.", ha="center")
        return
    width = light.waveforms.shape[1]
    record_tpcs = light.channels["tpc"][light.triggers["first_channel"][:, None] + np.arange(width)]
    for tpc in tpcs:
        pairs = zip(light.waveforms, record_tpcs == tpc, strict=True)
        if sums := [record[own].sum(0) for record, own in pairs if own.any()]:
            axes.plot(light.sample_times, min(sums, key=np.min), linewidth=0.9, label=f"TPC {tpc}")
    axes.set(xlabel="time from the trigger (µs)", ylabel="sum of channels (ADC counts)")
    title = f"Triggers: {len(light.triggers)}"
    if len(light.triggers) > 1:
        title += "; each TPC's largest record"
    axes.set_title(title, fontsize="medium")
    if axes.lines:
        axes.legend(loc="lower right", ncols=2)
