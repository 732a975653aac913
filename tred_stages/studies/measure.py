"""Time with its spread, and peak memory."""

from __future__ import annotations

import statistics
import time
from collections.abc import Callable, Iterable
from itertools import accumulate
from typing import TypedDict

import torch
from torch.profiler import ProfilerActivity, profile


class Spread(TypedDict):
    """Repeats of one measurement."""

    median: float
    min: float
    max: float
    values: list[float]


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


def timed(work: Callable[[], object], repeats: int) -> Spread:
    """The wall time of a call in seconds, over `repeats` calls."""
    return spread(seconds(work) for _ in range(repeats))


def peak_mb(work: Callable[[], object], device: torch.device) -> float:
    """The most memory that tensors made by a call hold at one time.

    The allocator counts it, so it is exact, and does not depend on what the process did before.
    Counting slows the call: time it separately.
    """
    if device.type == "cuda":
        torch.cuda.reset_peak_memory_stats(device)
        before = torch.cuda.memory_allocated(device)
        work()
        return (torch.cuda.max_memory_allocated(device) - before) / 1e6
    with profile(activities=[ProfilerActivity.CPU], profile_memory=True) as record:
        work()
    assert record.profiler is not None
    assert record.profiler.kineto_results is not None
    changes = [e for e in record.profiler.kineto_results.events() if e.name() == "[memory]"]
    changes.sort(key=lambda event: event.start_ns())
    return max(accumulate((event.nbytes() for event in changes), initial=0)) / 1e6
