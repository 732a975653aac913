"""The detector that the settings name."""

from dataclasses import fields, replace
from pathlib import Path

from tred_stages.detector.boxes import PixelBox, box_detector
from tred_stages.detector.model import Detector, Electronics, Medium
from tred_stages.detector.presets import preset
from tred_stages.detector.wires.assembly import assemble
from tred_stages.detector.wires.geometry import WireDetector
from tred_stages.detector.wires.presets import PROTODUNE_SP, WIRE_PRESETS
from tred_stages.errors import InputError
from tred_stages.formats.larndsim.geometry import checked_preset, larnd_detector
from tred_stages.formats.larndsim.properties import silence_notices
from tred_stages.formats.wirecell.wires import read_wires
from tred_stages.settings import Settings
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
    if settings.name in WIRE_PRESETS and given in ([], ["wires"]):
        if settings.layouts:
            raise InputError(f"detector.layout: is for pixels, but {settings.name} has wires")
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


def overridden(detector: Detector, settings: Settings) -> Detector:
    """The detector, with the argon, the electronics and the pads that the settings give."""

    def overlaid[Part: (Medium, Electronics)](parts: list[Part], section: str) -> list[Part]:
        for name in (field.name for field in fields(parts[0])):
            if (given := getattr(getattr(settings, section), name, None)) is not None:
                values = detector.per_tpc(f"{section}.{name}", given)
                parts = [replace(p, **{name: v}) for p, v in zip(parts, values, strict=True)]
        return parts

    media = overlaid([tpc.medium for tpc in detector.tpcs], "transport")
    front_ends = overlaid([tpc.electronics for tpc in detector.tpcs], "readout")
    pads = detector.per_tpc("response.pad", settings.response.pad)
    tpcs = tuple(
        replace(tpc, medium=medium, electronics=front, pad=pad or tpc.pad)
        for tpc, medium, front, pad in zip(detector.tpcs, media, front_ends, pads, strict=True)
    )
    if any(tpc.electronics.v_ref <= tpc.electronics.v_cm for tpc in tpcs):
        raise InputError("readout.v_ref: must be above readout.v_cm")
    return replace(detector, tpcs=tpcs)


def assumptions(detector: Detector, settings: Settings) -> list[str]:
    """A notice of the values that neither the properties file nor the settings give."""
    readout, path = settings.readout, settings.detector.properties
    unset = [name for name in detector.assumed if getattr(readout, name) is None]
    if readout.thresholds_file or readout.scheme == "qpix":
        unset = [name for name in unset if name != "threshold"]
    return silence_notices(path, unset) if path else []


def wire_detector(settings: DetectorSettings, cache: Path | None = None) -> WireDetector:
    """The detector of the wires file, of the preset, or else ProtoDUNE-SP.

    A parsed file is kept in the folder `cache`.
    """
    name = settings.name if settings.name in WIRE_PRESETS else PROTODUNE_SP
    drift_length = settings.drift_length or WIRE_PRESETS[name].drift_length
    if settings.wires is None:
        return assemble(name, WIRE_PRESETS[name].wires(), drift_length)
    return assemble(settings.wires.name, read_wires(settings.wires, cache), drift_length)
