"""Settings that choose the detector."""

from __future__ import annotations

from tred_stages.settings.base import Choice, Section


class DetectorSettings(Section):
    """The detector."""

    name: Choice[str] = "ndlar"
    """A preset: ndlar, 2x2, module0 or singlecube."""
