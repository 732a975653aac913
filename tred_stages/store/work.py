"""What every stage does around its module: open stores, measure, and record."""

from __future__ import annotations

import resource
import sys
import time
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sized
from contextlib import contextmanager
from dataclasses import asdict
from pathlib import Path
from typing import Any, TypeVar

import torch

from tred_stages.devices import job_device, keep_freed_memory
from tred_stages.errors import InputError
from tred_stages.resolve import Setup
from tred_stages.store.job import STAGES, UPSTREAM, Job, Progress
from tred_stages.store.reader import Store
from tred_stages.store.writer import StoreWriter
from tred_stages.version import versions

T = TypeVar("T")
Rows = TypeVar("Rows", bound=Sized)


class Work:
    """A job under way."""

    def __init__(self, job: Job, setup: Setup, writer: StoreWriter, progress: Progress) -> None:
        self._progress, self._groups, self._done = progress, len(setup.groups), 0
        self.started = time.perf_counter()
        self.device = job_device(setup.settings.device)
        self.writer = writer
        self.inputs = [
            Store(path, stage) for path, stage in zip(job.stores, UPSTREAM[job.stage], strict=True)
        ]
        for store in self.inputs:
            _check_fits(store, setup)
        self.ledger: Counter[str] = Counter()
        self.compute_s = 0.0

    def advancing(self, store: Store, array: str) -> Callable[[int], None]:
        """A function that reports so many more rows as done, of each group's `array` in `store`."""
        total = sum(store.rows(f"{group}/{array}") for group in range(self._groups))

        def advance(rows: int) -> None:
            self._done += rows
            self._progress(self._done / total)

        return advance

    @contextmanager
    def computing(self, sign: int = 1) -> Iterator[None]:
        """Count this block as time in the module."""
        start = self._clock()
        yield
        self.compute_s += sign * (self._clock() - start)

    def computed(self, stream: Iterable[T], sign: int = 1) -> Iterator[T]:
        """A stream whose making counts as time in the module."""
        iterator = iter(stream)
        while True:
            with self.computing(sign):
                item = next(iterator, None)
            if item is None:
                return
            yield item

    def excluded(self, stream: Iterable[T]) -> Iterator[T]:
        """A stream that a module pulls from, whose making is not the module's time."""
        return self.computed(stream, -1)

    def _clock(self) -> float:
        if self.device.type == "cuda":
            torch.cuda.synchronize(self.device)
        return time.perf_counter()


@contextmanager
def working(job: Job, setup: Setup, progress: Progress) -> Iterator[Work]:
    """Run a block as `job`. Its store appears if the block ends without an error."""
    keep_freed_memory()
    with StoreWriter(job.output) as writer, torch.inference_mode():
        work = Work(job, setup, writer, progress)
        yield work
        size = writer.close_arrays()
        record = {
            "key": job.key,
            "finished": time.time(),
            "compute_s": work.compute_s,
            "wall_s": time.perf_counter() - work.started,
            "peak_mb": _peak_mb(),
            "store_mb": size / 1e6,
        }
        # A store carries its ancestors' records, so that it can outlive them.
        inherited: dict[str, dict[str, Any]] = {"stages": {}, "ledger": {}}
        for store in work.inputs:
            for name, values in inherited.items():
                values |= store.attributes[name]
        writer.finish(
            {
                "stage": job.stage,
                "key": job.key,
                "stem": job.stem,
                "shard": job.shard,
                "shards": job.shards,
                "geometry": setup.geometry,
                "groups": [asdict(group) for group in setup.groups],
                "settings": _settings_so_far(job.stage, setup),
                "versions": versions(),
                "stages": inherited["stages"] | {job.stage: record},
                "ledger": inherited["ledger"] | dict(work.ledger),
            }
        )


def _settings_so_far(stage: str, setup: Setup) -> dict[str, Any]:
    """The settings that led to a stage's store, without those of later stages."""
    earlier = STAGES[: STAGES.index(stage) + 1] if stage in STAGES else STAGES
    sections = {"detector", "seed", "continuous", *earlier}  # whose period sets the wires' tick
    settings = setup.settings.model_dump(mode="json", include=sections)
    return settings | {"cache": {"step": setup.settings.cache.step}}


def _check_fits(store: Store, setup: Setup) -> None:
    if store.attributes["stage"] == "response":
        made_for = [group["grid"] for group in store.attributes["groups"]]
        grids = [asdict(group.grid) | {"edges": list(group.grid.edges)} for group in setup.groups]
        fits = made_for == grids
    else:
        fits = store.attributes["geometry"] == setup.geometry
    if not fits:
        raise InputError(
            f"{store.path}: made for another detector or response grid than these settings give"
        )


def _peak_mb() -> float:
    """The most memory that this process has held."""
    status = Path("/proc/self/status")
    if status.exists():  # Linux's ru_maxrss would include the parent's memory at the fork.
        return int(status.read_text().partition("VmHWM:")[2].split()[0]) * 1024 / 1e6
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak * (1 if sys.platform == "darwin" else 1024) / 1e6


def watched(stream: Iterable[Rows], advance: Callable[[int], None]) -> Iterator[Rows]:
    """A stream that reports each part's length once the part has been used."""
    for part in stream:
        yield part
        advance(len(part))
