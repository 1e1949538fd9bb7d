"""Compiling a CPU kernel for each scheme on first use, and caching it on disk."""

import hashlib
import inspect
import threading
from collections.abc import Callable
from contextlib import suppress
from functools import cache, partial
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import FunctionCache
from numba.core.ccallback import CFunc
from numba.core.runtime import rtsys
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


class _DiskCache(FunctionCache):
    def load_overload(self, sig: Any, target_context: Any) -> Any:
        """Numba would first import all that it needs in order to compile, which takes a fifth of a run's start."""
        rtsys.initialize(target_context)
        with suppress(OSError):
            return self._load_overload(sig, target_context)


def compiled(kernel: Any, *parts: Any) -> Callable[..., Any]:
    """`kernel`, a closure over the functions and numbers in `parts`, for Python to call."""
    return _with_cache(numba.njit(nogil=True, **OPTIONS), kernel, parts)


def by_address(kernel: Any, signature: Any, *parts: Any, parallel: bool = False) -> int:
    """The same for compiled code to call."""
    options = OPTIONS | {"parallel": parallel}
    callback = _with_cache(
        partial(CFunc, sig=(signature.args, signature.return_type), locals={}, options=options), kernel, parts
    )
    callback.compile()
    _KEPT.append(callback)
    return callback.address


def _with_cache(wrap: Callable[..., Any], kernel: Any, parts: tuple[Any, ...]) -> Any:
    names = [getattr(part, "__name__", str(part)) for part in (kernel, *parts)]
    kernel.__qualname__ = kernel.__name__ = "_".join([*names, _DIGEST])
    wrapped = wrap(kernel)
    with suppress(RuntimeError):  # no folder for the cache can be written
        wrapped._cache = _DiskCache(kernel)
    return wrapped


def once(factory: Callable[..., Any]) -> Callable[..., Any]:
    """Cache a kernel factory, so that threads that ask together share one kernel."""
    cached = cache(factory)

    def locked(*key: Any) -> Any:
        with _LOCK:
            return cached(*key)

    return locked
