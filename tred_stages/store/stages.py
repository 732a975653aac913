"""The one table of stages. No torch here.

To add a stage, write its script `stages/NAME.py` and its rule `workflow/rules/NAME.smk`, and give
it a row here. The plan, the cache keys, the Snakefile and the result folders all follow from the
row. If there is a section of the settings called NAME, it is part of the stage's key.
"""

from collections.abc import Collection
from dataclasses import dataclass
from operator import attrgetter

from tred_stages.settings import Settings

# The tables that `collect` may write. A detector gives one of them.
TABLE_FILES = ("hits.h5", "frames.h5")


@dataclass(frozen=True)
class Stage:
    """One rule of the workflow. It writes a store for each shard, unless it has `files`."""

    name: str
    # The earlier stages whose output it reads. Any that are switched off are passed over.
    reads: tuple[str, ...] = ()
    # What it writes into an input's result folder, in place of a store.
    files: tuple[str, ...] = ()
    switch: str | None = None  # the setting that turns it on; without one, it always runs
    minutes: int = 10  # the run time that a first attempt asks of a cluster
    physics: str | None = None  # the folder of modules that it drives through `chain.py`; * is any
    reads_input: bool = False  # it opens the file of segments
    sharded: bool = True  # False: one store serves all shards and inputs
    seeded: bool = False  # it draws random numbers, from the seed and the input's name
    collected: bool = False  # `collect` reads its stores
    on_device: bool = False  # a GPU can speed it up
    streamed: bool = False  # its output may outgrow memory, so without a store it passes in parts

    def is_on(self, settings: Settings) -> bool:
        """Whether a run with these settings has this stage."""
        return self.switch is None or bool(attrgetter(self.switch)(settings))

    def written(self, tables: Collection[str]) -> list[str]:
        """The stage's `files`, with only the given ones of TABLE_FILES."""
        return [name for name in self.files if name in tables or name not in TABLE_FILES]


# Each stage comes after those that it reads.
_ROWS = (
    Stage("response", physics="response", sharded=False),
    Stage("transport", minutes=5, physics="transport", reads_input=True),
    Stage(
        "rasterize",
        reads=("transport", "response"),
        minutes=15,
        physics="raster",
        on_device=True,
        streamed=True,
    ),
    Stage(
        "convolve",
        reads=("rasterize", "response"),
        minutes=30,
        physics="convolve",
        on_device=True,
        streamed=True,
    ),
    Stage(
        "readout",
        reads=("convolve",),
        minutes=15,
        physics="readout",
        seeded=True,
        collected=True,
        on_device=True,
    ),
    Stage(
        "truth",
        reads=("readout", "transport", "response"),
        switch="export.truth",
        minutes=25,
        physics="readout.*.truth",
        collected=True,
        on_device=True,
    ),
    Stage("light", switch="light.enabled", physics="light", reads_input=True, seeded=True),
    Stage("collect", files=(*TABLE_FILES, "summary.json"), reads_input=True),
    # A job of its own, so that neither the light nor the charge reruns anything of the other.
    Stage("collect_light", reads=("light",), files=("light.h5",), switch="light.enabled"),
    Stage(
        "packets",
        reads=("collect", "collect_light"),
        files=("packets.h5",),
        switch="export.packets",
        reads_input=True,
    ),
    Stage(
        "report",
        reads=("collect", "collect_light", "packets"),
        files=("report.html",),
        switch="export.report",
        reads_input=True,
    ),
)
STAGES = {stage.name: stage for stage in _ROWS}

# The five stages from segments to hits, which every run has.
MAIN_STAGES = ("response", "transport", "rasterize", "convolve", "readout")
# The stages that write stores into the cache, and those that write into a result folder.
STORE_STAGES = tuple(stage.name for stage in _ROWS if not stage.files)
RESULT_STAGES = tuple(stage.name for stage in _ROWS if stage.files)


def read_by(name: str) -> tuple[str, ...]:
    """The stages whose output the stage `name` may read."""
    if name == "collect":
        return tuple(stage.name for stage in _ROWS if stage.collected)
    return STAGES[name].reads
