"""Compiling a CPU kernel for each scheme on first use, and caching it on disk."""

import hashlib
import inspect
import threading
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any

import numba
from numba.extending import overload

from mlgrad.kernels import access, face_states, lane_access, networks, update  # noqa: F401
from mlgrad.physics import penalties  # noqa: F401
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


# The imports above have defined every formula.
for _formula in (*FORMULAS, access.seat):
    inlined(_formula)

# Numba's cache notices a change only in the kernel's own file, so the other files go into the kernel's name.
_SOURCES = {Path(inspect.getfile(inspect.unwrap(each))) for each in FORMULAS} | set(Path(__file__).parent.glob("*.py"))
_DIGEST = hashlib.sha256(b"".join(file.read_bytes() for file in sorted(_SOURCES))).hexdigest()[:10]
_KEPT: list[Any] = []  # an address is good only while its function lives


def compiled(kernel: Any, *parts: Any) -> Callable[..., Any]:
    """`kernel`, a closure over the functions and numbers in `parts`, for Python to call."""
    return _cached(numba.njit, kernel, parts, nogil=True)


def by_address(kernel: Any, signature: Any, *parts: Any, parallel: bool = False) -> int:
    """The same for compiled code to call."""
    _KEPT.append(_cached(partial(numba.cfunc, signature), kernel, (*parts, parallel), parallel=parallel))
    return _KEPT[-1].address


def _cached(decorator: Callable[..., Any], kernel: Any, parts: tuple[Any, ...], **options: Any) -> Any:
    names = [getattr(part, "__name__", str(part)) for part in (kernel, *parts)]
    kernel.__qualname__ = kernel.__name__ = "_".join([*names, _DIGEST])
    try:
        return decorator(cache=True, **options, **OPTIONS)(kernel)
    except RuntimeError:  # no folder for the cache can be written
        return decorator(**options, **OPTIONS)(kernel)


def once(factory: Callable[..., Any]) -> Callable[..., Any]:
    """Cache a kernel factory, so that threads that ask together share one kernel."""
    cached = cache(factory)

    def locked(*key: Any) -> Any:
        with _LOCK:
            return cached(*key)

    return locked
