"""The estimate and the notice that a summary has when the far field is off. No torch here."""

from collections.abc import Iterable, Mapping, MutableMapping, Sequence
from typing import Any

from tred_stages.resolve import PixelSetup, Setup

# Two entries of a ledger, in electrons. Unlike its other entries, they are maxima and not sums.
BOUND, _LARGEST = "far_field_bound", "far_field_largest"
# Two more entries of a ledger. Their ratio is the typical far signal on a pad that fires.
_WEIGHTED, _WEIGHT = "far_field_weighted", "far_field_weight"
ESTIMATE = "far_field_estimate"  # in a summary

# Three shares of the pixels' threshold. The summary gives the bound once it passes the first. If
# the largest far signal passes the second, pads that collect nothing fire. If the typical far
# signal passes the third, about a tenth of the charge in hits changes: see docs/far-field.md.
_NOTABLE_BOUND, _LARGEST_MATTERS, _TYPICAL_MATTERS = 0.5, 1.0, 0.1


def record(
    ledger: MutableMapping[str, Any], bound: float, largest: float, weighted: float, weight: float
) -> None:
    """Add the fields of some events' `Estimate` to a ledger."""
    for name, most in ((BOUND, bound), (_LARGEST, largest)):
        ledger[name] = max(ledger.get(name, 0), round(most))
    for name, more in ((_WEIGHTED, weighted), (_WEIGHT, weight)):
        ledger[name] = ledger.get(name, 0) + more


def left_out(ledgers: Sequence[Mapping[str, float]], setup: Setup) -> dict[str, Any]:
    """The summary's entries about a far field that is off.

    They are its bound if that is high, and its estimate if it would change hits.
    """
    if not isinstance(setup, PixelSetup):
        return {}
    threshold = min(tpc.electronics.threshold for tpc in setup.detector.tpcs)
    if setup.scheme == "qpix":
        threshold = setup.settings.readout.quantum

    def values(name: str) -> list[float]:
        return [0, *(ledger.get(name, 0) for ledger in ledgers)]

    bound, largest = max(values(BOUND)), max(values(_LARGEST))
    typical = sum(values(_WEIGHTED)) / (sum(values(_WEIGHT)) or 1)
    entries: dict[str, Any] = {BOUND: round(bound)} if bound > _NOTABLE_BOUND * threshold else {}
    if largest > _LARGEST_MATTERS * threshold or typical > _TYPICAL_MATTERS * threshold:
        entries[ESTIMATE] = {"largest": round(max(largest, typical)), "typical": round(typical)}
    return entries


def far_field_notices(summary: Mapping[str, Any]) -> list[str]:
    """A notice if a summary says that the far field is off, and would change hits."""
    if ESTIMATE not in summary:
        return []
    largest, typical = (float(f"{summary[ESTIMATE][name]:.2g}") for name in ("largest", "typical"))
    return [
        f"the far field is off, but would change hits: it induces about {typical:,.0f} electrons "
        f"on a typical pad that fires, and {largest:,.0f} on the worst pad; set "
        "response.far_field to include it"
    ]


def worst(summaries: Iterable[Mapping[str, Any]]) -> Mapping[str, Any]:
    """The one among some summaries whose estimate has the largest far signal."""
    return max(summaries, key=lambda summary: summary.get(ESTIMATE, {}).get("largest", 0))


def noticed(summary: dict[str, Any]) -> dict[str, Any]:
    """A summary with the notice of `far_field_notices` after its other notices."""
    return summary | {"notices": [*summary.get("notices", ()), *far_field_notices(summary)]}
