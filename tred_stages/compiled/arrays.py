"""The types of kernels' arguments. The digit counts the axes, and every array is C-contiguous."""

import math
import weakref
from typing import Annotated, Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

type Floats1 = Annotated[NDArray[np.float32], np.float32, 1]
type Floats2 = Annotated[NDArray[np.float32], np.float32, 2]
type Floats3 = Annotated[NDArray[np.float32], np.float32, 3]
type Floats4 = Annotated[NDArray[np.float32], np.float32, 4]
type Doubles1 = Annotated[NDArray[np.float64], np.float64, 1]
type Doubles2 = Annotated[NDArray[np.float64], np.float64, 2]
type Ints1 = Annotated[NDArray[np.int64], np.int64, 1]
type Ints2 = Annotated[NDArray[np.int64], np.int64, 2]
type Ints3 = Annotated[NDArray[np.int64], np.int64, 3]
type Words2 = Annotated[NDArray[np.int32], np.int32, 2]
type Bytes1 = Annotated[NDArray[np.uint8], np.uint8, 1]
type Bytes2 = Annotated[NDArray[np.uint8], np.uint8, 2]
type Bytes3 = Annotated[NDArray[np.uint8], np.uint8, 3]

_CACHE_LINE = 64  # bytes
# The system takes longer to hand out fresh memory than a kernel takes to fill it. So blocks of
# memory in this range of sizes are used again. Up to 208 MiB of them may lie idle.
_REUSED = range(2**17, 2**25 + 1)
_MOST_IDLE = 2  # blocks of each size, or as many as fill 16 MiB if that is more
_idle: dict[int, list[NDArray[np.uint8]]] = {2**power: [] for power in range(17, 26)}


def aligned_empty(*shape: int, dtype: DTypeLike = np.float32) -> NDArray[Any]:
    """An empty array that starts on a cache line, so that no whole vector of it straddles two."""
    size = int(math.prod(shape)) * np.dtype(dtype).itemsize
    room = _reused(size) if size in _REUSED else np.empty(size + _CACHE_LINE, np.uint8)
    start = -room.ctypes.data % _CACHE_LINE
    return room[start : start + size].view(dtype).reshape(shape)


def _reused(least: int) -> NDArray[np.uint8]:
    """At least so many bytes and a cache line, which become idle once no array refers to them."""
    size = 1 << (least - 1).bit_length()
    try:
        memory = _idle[size].pop()
    except IndexError:
        memory = np.empty(size + _CACHE_LINE, np.uint8)
    room = np.frombuffer(memory.data, np.uint8)  # All views refer to this, and not to `memory`.
    weakref.finalize(room, _keep, size, memory).atexit = False
    return room


def _keep(size: int, memory: NDArray[np.uint8]) -> None:
    if len(_idle[size]) < _MOST_IDLE or len(_idle[size]) * size < _REUSED.stop // 2:
        _idle[size].append(memory)


def aligned(values: NDArray[Any]) -> NDArray[np.float32]:
    """A float32 copy of a table that starts on a cache line."""
    copy = aligned_empty(*values.shape)
    copy[...] = values
    return copy
