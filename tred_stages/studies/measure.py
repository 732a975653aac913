"""Measure a call: its time with the spread over repeats, its peak memory, and its operations."""

import statistics
import time
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from itertools import accumulate
from typing import Any, TypedDict

import torch
from torch.profiler import profile

from tred_stages.profiler import profiler


class Spread(TypedDict):
    """Repeats of one measurement."""

    median: float
    min: float
    max: float
    values: list[float]


class Usage(TypedDict):
    """The time and the memory that a call takes."""

    seconds: Spread
    peak_mb: float


def spread(values: Iterable[float]) -> Spread:
    """The median and range of repeated measurements."""
    each = [float(value) for value in values]
    return {"median": statistics.median(each), "min": min(each), "max": max(each), "values": each}


def clock() -> float:
    """Wall time in seconds, once a GPU has finished what it was given."""
    if torch.cuda.is_initialized():
        torch.cuda.synchronize()
    return time.perf_counter()


def seconds(work: Callable[[], object]) -> float:
    """The wall time of one call."""
    start = clock()
    work()
    return clock() - start


def drain(stream: Iterable[object]) -> None:
    """Make each part of a stream, and let go of it, as a stage does once it is stored."""
    for _ in stream:
        pass


def timed(work: Callable[[], object], repeats: int) -> Spread:
    """The wall time of a call in seconds, over `repeats` calls."""
    return spread(seconds(work) for _ in range(repeats))


def peak_mb(work: Callable[[], object], device: torch.device) -> float:
    """The most memory that tensors made by a call hold at one time.

    The allocator counts it, so it is exact, and does not depend on what the process did before.
    """
    if device.type == "cuda":
        torch.cuda.reset_peak_memory_stats(device)
        before = torch.cuda.memory_allocated(device)
        work()
        return (torch.cuda.max_memory_allocated(device) - before) / 1e6
    with profiler(memory=True) as record:
        work()
    changes = [event for event in _events(record) if event.name() == "[memory]"]
    changes.sort(key=lambda event: event.start_ns())
    return max(accumulate((event.nbytes() for event in changes), initial=0)) / 1e6


def usage(work: Callable[[], object], repeats: int, device: torch.device) -> Usage:
    """The time and the peak memory of a call, measured together.

    Counting memory slows each operation a little, so this suits only work in large operations.
    """
    times: list[float] = []
    peak = max(peak_mb(lambda: times.append(seconds(work)), device) for _ in range(repeats))
    return {"seconds": spread(times), "peak_mb": peak}


def operations(work: Callable[[], object], names: Sequence[str], repeats: int) -> dict[str, Spread]:
    """The seconds that a call spends under each `record_function` of `names`, and in `total`."""
    times: dict[str, list[float]] = {name: [] for name in (*names, "total")}
    for _ in range(repeats):
        with profiler() as record:
            times["total"].append(seconds(work))
        # A label appears once for the host and once for a GPU, which may finish later.
        spent: Counter[tuple[str, Any]] = Counter()
        for event in _events(record):
            if event.name() in names:
                spent[event.name(), event.device_type()] += event.duration_ns()
        for name in names:
            times[name].append(
                max((t for (n, _), t in spent.items() if n == name), default=0) / 1e9
            )
    return {name: spread(each) for name, each in times.items()}


def _events(record: profile) -> list[Any]:
    assert record.profiler is not None
    assert record.profiler.kineto_results is not None
    return record.profiler.kineto_results.events()
