"""Settings and files become the descriptions that the physics takes. No torch here."""

from __future__ import annotations

from tred_stages.detector.wires.geometry import WireDetector
from tred_stages.resolve.detector import assumptions, build_detector, overridden
from tred_stages.resolve.pixels.setup import PixelSetup
from tred_stages.resolve.setup import Setup
from tred_stages.resolve.wires.setup import WireSetup
from tred_stages.settings import Settings

__all__ = ["PixelSetup", "Setup", "WireSetup", "resolve"]

_SHORT_LIFETIME, _LOW_THRESHOLD = 30.0, 50.0  # µs, electrons


def resolve(settings: Settings) -> Setup:
    """Read and check everything that the settings name, apart from the inputs."""
    detector = overridden(build_detector(settings.detector, settings.cache_dir), settings)
    notices = [*detector.notices, *assumptions(detector, settings), *_unit_notices(settings)]
    if isinstance(detector, WireDetector):
        return WireSetup.of(settings, detector, notices)
    return PixelSetup.of(settings, detector, notices)


def _unit_notices(settings: Settings) -> list[str]:
    """Values so small that another unit was probably meant."""
    lifetime, threshold = settings.transport.lifetime, settings.readout.threshold
    notices = []
    if lifetime is not None and lifetime <= _SHORT_LIFETIME:
        notices.append(f"transport.lifetime is in µs, not ms: {lifetime:g} µs loses most charge")
    if threshold is not None and threshold <= _LOW_THRESHOLD:
        notices.append(f"readout.threshold is in electrons, not thousands: {threshold:g} is tiny")
    return notices
