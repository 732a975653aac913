"""Settings and files become the descriptions that the physics takes. No torch here."""

from collections.abc import Sequence
from dataclasses import replace

from tred_stages.detector.argon import field_for
from tred_stages.detector.model import Medium
from tred_stages.detector.wires.geometry import WireDetector
from tred_stages.formats.distortion import read_distortion
from tred_stages.resolve.detector import assumptions, build_detector, overridden
from tred_stages.resolve.light import light_notices
from tred_stages.resolve.pixels.setup import PixelSetup
from tred_stages.resolve.setup import Setup
from tred_stages.resolve.wires.setup import WireSetup
from tred_stages.settings import Settings

__all__ = ["PixelSetup", "Setup", "WireSetup", "resolve"]

_SHORT_LIFETIME, _LOW_THRESHOLD = 30.0, 50.0  # µs, electrons
_SPEED_MISMATCH = 0.07  # near 0.5 kV/cm, a field that far off changes a track's charge by 2 to 3%


def resolve(settings: Settings) -> Setup:
    """Read and check everything that the settings name, apart from the inputs."""
    detector = overridden(build_detector(settings.detector, settings.cache_dir), settings)
    notices = [*detector.notices, *assumptions(detector, settings), *_unit_notices(settings)]
    notices += light_notices(settings, detector)
    if path := settings.transport.distortion_file:
        notices += read_distortion(path).notices
    if isinstance(detector, WireDetector):
        setup: Setup = WireSetup.of(settings, detector, notices)
    else:
        setup = PixelSetup.of(settings, detector, notices)
    contradictions = field_notices([tpc.medium for tpc in detector.tpcs], setup.drift_speeds)
    return replace(setup, notices=(*setup.notices, *contradictions, *_idle_temperature(setup)))


def field_notices(media: Sequence[Medium], speeds: Sequence[float]) -> list[str]:
    """A notice if the drift speed, set or from a response file, does not suit the field."""
    for medium, speed in zip(media, speeds, strict=True):
        if abs(speed / medium.speed() - 1) > _SPEED_MISMATCH:
            return [
                f"the drift speed is {speed:.4g} cm/µs, but the charge recombines at "
                f"{medium.field:g} kV/cm, where electrons drift at {medium.speed():.4g}; "
                f"that speed needs a transport.field of {field_for(speed, medium.temperature):.2g}"
            ]
    return []


def _idle_temperature(setup: Setup) -> list[str]:
    transport = setup.settings.transport  # with the speed of a wire response's file
    if transport.temperature is None or transport.drift_speed is None or setup.solved_at:
        return []
    return [
        "transport.temperature has no effect: the response is a file's, and the drift speed is "
        f"{transport.drift_speed:.4g} cm/µs; transport.drift_speed sets another"
    ]


def _unit_notices(settings: Settings) -> list[str]:
    """Notices of values so small that another unit was probably meant."""
    lifetime, threshold = settings.transport.lifetime, settings.readout.threshold
    notices = []
    if lifetime is not None and lifetime <= _SHORT_LIFETIME:
        notices.append(f"transport.lifetime is in µs, not ms: {lifetime:g} µs loses most charge")
    if threshold is not None and threshold <= _LOW_THRESHOLD:
        notices.append(f"readout.threshold is in electrons, not thousands: {threshold:g} is tiny")
    return notices
