"""The digitiser that the settings describe. No torch here."""

import numpy as np

from tred_stages.detector.wires.digitiser import CHANNEL, Digitiser, pulse_width
from tred_stages.detector.wires.geometry import Wiring
from tred_stages.formats.wirecell.json_file import FEMTOCOULOMB
from tred_stages.resolve.wires.noise import channel_filters, coherent_noise
from tred_stages.settings import Settings


def build_digitiser(settings: Settings, wiring: Wiring, notices: list[str]) -> Digitiser:
    """The channels of `wiring`, with the electronics of the settings. May add to `notices`."""
    given = settings.continuous
    per_millivolt = 2**given.bits / (given.v_max - given.v_min)
    height = given.gain * given.post_gain / FEMTOCOULOMB * per_millivolt  # counts per electron
    channels = np.zeros(len(wiring.channel), CHANNEL)
    channels["channel"], channels["anode"] = wiring.channel, wiring.anode
    channels["plane"] = wiring.view
    channels["baseline"] = (np.array(given.baseline)[wiring.view] - given.v_min) * per_millivolt
    if not settings.readout.noise:
        filters = np.zeros((1, 0))
    elif given.noise_file is None:
        channels["filter"], filters = wiring.view, np.array(given.white_noise)[:, None] * height
    else:
        channels["filter"], filters = channel_filters(given.noise_file, settings, wiring, notices)
        filters *= per_millivolt
    coherent = None
    if settings.readout.noise:
        coherent = coherent_noise(settings, wiring, height, per_millivolt, notices)
    width = pulse_width(settings.response.shaping, settings.response.amplifier)
    gain = height * width / given.period
    return Digitiser(given.period, given.bits, gain, channels, filters, given.droop, coherent)
