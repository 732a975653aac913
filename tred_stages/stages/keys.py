"""Cache keys: a stage's key is the digest of everything that can change its result.

A section's settings enter its stage's recipe unless they are named here, so a new one is in.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

from tred_stages.detector.wires import WireDetector
from tred_stages.resolve import Setup
from tred_stages.store.digests import FileDigests, source_digest, value_digest

Recipe = dict[str, Any]

# These act only through the groups' grids and sources, which are in the recipes themselves.
_RESOLVED = {
    f"response.{name}"
    for name in (
        "file",
        "tick",
        "plane",
        "bin_size",
        "pixels",
        "ticks",
        "sub_cells",
        "pad",
        "edges",
    )
}


class Keys:
    """The recipes and keys of one setup."""

    def __init__(self, setup: Setup, digests: FileDigests) -> None:
        self._setup, self._digests = setup, digests
        self._shared: dict[str, Recipe] = {}

    def recipe(self, stage: str, stem: str, source: Path | None, shards: int) -> Recipe:
        """What determines a stage's result for an input, besides the stores that it reads."""
        if stage not in self._shared:
            self._shared[stage] = self._shared_recipe(stage)
        recipe, settings = dict(self._shared[stage]), self._setup.settings
        if stage == "transport" and source is not None:
            recipe |= {"input": self._digests(source), "shards": shards}
        if stage == "readout" or (stage == "transport" and settings.transport.fluctuations):
            recipe |= {"seed": settings.seed, "stem": stem}
        return recipe

    def _shared_recipe(self, stage: str) -> Recipe:
        setup = self._setup
        recipe = {"code": source_digest(f"tred_stages.stages.{stage}")}
        own = {f"{stage}.{name}": value for name, value in getattr(setup.settings, stage)}
        own |= self._from_detector(stage)
        recipe |= {name: self._plain(v) for name, v in own.items() if name not in _RESOLVED}
        extra: Recipe = {}
        if stage == "response":
            extra["response grids"] = [asdict(group.grid) for group in setup.groups]
            extra["response sources"] = [
                self._digests(source) if isinstance(source, Path) else asdict(source)
                for source in setup.sources
            ]
        if stage == "readout":
            extra["readout.scheme"] = setup.settings.readout.scheme_for(setup.detector)
            extra["detector.layout"] = self._plain(setup.settings.detector.layouts)
            if setup.settings.readout.bad_channels_file:  # whose io groups the properties give
                extra["detector.properties"] = self._plain(setup.settings.detector.properties)
        if stage == "readout" and isinstance(setup.detector, WireDetector):
            extra |= {f"continuous.{n}": self._plain(v) for n, v in setup.settings.continuous}
            wiring = vars(setup.detector.wiring).values()
            extra["wiring"] = value_digest([column.round().tolist() for column in wiring])
        if stage == "transport":
            extra["geometry"] = geometry_digest(setup)
        if stage in ("rasterize", "convolve"):
            extra["cache.step"] = setup.settings.cache.step
        return recipe | extra

    def _from_detector(self, stage: str) -> Recipe:
        """The detector's values that a stage uses, under the names of the settings for them."""
        part = {"transport": "medium", "readout": "electronics"}.get(stage)
        if part is None:
            return {}
        values = [vars(getattr(tpc, part)) for tpc in self._setup.detector.tpcs]
        by_name = {name: [tpc[name] for tpc in values] for name in values[0]}
        return {
            f"{stage}.{name}": each[0] if len(set(each)) == 1 else each
            for name, each in by_name.items()
        }

    def _plain(self, value: Any) -> Any:
        """A value with each file's content in place of its path."""
        if isinstance(value, Path):
            return self._digests(value)
        return [self._plain(item) for item in value] if isinstance(value, list | tuple) else value


def stage_key(stage: str, recipe: Recipe, upstream: Sequence[str]) -> str:
    """The key of a stage that follows `recipe` and reads stores with the keys `upstream`."""
    return value_digest([stage, recipe, list(upstream)])


def geometry_digest(setup: Setup) -> str:
    """The digest of what gives stored coordinates their meaning: boxes, planes and grids."""
    tpcs = [
        [tpc.low, tpc.high, tpc.drift, [asdict(plane) for plane in tpc.planes]]
        for tpc in setup.detector.tpcs
    ]
    return value_digest([tpcs, [asdict(group) for group in setup.groups]])
