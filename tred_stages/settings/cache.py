"""Settings of the stores."""

from __future__ import annotations

from pydantic import Field

from tred_stages.settings.base import Section, UserPath


class CacheSettings(Section):
    """The stores that stages exchange."""

    dir: UserPath | None = None
    """Where they are kept. Default: `cache` in the output folder."""
    step: float = Field(default=2.0**-6, ge=0, le=1)
    """Stored charge and current are rounded to this or the power of 2 below, electrons; 0: not."""
