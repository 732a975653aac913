"""What every stage does around its module: open stores, measure, and record."""

import resource
import sys
import time
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sized
from contextlib import contextmanager
from dataclasses import asdict
from functools import cached_property
from pathlib import Path
from typing import Any

import torch

from tred_stages.devices import job_device, keep_freed_memory
from tred_stages.errors import InputError
from tred_stages.resolve import Setup
from tred_stages.store.job import Job, Progress
from tred_stages.store.reader import Store
from tred_stages.store.stages import MAIN_STAGES, STAGES
from tred_stages.store.writer import StoreWriter
from tred_stages.version import versions


class Work:
    """A stage under way, on one shard."""

    writer: StoreWriter  # during `run`

    def __init__(
        self, job: Job, setup: Setup, progress: Progress, in_memory: Mapping[Path, Store | Work]
    ) -> None:
        """`in_memory` stands in for some of the job's stores, by their paths."""
        self.job, self.setup, self.progress = job, setup, progress
        asked = job.device or setup.settings.device
        self.device = job_device(asked if STAGES[job.stage].on_device else "cpu")
        self.ledger: Counter[str] = Counter()
        # By stage: the stores that it reads, and the earlier stages that run as it reads them.
        self.stores: dict[str, Store] = {}
        self.live: dict[str, Work] = {}
        for path in job.stores:
            source = in_memory.get(path) or Store(path)
            if isinstance(source, Work):
                self.live[source.job.stage] = source
            else:
                _check_fits(source, setup)
                self.stores[source.attributes["stage"]] = source
        self._done, self._size = 0, 0
        self._seconds = {"compute_s": 0.0, "wall_s": 0.0}

    def run(self, script: Callable[[Work], None], held: dict[str, bytes] | None = None) -> None:
        """Run a stage's script. If it ends well its store appears: on disk, or in `held`."""
        keep_freed_memory()
        self.writer = StoreWriter(self.job.output, held, replace=self.job.forced)
        with self.writer, torch.inference_mode():
            with self._timing("wall_s", 1):
                script(self)
                self._size = self.writer.close_arrays()
            self.writer.finish(self.attributes)

    def parts[T](
        self, stage: str, stream: Callable[[Work, int], Iterator[T]], group: int
    ) -> Iterator[T]:
        """A group's `stream` from an earlier `stage` that runs in memory.

        Its time counts as that stage's.
        """
        source = self.live[stage]
        return self._timed(source._timed(stream(source, group), "wall_s", 1), "wall_s", -1)

    def advancing(self, store: Store, array: str) -> Callable[[int], None]:
        """A function that reports so many more rows as done, of each group's `array` in `store`."""
        total = sum(store.rows(f"{group}/{array}") for group in range(len(self.setup.groups)))

        def advance(rows: int) -> None:
            self._done += rows
            self.progress(self._done / total)

        return advance

    @contextmanager
    def computing(self) -> Iterator[None]:
        """Count this block as time in the module."""
        with self._timing("compute_s", 1):
            yield

    def computed[T](self, stream: Iterable[T]) -> Iterator[T]:
        """A stream whose making counts as time in the module."""
        return self._timed(stream, "compute_s", 1)

    def excluded[T](self, stream: Iterable[T]) -> Iterator[T]:
        """A stream that a module pulls from, whose making is not the module's time."""
        return self._timed(stream, "compute_s", -1)

    @cached_property
    def attributes(self) -> dict[str, Any]:
        """The attributes of this stage's store, once the stage has ended.

        They include the records of all earlier stages, whose own stores may be dropped.
        """
        job, setup = self.job, self.setup
        stages: dict[str, Any] = {}
        ledger: dict[str, float] = {}
        sources: list[Store | Work] = [*self.stores.values(), *self.live.values()]
        for source in sources:
            stages |= source.attributes["stages"]
            ledger |= source.attributes["ledger"]
        stages[job.stage] = {
            "key": job.key,
            "finished": time.time(),
            "device": self.device.type,
            **self._seconds,
            "peak_mb": _peak_mb(),
            "store_mb": self._size / 1e6,
        }
        return {
            **job.model_dump(include={"stage", "key", "stem", "shard", "shards"}),
            "geometry": setup.geometry,
            "groups": [asdict(group) for group in setup.groups],
            "solved_at": setup.solved_at,
            "settings": _settings_so_far(job.stage, setup),
            "versions": versions(),
            "stages": stages,
            "ledger": ledger | dict(self.ledger),
        }

    def _timed[T](self, stream: Iterable[T], account: str, sign: int) -> Iterator[T]:
        iterator = iter(stream)
        while True:
            with self._timing(account, sign):
                item = next(iterator, None)
            if item is None:
                return
            yield item

    @contextmanager
    def _timing(self, account: str, sign: int) -> Iterator[None]:
        start = self._clock()
        yield
        self._seconds[account] += sign * (self._clock() - start)

    def _clock(self) -> float:
        if self.device.type == "cuda":
            torch.cuda.synchronize(self.device)
        return time.perf_counter()


def _settings_so_far(stage: str, setup: Setup) -> dict[str, Any]:
    """The settings that led to a stage's store, without those of later stages."""
    earlier = MAIN_STAGES[: MAIN_STAGES.index(stage) + 1] if stage in MAIN_STAGES else MAIN_STAGES
    sections = {"detector", "seed", *earlier, stage}
    sections.add("continuous")  # whose period sets the wires' tick
    settings = setup.settings.model_dump(mode="json", include=sections)
    settings.setdefault("rasterize", {"method": setup.settings.rasterize.method})
    return settings | {"cache": {"step": setup.settings.cache.step}}


def _check_fits(store: Store, setup: Setup) -> None:
    if store.attributes["stage"] == "response":
        made_for = [group["grid"] for group in store.attributes["groups"]]
        grids = [asdict(group.grid) | {"edges": list(group.grid.edges)} for group in setup.groups]
        fits = made_for == grids
        if (solved := store.attributes.get("solved_at", setup.solved_at)) != setup.solved_at:
            raise InputError(
                f"{store.path}: solved at {solved} (kV/cm, K), not {setup.solved_at}; run response "
                "again with this detector, transport.field and transport.temperature"
            )
    else:
        fits = setup.fits(store.attributes["geometry"])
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


def watched[Rows: Sized](stream: Iterable[Rows], advance: Callable[[int], None]) -> Iterator[Rows]:
    """A stream that reports each part's length once the part has been used."""
    for part in stream:
        yield part
        advance(len(part))
