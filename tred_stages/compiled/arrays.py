"""The types of kernels' arguments. The digit counts the axes, and every array is C-contiguous."""

from __future__ import annotations

from typing import Annotated, Any, TypeAlias

import numpy as np
from numpy.typing import DTypeLike, NDArray

Floats1: TypeAlias = Annotated[NDArray[np.float32], np.float32, 1]
Floats2: TypeAlias = Annotated[NDArray[np.float32], np.float32, 2]
Floats3: TypeAlias = Annotated[NDArray[np.float32], np.float32, 3]
Floats4: TypeAlias = Annotated[NDArray[np.float32], np.float32, 4]
Doubles1: TypeAlias = Annotated[NDArray[np.float64], np.float64, 1]
Doubles2: TypeAlias = Annotated[NDArray[np.float64], np.float64, 2]
Ints1: TypeAlias = Annotated[NDArray[np.int64], np.int64, 1]
Ints2: TypeAlias = Annotated[NDArray[np.int64], np.int64, 2]
Ints3: TypeAlias = Annotated[NDArray[np.int64], np.int64, 3]
Words2: TypeAlias = Annotated[NDArray[np.int32], np.int32, 2]
Bytes1: TypeAlias = Annotated[NDArray[np.uint8], np.uint8, 1]
Bytes2: TypeAlias = Annotated[NDArray[np.uint8], np.uint8, 2]

_CACHE_LINE = 64  # bytes


def aligned_empty(*shape: int, dtype: DTypeLike = np.float32) -> NDArray[Any]:
    """An empty array that starts on a cache line, so that no whole vector of it straddles two."""
    size = int(np.prod(shape)) * np.dtype(dtype).itemsize
    room = np.empty(size + _CACHE_LINE, np.uint8)
    start = -room.ctypes.data % _CACHE_LINE
    return room[start : start + size].view(dtype).reshape(shape)


def aligned(values: NDArray[Any]) -> NDArray[np.float32]:
    """A float32 copy of a table that starts on a cache line."""
    copy = aligned_empty(*values.shape)
    copy[...] = values
    return copy
