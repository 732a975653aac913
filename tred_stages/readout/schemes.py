"""The readouts, by their value of `readout.scheme`."""

from __future__ import annotations

from tred_stages.readout.base import PixelReadout
from tred_stages.readout.larpix import Larpix
from tred_stages.resolve import Setup

SCHEMES: dict[str, type[PixelReadout]] = {"larpix": Larpix}


def readout(setup: Setup, group: int, stem: str) -> PixelReadout:
    """The readout that the settings choose, with the noise of the input file `stem`."""
    settings, tick = setup.settings, setup.groups[group].grid.tick
    return SCHEMES[settings.readout.scheme_for(setup.detector)](
        setup.detector, tick, settings.readout, settings.seed, stem
    )
