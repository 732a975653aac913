"""The detector that the settings name."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path

from tred_stages.detector import protodune
from tred_stages.detector.boxes import PixelBox, box_detector
from tred_stages.detector.model import Detector
from tred_stages.detector.presets import preset
from tred_stages.errors import InputError
from tred_stages.formats.larnd_layout import checked_preset, larnd_detector
from tred_stages.resolve.wiring import wire_detector
from tred_stages.settings.detector import DetectorSettings

# Each of these settings describes a whole detector, in place of a preset.
_DESCRIPTIONS = ("properties", "boxes", "wires")


def build_detector(settings: DetectorSettings, cache: Path | None = None) -> Detector:
    """The detector, before any setting of a stage overrides its values.

    What is slow to parse is remembered in the folder `cache`.
    """
    given = [name for name in _DESCRIPTIONS if getattr(settings, name) is not None]
    if len(given) > 1:
        raise InputError(f"detector.{given[0]} and detector.{given[1]}: give only one of them")
    if settings.layouts and given not in ([], ["properties"]):
        raise InputError(f"detector.layout: goes with properties or a preset, not with {given[0]}")
    if settings.pitch is not None and settings.boxes is None:
        raise InputError("detector.pitch: applies only to detector.boxes, and there are none")
    if settings.name == protodune.NAME and given in ([], ["wires"]):
        if settings.layouts:
            raise InputError(f"detector.layout: is for pixels, but {protodune.NAME} has wires")
        return wire_detector(settings, cache)
    if not given:
        return checked_preset(settings) if settings.layouts else preset(settings.name)

    detector: Detector
    if settings.wires:
        detector = wire_detector(settings, cache)
    else:
        detector = larnd_detector(settings) if settings.properties else _boxes(settings)
    if settings.name == DetectorSettings().name:
        return detector
    notice = f"detector.{given[0]} takes the place of the preset '{settings.name}'"
    return replace(detector, notices=(notice, *detector.notices))


def _boxes(settings: DetectorSettings) -> Detector:
    boxes = []
    for number, box in enumerate(settings.boxes or []):
        pitch = box.pitch or settings.pitch
        if pitch is None:
            raise InputError(f"detector.pitch: needed, as detector.boxes[{number}] has no pitch")
        low, high = zip(box.x, box.y, box.z, strict=True)
        boxes.append(PixelBox(low, high, -1 if box.anode == "low" else 1, pitch))
    return box_detector(boxes)
