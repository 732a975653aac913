"""The compiled ADC gives the very counts of torch's, by which stored frames were first rendered."""

from dataclasses import replace

import numpy as np
import pytest
import torch

from tred_stages import InputError
from tred_stages.detector.wires.digitiser import CHANNEL, GROUP, CoherentNoise, Digitiser
from tred_stages.readout.wires.adc import WireAdc
from tred_stages.readout.wires.compiled_adc import CompiledWireAdc

ROWS = 40


def digitiser(taps, rms, coherent=False):
    rng = np.random.default_rng(taps)
    channels, groups = np.zeros(ROWS, CHANNEL), np.zeros(ROWS, GROUP)
    channels["channel"], channels["filter"] = 3 * np.arange(ROWS), rng.integers(0, 3, ROWS)
    channels["baseline"], groups["group"] = rng.uniform(0, 2**14, ROWS), np.arange(ROWS) // 8
    filters = rng.normal(size=(3, taps)) * rms / np.sqrt(max(1, taps))
    shared = CoherentNoise(groups, rng.normal(size=(1, 27))) if coherent else None
    return Digitiser(0.5, 14, 1.0, channels, filters, coherent=shared)


@pytest.mark.parametrize(
    ("taps", "rms", "samples", "coherent"),
    [
        (0, 0, 64, False),
        (1, 4, 5000, False),
        (1, 300, 5000, False),
        (129, 300, 2049, False),
        (129, 16, 1, True),
        (1025, 16, 1100, True),
        (2049, 16, 64, True),
    ],
)
def test_the_kernel_gives_the_counts_of_torch(taps, rms, samples, coherent):
    rng, given = np.random.default_rng(0), digitiser(taps, rms, coherent)
    event, row, first = (torch.tensor(rng.integers(0, top, ROWS)) for top in (3, ROWS, 2**40))
    signal = torch.tensor(rng.normal(0, 3000, (ROWS, samples)), dtype=torch.float32)
    arguments = event, row, first - 2**39, signal
    expected = WireAdc(given, 5, "a")(*arguments)
    assert (expected.min(), expected.max()) == (0, 2**14 - 1)
    assert torch.equal(CompiledWireAdc(given, 5, "a")(*arguments), expected)


def test_a_channel_whose_filter_is_missing_is_refused():
    given = digitiser(1, 4)
    with pytest.raises(InputError, match="noise filter that is not there"):
        CompiledWireAdc(replace(given, filters=given.filters[:2]), 0, "a")
