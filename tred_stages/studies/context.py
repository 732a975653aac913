"""The user's choices for a study, and the settings that follow from them. No torch here."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from tred_stages.detector.wires.presets import PROTODUNE_SP
from tred_stages.generate.sample import write_sample
from tred_stages.resolve import resolve
from tred_stages.settings import Settings
from tred_stages.settings.load import load_settings
from tred_stages.workflow import snakefile

# The settings that a study of wires keeps, when the user's own detector has pixels.
_GENERAL = {"seed", "device", "memory_gb", "rasterize", "convolve"}
FAST_METHODS = {"rasterize.method": "modal", "convolve.method": "low_rank"}


@dataclass(frozen=True)
class Context:
    """The user's choices for one study."""

    settings: Settings
    scratch: Path  # an empty folder, which is removed afterwards
    given_input: Path | None = None
    quick: bool = False  # a few seconds' work, to show that the study runs
    repeats: int = 1  # of each timing
    peer: Path | None = None  # a checkout of another simulation, to compare with
    say: Callable[[str], None] = lambda text: None  # shows the user what is being measured

    @cached_property
    def input(self) -> Path:
        """The user's file of segments, or else the generated sample."""
        if self.given_input is not None:
            return self.given_input
        return write_sample(self.scratch / "sample.h5", resolve(self.settings).detector)


def wire_settings(context: Context) -> dict[str, Any]:
    """The user's settings if their detector has wires, and else those of ProtoDUNE-SP."""
    settings = context.settings
    if resolve(settings).kind != "wires":
        return settings.model_dump(mode="json", include=_GENERAL) | {"detector.name": PROTODUNE_SP}
    return settings.model_dump(
        mode="json", exclude={"inputs", "output", "cache", "scan", "variations"}
    )


def paper_file() -> Path:
    """config/paper.yaml, in a checkout or in the installed package."""
    return snakefile().parent / "config" / "paper.yaml"


def paper_settings(settings: Settings, changes: Mapping[str, Any] | None = None) -> Settings:
    """paper.yaml, overlaid by what the user has changed from the defaults, then by `changes`."""
    own = settings.model_dump(exclude_defaults=True)
    return load_settings(paper_file(), own, changes or {})
