"""The detector that the settings name."""

from __future__ import annotations

from tred_stages.detector.model import Detector
from tred_stages.detector.presets import preset
from tred_stages.settings.detector import DetectorSettings


def build_detector(settings: DetectorSettings) -> Detector:
    """The detector, before any setting of a stage overrides its values."""
    return preset(settings.name)
