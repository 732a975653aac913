"""The wire detector that the settings name."""

from __future__ import annotations

from pathlib import Path

from tred_stages.detector import protodune
from tred_stages.detector.wires import WireDetector, assemble
from tred_stages.formats.wirecell_wires import read_wires
from tred_stages.settings.detector import DetectorSettings


def wire_detector(settings: DetectorSettings, cache: Path | None = None) -> WireDetector:
    """That of the wires file, or else ProtoDUNE-SP. A parsed file is remembered in `cache`."""
    if settings.wires is None:
        return assemble(protodune.NAME, protodune.protodune_wires(), settings.drift_length)
    return assemble(settings.wires.name, read_wires(settings.wires, cache), settings.drift_length)
