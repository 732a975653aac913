"""What a summary says when the far field is left out. No torch here."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

from tred_stages.resolve import PixelSetup, Setup

BOUND = "far_field_bound"  # in a ledger: electrons; not a sum, but the largest so far
_MATTERS = 0.5  # of the threshold


def left_out(ledgers: Iterable[Mapping[str, float]], setup: Setup) -> dict[str, Any]:
    """The summary's entry, if the bound on any pad's far signal is high enough to matter."""
    bound = max((ledger.get(BOUND, 0) for ledger in ledgers), default=0)
    if not isinstance(setup, PixelSetup):
        return {}
    threshold = min(tpc.electronics.threshold for tpc in setup.detector.tpcs)
    if setup.scheme == "qpix":
        threshold = setup.settings.readout.quantum
    return {BOUND: round(bound)} if bound > _MATTERS * threshold else {}


def far_field_notices(summary: Mapping[str, Any]) -> list[str]:
    """A notice if a summary says that the far field is off, and may matter."""
    if BOUND not in summary:
        return []
    return [
        f"the far field is off, but may induce up to {float(f'{summary[BOUND]:.2g}'):,.0f} "
        "electrons on a pad beyond the response's table; set response.far_field to include it"
    ]


def noticed(summary: dict[str, Any]) -> dict[str, Any]:
    """A summary with the notice of `far_field_notices` after its other notices."""
    return summary | {"notices": [*summary.get("notices", ()), *far_field_notices(summary)]}
