"""The pixel readouts, by their value of `readout.scheme`."""

from tred_stages.readout.pixels.base import PixelReadout
from tred_stages.readout.pixels.larpix import Burst, Larpix
from tred_stages.readout.pixels.qpix import Qpix

SCHEMES: dict[str, type[PixelReadout]] = {"larpix": Larpix, "burst": Burst, "qpix": Qpix}
