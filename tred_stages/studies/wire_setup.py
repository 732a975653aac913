"""The settings on which the studies of wires run."""

from __future__ import annotations

from typing import Any

from tred_stages.detector import protodune
from tred_stages.resolve import resolve
from tred_stages.studies.context import Context

# What a user's settings for pixels still say about a study of wires.
_GENERAL = {"seed", "device", "memory_gb", "rasterize", "convolve"}


def wire_settings(context: Context) -> dict[str, Any]:
    """The user's settings if their detector has wires, and else those of ProtoDUNE-SP."""
    settings = context.settings
    if resolve(settings).digitiser is None:
        return settings.model_dump(mode="json", include=_GENERAL) | {
            "detector.name": protodune.NAME
        }
    return settings.model_dump(mode="json", exclude={"inputs", "output", "cache", "scan"})
