"""Gather the light of an input's shards into `light.h5`. No torch here."""

import json
from collections.abc import Iterator
from pathlib import Path

from tred_stages.resolve import Setup
from tred_stages.results.light import LIGHT_FILE, Part, write_light
from tred_stages.results.summary import stage_totals
from tred_stages.store.job import Job, Progress
from tred_stages.store.reader import Store
from tred_stages.version import versions

_TABLES = ("events", "triggers")  # whose columns must come together


def run(job: Job, setup: Setup, progress: Progress) -> None:
    """Write the input's `light.h5`."""
    records = [Store(path).attributes["stages"]["light"] for path in job.stores]
    settings = setup.settings.model_dump(mode="json", include={"detector", "seed", "light"})
    attributes = {
        "key": job.key,
        "settings": json.dumps(settings),
        "stages": json.dumps({"light": stage_totals(records)}),
        "versions": json.dumps(versions()),
    }
    parts = (part for path in job.stores for part in _parts(path))
    write_light(job.output / LIGHT_FILE, setup.light, parts, attributes)
    progress(1.0)


def _parts(path: Path) -> Iterator[Part]:
    """All arrays of a store. Shards hold ascending events, so their order is that of the file."""
    store = Store(path)
    files = store.attributes["files"]
    names = [name.removesuffix("/zarr.json") for name in files]
    arrays = [name for name in names if name in store and name not in (*_TABLES, "segments")]
    columns = [name for name in arrays if name.partition("/")[0] in _TABLES]
    yield {name: store.read(name) for name in columns}
    for name in (name for name in arrays if name not in columns):
        for start, stop in store.chunks(name):
            yield {name: store.read(name, start, stop)}
