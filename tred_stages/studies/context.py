"""What a study is given. No torch here."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from tred_stages.resolve import resolve
from tred_stages.sample import write_sample
from tred_stages.settings import Settings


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
        path = self.scratch / "sample.h5"
        write_sample(path, resolve(self.settings).detector)
        return path
