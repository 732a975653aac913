"""The decorators `kernel` and `step`, which have Numba compile a function."""

import shutil
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from typing import Any, TypeAliasType, get_args, get_type_hints

import numba
import numpy as np
from numba import types

from tred_stages.compiled.cache import Locator, kernel_folder
from tred_stages.files.digests import source_digest
from tred_stages.files.locks import locked

# Division follows IEEE and raises nothing. Without Numba's runtime no array is reference-counted,
# which makes views and calls free, and allocation impossible.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}
_OPTIONS["fastmath"] = {"contract"}  # A product and a sum may be one instruction, and nothing more.
_SCALARS = {int: types.int64, float: types.float64, bool: types.boolean}
_LOADING = threading.Lock()


def step[Function: Callable[..., Any]](function: Function) -> Function:
    """Compile a function as a part of the kernels that call it. Python cannot call it."""
    return numba.njit(function, forceinline=True, no_cpython_wrapper=True, **_OPTIONS)


def rare_step[Function: Callable[..., Any]](function: Function) -> Function:
    """A `step` that is called, not copied into each caller. That is slower, but compiles sooner."""
    return numba.njit(function, no_cpython_wrapper=True, **_OPTIONS)


class Kernel[**Arguments, Result]:
    """A compiled function that Python calls, and that lets other threads run meanwhile.

    Its annotations fix its types: numbers, those of `compiled.arrays`, and named tuples of these.
    An argument of another type raises a `TypeError`.
    """

    def __init__(self, function: Callable[Arguments, Result]) -> None:
        self._function = function
        self._compiled: Callable[Arguments, Result] | None = None
        source_digest(function.__module__)  # It remembers the source as it is on import.
        KERNELS.append(self)

    def __call__(self, *arguments: Arguments.args, **named: Arguments.kwargs) -> Result:
        """Run the kernel, after loading or compiling it if this is the first call."""
        return (self._compiled or self.load())(*arguments, **named)

    @property
    def is_cached(self) -> bool:
        """Whether the kernel can be loaded without compiling it."""
        folder = kernel_folder(self._function)
        return folder is not None and any(folder.glob("*.nbc"))

    def load(self) -> Callable[Arguments, Result]:
        """The machine code, from the cache or else newly compiled."""
        with _LOADING:
            if self._compiled is None:
                self._compiled = self._from_cache() or self._compile(keep=False)
            return self._compiled

    def _from_cache(self) -> Callable[Arguments, Result] | None:
        if (folder := kernel_folder(self._function)) is None:
            return None
        if self.is_cached:
            with suppress(Exception):  # A damaged file can raise anything.
                return self._compile(keep=True)
            shutil.rmtree(folder, ignore_errors=True)
        # Of many jobs that start at once, one compiles, and the others wait for it.
        with suppress(OSError), locked(folder.with_suffix(".lock")):
            return self._compile(keep=True)
        return None

    def _compile(self, keep: bool) -> Callable[Arguments, Result]:
        """Numba's compiled function. With `keep`, Numba looks in the cache first, and fills it."""
        if not (keep and self.is_cached):
            _announce(keep)
        hints = get_type_hints(self._function, include_extras=True)
        signature = tuple(_numba_type(hint) for name, hint in hints.items() if name != "return")
        usual = numba.config.CACHE_LOCATOR_CLASSES
        numba.config.CACHE_LOCATOR_CLASSES = f"{Locator.__module__}.{Locator.__name__}"
        try:
            compiled = numba.njit(self._function, cache=keep, nogil=True, **_OPTIONS)
        finally:
            numba.config.CACHE_LOCATOR_CLASSES = usual
        compiled.compile(signature)
        compiled.disable_compile()
        return compiled


KERNELS: list[Kernel[Any, Any]] = []  # all that have been imported
kernel = Kernel


@cache
def _announce(kept: bool) -> None:
    when = "once for this kind of CPU" if kept else "in each process, as no folder can keep them"
    print(f"note: compiling the CPU kernels, which takes some seconds, {when}", file=sys.stderr)


def _numba_type(hint: Any) -> Any:
    if isinstance(hint, TypeAliasType):
        _, dtype, axes = get_args(hint.__value__)
        return types.Array(numba.from_dtype(np.dtype(dtype)), axes, "C")
    if hint in _SCALARS:
        return _SCALARS[hint]
    fields = get_type_hints(hint, include_extras=True).values()
    return types.BaseTuple.from_types([_numba_type(field) for field in fields], hint)
