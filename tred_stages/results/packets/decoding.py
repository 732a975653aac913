"""The constants with which ndlar_flow must decode a setup's packets, under its names for them."""

from tred_stages.detector.model import Electronics
from tred_stages.formats.larndsim.channels import QUANTITIES
from tred_stages.formats.larndsim.geometry import ChannelMap
from tred_stages.formats.larndsim.packets import Format
from tred_stages.resolve import Setup

_KV_PER_MM = 0.1  # in one kV/cm


def flow_advice(setup: Setup, channels: ChannelMap, form: Format) -> str:
    """Advice on the constants for ndlar_flow's YAML files.

    With other values, ndlar_flow gives wrong results and no warning.
    """
    tpcs, readout = setup.detector.tpcs, setup.settings.readout
    adc = _by_tpc([_listed(adc_constants(tpc.electronics)) for tpc in tpcs])
    field = _by_tpc([f"e_field: {tpc.medium.field * _KV_PER_MM:.7g}" for tpc in tpcs])
    run = _listed({"data_packet_type": form.data_type, "crs_ticks": readout.clock})
    # ndlar_flow's files name measured pedestals, which win over `pedestal_mv` in simulations too.
    text = (
        f"give ndlar_flow these constants. CalibHitBuilder: {adc}, pedestal_file: ''. "
        f"RunData: {run}, {field}. RawEventGenerator: trig_io_grp: {channels.io_groups[0]}"
    )
    for name in QUANTITIES:
        if name != "threshold" and getattr(readout, f"{name}s_file"):
            text += f". They leave out the values of readout.{name}s_file"
    if setup.settings.light.enabled and setup.light.top_down:
        text += (
            ". Light channels count from the top, but ndlar_flow's maps since November 2025 need "
            "light.table_order: bottom_up"
        )
    return text


def adc_constants(front: Electronics) -> dict[str, float]:
    """The constants in Q = (adc / adc_counts · (vref_mv - vcm_mv) + vcm_mv - pedestal_mv) / gain.

    That formula of ndlar_flow has no offset, and only later versions multiply the voltages' span
    by a scale factor. So the two voltages take in both, and the factor must be 1.
    """
    span = (front.v_ref - front.v_cm) * front.adc_scale_factor
    low = front.v_cm - front.adc_offset * span / front.adc_counts
    return {
        "gain": front.gain,
        "vcm_mv": low,
        "vref_mv": low + span,
        "pedestal_mv": front.pedestal,
        "adc_counts": front.adc_counts,
        "adc_scale_factor": 1,
    }


def _listed(values: dict[str, float]) -> str:
    return ", ".join(f"{name}: {value:.7g}" for name, value in values.items())


def _by_tpc(texts: list[str]) -> str:
    """The text that all TPCs share, or else each text with the numbers of its TPCs."""
    if len(set(texts)) == 1:
        return texts[0]
    numbers: dict[str, list[str]] = {}
    for number, text in enumerate(texts):
        numbers.setdefault(text, []).append(str(number))
    return "; ".join(f"{text} (TPCs {' '.join(own)})" for text, own in numbers.items())
