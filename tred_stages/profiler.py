"""Torch's profiler, for the studies and for a stage's `--trace`."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import torch
from torch.profiler import ProfilerActivity, profile

from tred_stages.files.writing import replacing


def profiler(memory: bool = False) -> profile:
    """A profiler of the CPU, and of a GPU if there is one."""
    os.environ.setdefault("KINETO_LOG_LEVEL", "6")  # else it announces each start and stop
    activities = [ProfilerActivity.CPU, *[ProfilerActivity.CUDA] * torch.cuda.is_available()]
    return profile(activities=activities, profile_memory=memory)


@contextmanager
def traced(path: Path) -> Iterator[None]:
    """Write the block's operations to `path`, as a trace that Perfetto and Chrome can open."""
    with profiler() as record:
        yield
    with replacing(path) as temporary:
        record.export_chrome_trace(str(temporary))
