"""The decorators that turn a function into a kernel.

Kernels never allocate, so they are compiled without numba's reference counting. They keep IEEE
arithmetic (no fastmath): the proofs rest on its rounding, and tables use minus infinity.
"""

from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar, cast

import numba

from scheduler_service.native.cache import cache_folder

Function = TypeVar("Function", bound=Callable[..., Any])

_OPTIONS: dict[str, Any] = {"_nrt": False, "error_model": "numpy", "no_cfunc_wrapper": True}
ENTRIES: dict[str, Any] = {}
"""The dispatcher behind each `entry`, by name."""


def kernel(function: Function) -> Function:
    """Compile a function that other kernels call."""
    return cast(Function, numba.njit(**_OPTIONS)(function))


def entry(function: Function) -> Function:
    """Compile a function that Python calls, at its first call, and keep it on disk.

    numba's dispatcher spends tens of microseconds on the type of a large record. So the first
    call's types are final: later calls go straight to the machine code, which also means that
    nothing can compile in mid-request. Callers must pass the same kinds of record and array.
    """
    folder, config = cache_folder(), vars(numba.config)
    # numba reads this global while decorating; the host program's own setting must survive.
    host_folder, config["CACHE_DIR"] = config["CACHE_DIR"], str(folder)
    try:
        dispatcher = numba.njit(cache=folder is not None, **_OPTIONS)(function)
    finally:
        config["CACHE_DIR"] = host_folder
    machine_code = None

    @wraps(function)
    def call(*arguments: Any) -> Any:
        nonlocal machine_code
        if machine_code is None:
            machine_code = dispatcher.compile(tuple(map(dispatcher.typeof_pyval, arguments)))
        return machine_code(*arguments)

    ENTRIES[function.__name__] = dispatcher
    return cast(Function, call)


def inline(function: Function) -> Function:
    """Compile a helper into the kernels that call it."""
    return cast(Function, numba.njit(forceinline=True, **_OPTIONS)(function))


def spliced(function: Function) -> Function:
    """Paste a helper that only calls large kernels into its caller.

    numba optimises all that a function calls once more for each function, so a layer costs seconds.
    """
    return cast(Function, numba.njit(inline="always", **_OPTIONS)(function))
