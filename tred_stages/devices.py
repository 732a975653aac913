"""The device and the allocator that tensors use."""

import ctypes
import itertools
import os
import platform
import tempfile
import warnings
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from pathlib import Path

import torch

from tred_stages.errors import InputError
from tred_stages.files.locks import BusyError, locked
from tred_stages.settings import Settings

# A batch's share of memory. The rest is for temporaries, open blocks and the allocator's slack.
_CUDA_SHARE = 1 / 8

_M_TRIM_THRESHOLD, _M_MMAP_MAX, _M_ARENA_MAX = -1, -4, -8  # from glibc's malloc.h


@cache
def card_fault(device: torch.device) -> str | None:
    """Why a card cannot be used, or None.

    Torch also counts cards with too old a driver, so this runs a kernel on it.
    """
    if (device.index or 0) >= (count := torch.cuda.device_count()):
        return f"torch sees {count} CUDA devices"
    try:
        torch.ones(1, device=device).add(1).item()
    except (RuntimeError, AssertionError) as error:
        return f"the card runs no kernel: {str(error).strip().partition(chr(10))[0]}"
    return None


def choose_device(name: str, card: int | None = None) -> torch.device:
    """The device that the setting `device` means on this machine, or on its `card`."""
    device = torch.device("cuda" if name == "auto" else name)
    device = device if card is None else torch.device("cuda", card)
    if device.type == "cpu" or (fault := card_fault(device)) is None:
        return device
    if name != "auto":
        raise InputError(f"device: no '{name}' here; {fault}")
    if torch.cuda.device_count():
        warnings.warn(f"device: the CPU is used; {fault}", stacklevel=2)
    return torch.device("cpu")


def job_device(name: str) -> torch.device:
    """The device for a job: as `choose_device`, but the least used of several cards."""
    if name not in ("auto", "cuda") or torch.cuda.device_count() < 2:
        return choose_device(name)
    device = choose_device(name, _own_card()[0])
    if device.type == "cuda":
        torch.cuda.set_device(device)
    return device


def claim_card(cards: Sequence[str], folder: Path) -> tuple[int, ExitStack]:
    """The number of the least used of `cards`, and the claim that marks it as used once more.

    The claim ends when it is closed, or when its process dies, however that happens.
    """
    folder.mkdir(mode=0o700, exist_ok=True)
    claim = ExitStack()
    for turn in itertools.count():
        for number, card in enumerate(cards):
            with suppress(BusyError):
                claim.enter_context(locked(folder / f"{card}.{turn}.lock", refusal="in use"))
                return number, claim
    raise AssertionError("there is always another turn")


@cache  # which also keeps the lock, until the process ends
def _own_card() -> tuple[int, ExitStack]:
    # A card's number depends on CUDA_VISIBLE_DEVICES, which may differ between a user's runs.
    cards = [
        str(torch.cuda.get_device_properties(number).uuid)
        for number in range(torch.cuda.device_count())
    ]
    return claim_card(cards, Path(tempfile.gettempdir(), f"tred-stages-cards-{os.getuid()}"))


def batch_budget(settings: Settings, device: torch.device) -> int:
    """The working memory for one batch, in bytes. On CUDA it follows what is free now."""
    if device.type != "cuda":
        return settings.batch_bytes
    idle = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
    free = torch.cuda.mem_get_info(device)[0] + idle
    # What a batch reads and yields passes through the host, where `memory_gb` holds.
    return max(1, int(min(free, settings.memory_gb * 1e9) * _CUDA_SHARE))


@contextmanager
def threads(count: int) -> Iterator[None]:
    """Let torch use `count` threads within this block."""
    before = torch.get_num_threads()
    torch.set_num_threads(count)
    try:
        yield
    finally:
        torch.set_num_threads(before)


def keep_freed_memory() -> None:
    """Make glibc reuse large allocations. Otherwise each batch pays its page faults again."""
    if platform.libc_ver()[0] == "glibc":
        libc = ctypes.CDLL(None)
        libc.mallopt(_M_MMAP_MAX, 0)
        libc.mallopt(_M_ARENA_MAX, 1)  # so that zarr's threads reuse it too
        libc.mallopt(_M_TRIM_THRESHOLD, 2**31 - 1)
