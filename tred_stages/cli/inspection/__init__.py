"""What a file is and what it holds, for `tred-stages inspect`. No torch here."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass


@dataclass(frozen=True)
class Facts:
    """What a file is, labelled lines about its content, and warnings."""

    kind: str
    lines: dict[str, str]
    warnings: Sequence[str] = ()


def span(low: float, high: float, unit: str = "") -> str:
    """A range of values as text."""
    return (f"{low:.6g}" if low == high else f"{low:.6g} to {high:.6g}") + f" {unit}".rstrip()
