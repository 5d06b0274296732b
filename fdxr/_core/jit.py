"""How loops are compiled.

Kernels are serial and release the GIL, so that dask can spread them: numba's own
threads can abort a process that already runs in a thread pool.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np

Function = TypeVar("Function", bound=Callable[..., Any])

# Reordered sums let dot products vectorise. Full fastmath would break isnan.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"reassoc", "contract"},
}


def subroutine(function: Function) -> Function:
    """Compile a function that only kernels call."""
    return cast(Function, numba.njit(forceinline=True, **_OPTIONS)(function))


def kernel(function: Function) -> Function:
    """Compile a function that Python calls, which allocates what it returns.

    Its arrays arrive contiguous and read-only. So it cannot modify an input, and it
    has one signature: it compiles once, and workers that fill the disk cache at the
    same moment write the same entry.
    """
    try:
        compiled = numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:  # No directory is writable: compile in every process.
        compiled = numba.njit(**_OPTIONS)(function)

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        return compiled(*map(_frozen, arguments))

    return cast(Function, call)


def _frozen(argument: Any) -> Any:
    if not isinstance(argument, np.ndarray):
        return argument
    view = np.ascontiguousarray(argument).view()
    view.flags.writeable = False
    return view
