"""Compiling a CPU kernel for each scheme on first use, and caching it on disk."""

import functools
import hashlib
import inspect
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from numba.extending import overload

from mlgrad.kernels import access, lane_access, lanes, networks, tables, tracing, update
from mlgrad.physics.pointwise import FORMULAS, Function

# Nothing in a kernel allocates, and counting references to the arrays would cost more than the arithmetic.
OPTIONS: dict[str, Any] = {"_nrt": False, "error_model": "numpy"}
_LOCK = threading.Lock()


def inlined(function: Function) -> Function:
    """Let the CPU kernels call `function`."""
    body = inspect.unwrap(function)
    options: Any = OPTIONS | {"forceinline": True}
    overload(function, jit_options=options, strict=False)(lambda *arguments: body)
    return function


for _formula in FORMULAS:
    inlined(_formula)

# Numba's cache notices a change only in the kernel's own file, so the other files go into the kernel's name.
_PARTS: list[Any] = [*map(inspect.unwrap, FORMULAS), access, lane_access, lanes, networks, tables, tracing, update]
_SOURCES = set(map(inspect.getfile, _PARTS))
_DIGEST = hashlib.sha256(b"".join(Path(file).read_bytes() for file in sorted(_SOURCES))).hexdigest()[:10]


def compiled(kernel: Any, parallel: bool, *parts: Any) -> Callable[..., Any]:
    """`kernel`, a closure over the functions and numbers in `parts`."""
    names = [getattr(part, "__name__", str(part)) for part in (kernel, *parts, "parallel" if parallel else "serial")]
    kernel.__qualname__ = kernel.__name__ = "_".join([*names, _DIGEST])
    try:
        return numba.njit(kernel, parallel=parallel, nogil=True, cache=True, **OPTIONS)
    except RuntimeError:  # no folder for the cache can be written
        return numba.njit(kernel, parallel=parallel, nogil=True, **OPTIONS)


def once(factory: Callable[..., Any]) -> Callable[..., Any]:
    """Cache a kernel factory, so that threads that ask together share one kernel."""
    cached = functools.cache(factory)

    def locked(*key: Any) -> Any:
        with _LOCK:
            return cached(*key)

    return locked
