"""The device and the allocator that tensors use."""

from __future__ import annotations

import ctypes
import platform

import torch

from tred_stages.errors import InputError

_M_TRIM_THRESHOLD, _M_MMAP_MAX = -1, -4  # from glibc's malloc.h


def choose_device(name: str) -> torch.device:
    """The device that the setting `device` means on this machine."""
    if name == "auto":
        name = "cuda" if torch.cuda.is_available() else "cpu"
    device = torch.device(name)
    if device.type == "cuda" and (device.index or 0) >= torch.cuda.device_count():
        raise InputError(
            f"device: no '{name}' here; torch sees {torch.cuda.device_count()} CUDA devices"
        )
    return device


def keep_freed_memory() -> None:
    """Make glibc reuse large allocations. Otherwise each batch pays its page faults again."""
    if platform.libc_ver()[0] == "glibc":
        libc = ctypes.CDLL(None)
        libc.mallopt(_M_MMAP_MAX, 0)
        libc.mallopt(_M_TRIM_THRESHOLD, 2**31 - 1)
