"""Cache keys: a stage's key is the digest of everything that can change its result.

A section's settings enter its stage's recipe unless they are named here, so a new one is in.
"""

from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any, NamedTuple

from tred_stages.detector.grid import Tabulated
from tred_stages.files.digests import FileDigests, value_digest
from tred_stages.formats.segments import table_type
from tred_stages.formats.selection import Selection
from tred_stages.resolve import Setup
from tred_stages.resolve.light import light_recipe
from tred_stages.settings.schema import ACTS_IN
from tred_stages.store.code import code_digest
from tred_stages.store.stages import STAGES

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


class Content(NamedTuple):
    """An input file as keys know it. With this, they can be worked out after the file has gone."""

    digest: str
    reader: str  # the module that reads the file's format


class Keys:
    """The recipes and keys of one setup."""

    def __init__(self, setup: Setup, digests: FileDigests) -> None:
        self._setup, self._digests = setup, digests
        self._shared: dict[str, Recipe] = {}

    def content(self, source: Path) -> Content:
        """What a key holds of an input file."""
        return Content(self._digests(source), table_type(source).__module__)

    def recipe(self, stage: str, stem: str, source: Path | Content | None, shards: int) -> Recipe:
        """What determines a job's result for an input, besides the stores that it reads."""
        if stage not in self._shared:
            self._shared[stage] = self._shared_recipe(stage)
        recipe, settings = dict(self._shared[stage]), self._setup.settings
        if source is not None and STAGES[stage].reads_input:
            content = source if isinstance(source, Content) else self.content(source)
            code = code_digest(stage, self._setup.kind, content.reader)
            recipe |= {"input": content.digest, "shards": shards, "code": code}
        if STAGES[stage].seeded or (stage == "transport" and settings.transport.fluctuations):
            recipe |= {"seed": settings.seed, "stem": stem}
        return recipe

    def _shared_recipe(self, stage: str) -> Recipe:
        setup, readers = self._setup, set()
        section = getattr(setup.settings, stage, ())
        own = {f"{stage}.{name}": value for name, value in section} | self._from_detector(stage)
        elsewhere = _RESOLVED | ACTS_IN.keys()
        own = {name: value for name, value in own.items() if name not in elsewhere}
        if stage == "response":
            files = [each for each in setup.sources if isinstance(each, Tabulated)]
            readers = {each.read.func.__module__ for each in files}
            own["response modes"] = setup.modal
            own["response grids"] = [asdict(group.grid) for group in setup.groups]
            own["response sources"] = [
                [each.path, each.view] if each in files else asdict(each) for each in setup.sources
            ]
            # Under its setting's name, so that a dry run can say from what to what it changes.
            pads = [s.pop("pad") for s in own["response sources"] if "pad" in s]
            own["response.pad"] = pads[0] if len(set(pads)) == 1 else pads
        if stage == "transport":
            own["geometry"] = setup.geometry
            own["export, for max_delay"] = Selection.of(setup.settings).clock
        if stage in ("rasterize", "convolve"):
            own |= {"cache.step": setup.settings.cache.step, "collecting planes": setup.collects}
        if stage == "convolve":
            own |= {"response.far_field": setup.settings.response.far_field, "pads": setup.pads}
        if stage == "readout":
            own, readers = own | setup.readout_recipe(), {setup.readout_code}
        if stage == "light" and setup.settings.light.enabled:
            own |= light_recipe(setup.settings, setup.light)
            readers = {each.table.read.__module__ for each in setup.light.modules if each.table}
        code = code_digest(stage, setup.kind, *sorted(readers))
        return {"code": code} | {name: self._plain(value) for name, value in own.items()}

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
