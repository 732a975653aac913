"""Settings of what is written beside the hits."""

from typing import Literal

from pydantic import Field

from tred_stages.settings.base import Choice, Section


class ExportSettings(Section):
    """What is written beside the hits."""

    packets: bool = False
    """Write `packets.h5` in the LArPix format, for ndlar_flow. It needs `detector.layout`."""
    truth: bool = False
    """Record the segments that made each hit; for wires, the charge that each channel gets."""
    sources: int = Field(default=20, ge=1, le=10_000)
    """Segments listed per packet in `mc_packets_assn`, the largest ones. `hits.h5` has them all."""
    larpix_version: int | None = Field(default=None, ge=2, le=3)
    """The packets' chip, 2 or 3. Default: the properties', or else 3 for an ADC of over 8 bits."""
    timestamp_offset: float = Field(default=2.0, ge=0, le=1e3)
    """How long before its digitisation a hit's packet is stamped, µs. Today's larnd-sim has 0."""
    report: bool = False
    """Write `report.html`, as `tred-stages report` does."""
    events: Choice[Literal["auto", "spills", "separate"]] = "auto"
    """For packets. spills: the input's times are absolute; separate: each event starts near 0."""
    spill_period: float = Field(default=1.2e6, ge=1e3, le=1e9)
    """Time from one beam spill to the next, µs."""
    event_spacing: float = Field(default=1e5, ge=1e3, le=1e9)
    """Time from one separate event to the next on the packets' clock, µs."""
