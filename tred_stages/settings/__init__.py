"""Typed, validated settings: one module per section. No torch here."""

from tred_stages.settings.model import Settings

__all__ = ["Settings"]
