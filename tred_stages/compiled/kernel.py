"""The decorators `kernel` and `step`, which have Numba compile a function."""

import logging
import threading
from collections.abc import Callable
from contextlib import ExitStack, suppress
from functools import cache
from typing import Any, TypeAliasType, get_args, get_type_hints

import numba
import numpy as np
from numba import types

from tred_stages.compiled.cache import keep_code, kept_code, writable_file
from tred_stages.errors import InputError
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

    def load(self) -> Callable[Arguments, Result]:
        """The machine code, from its file or else newly compiled."""
        with _LOADING:
            if self._compiled is None:
                self._compiled = self._from_file() or self._compile_once()
            return self._compiled

    def preload(self) -> None:
        """Load the machine code if it has a file, and compile nothing."""
        with _LOADING:
            self._compiled = self._compiled or self._from_file()

    def _from_file(self) -> Callable[Arguments, Result] | None:
        if (code := kept_code(self._function)) is None:
            return None
        compiled = numba.njit(self._function, nogil=True, **_OPTIONS)
        compiled.add_overload(code)
        compiled.disable_compile()
        return compiled

    def _compile_once(self) -> Callable[Arguments, Result]:
        """Compile the kernel. When many jobs start at once, one does, and the others wait."""
        if (path := writable_file(self._function)) is None:
            return self._compile(keep=False)
        with ExitStack() as stack:
            with suppress(InputError, OSError):  # Without the lock, work is only done twice.
                stack.enter_context(locked(path.with_suffix(".lock")))
            return self._from_file() or self._compile(keep=True)

    def _compile(self, keep: bool) -> Callable[Arguments, Result]:
        """Have Numba compile the function. With `keep`, write the machine code to its file."""
        _announce(keep)
        hints = get_type_hints(self._function, include_extras=True)
        signature = tuple(_numba_type(hint) for name, hint in hints.items() if name != "return")
        compiled = numba.njit(self._function, nogil=True, **_OPTIONS)
        compiled.compile(signature)
        compiled.disable_compile()
        if keep and (path := writable_file(self._function)):
            try:
                keep_code(path, compiled.overloads[signature])
            except Exception as error:  # The disk is full, or Numba no longer saves code this way.
                _say(f"note: the CPU kernels cannot be kept, so each job compiles them: {error}")
        return compiled


KERNELS: list[Kernel[Any, Any]] = []  # all that have been imported
kernel = Kernel


def _announce(kept: bool) -> None:
    when = "once for this kind of CPU" if kept else "in each process, as no folder can keep them"
    _say(f"note: compiling the CPU kernels, which takes some seconds, {when}")


@cache
def _say(text: str) -> None:
    """Print a line on standard error, once. A workflow's job also passes it on to its run."""
    logging.getLogger(__name__).warning(text)


def _numba_type(hint: Any) -> Any:
    if isinstance(hint, TypeAliasType):
        _, dtype, axes = get_args(hint.__value__)
        return types.Array(numba.from_dtype(np.dtype(dtype)), axes, "C")
    if hint in _SCALARS:
        return _SCALARS[hint]
    fields = get_type_hints(hint, include_extras=True).values()
    return types.BaseTuple.from_types([_numba_type(field) for field in fields], hint)
