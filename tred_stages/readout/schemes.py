"""The pixel readouts, by their value of `readout.scheme`."""

from __future__ import annotations

import torch

from tred_stages.numerics.runtime import batch_budget
from tred_stages.readout.base import PixelReadout
from tred_stages.readout.larpix import Burst, Larpix
from tred_stages.readout.qpix import Qpix
from tred_stages.resolve import Setup
from tred_stages.resolve.pixel_files import read_pixel_files

SCHEMES: dict[str, type[PixelReadout]] = {"larpix": Larpix, "burst": Burst, "qpix": Qpix}


def readout(
    setup: Setup, group: int, stem: str, device: torch.device | str = "cpu"
) -> PixelReadout:
    """The readout that the settings choose, with the noise of the input file `stem`."""
    settings, detector = setup.settings, setup.detector
    return SCHEMES[settings.readout.scheme_for(detector)](
        detector,
        setup.groups[group].grid.tick,
        settings.readout,
        settings.seed,
        stem,
        files=read_pixel_files(settings, detector),
        batch_bytes=batch_budget(settings, torch.device(device)),
    ).to(device)
