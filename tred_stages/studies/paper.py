"""The settings of the paper's method, for the studies that use it. No torch here."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from tred_stages.settings import Settings, load_settings
from tred_stages.workflow.launch import snakefile

FAST_METHODS = {"rasterize.method": "separable", "convolve.method": "low_rank"}


def paper_file() -> Path:
    """config/paper.yaml, in a checkout or in the installed package."""
    return snakefile().parent / "config" / "paper.yaml"


def paper_settings(settings: Settings, changes: Mapping[str, Any] | None = None) -> Settings:
    """paper.yaml, overlaid by what the user has changed from the defaults, then by `changes`."""
    own = settings.model_dump(exclude_defaults=True)
    return load_settings(paper_file(), own, changes or {})
