"""The loops of the CPU engine, compiled for each scheme on first use and cached on disk."""

import functools
import hashlib
import inspect
import math
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from numba.extending import register_jitable

from mlgrad.kernels import access, lane_access, lanes, networks, tables
from mlgrad.kernels.access import Array, load, store
from mlgrad.kernels.cells import Correction, reconstruct_at, update_at, wave_rate_at
from mlgrad.physics.fluxes import Flux
from mlgrad.physics.limiters import Limiter
from mlgrad.physics.pointwise import FORMULAS, like, maximum, minimum

# Nothing in a kernel allocates, and counting references to the arrays would cost more than the arithmetic.
OPTIONS = {"_nrt": False, "error_model": "numpy"}
_LOCK = threading.Lock()

for _formula in FORMULAS:
    register_jitable(forceinline=True, **OPTIONS)(_formula)


@functools.cache
def _source_digest() -> str:
    """Numba's cache notices a change only in the kernel's own file, so the other files go into the kernel's name."""
    files = {inspect.getfile(part) for part in (*FORMULAS, access, lane_access, lanes, networks, tables)}
    return hashlib.sha256(b"".join(Path(file).read_bytes() for file in sorted(files))).hexdigest()[:10]


def _compiled(kernel: Any, parallel: bool, *parts: Callable[..., Any]) -> Callable[..., Any]:
    names = [kernel.__name__, *(part.__name__ for part in parts), "parallel" if parallel else "serial"]
    kernel.__qualname__ = kernel.__name__ = "_".join([*names, _source_digest()])
    try:
        return numba.njit(kernel, parallel=parallel, nogil=True, cache=True, **OPTIONS)
    except RuntimeError:  # no folder for the cache can be written
        return numba.njit(kernel, parallel=parallel, nogil=True, **OPTIONS)


def _once(factory: Callable[..., Any]) -> Callable[..., Any]:
    cached = functools.cache(factory)

    def locked(*key: Any) -> Any:
        with _LOCK:
            return cached(*key)

    return locked


# Each kernel gives one share of `packs` to each thread. A thread leaves its lanes' totals in its own pack of `totals`.


@_once
def reconstruct_kernel(limiter: Limiter, correct: Correction, parallel: bool) -> Callable[..., Any]:
    def reconstruct(
        packs: Array,
        totals: Array,
        state: Array,
        face_states: Array,
        first_order: Array,
        slopes: Array,
        neighbours: Array,
        edges: Array,
        boundary: Array,
        parameters: Array,
        features: Array,
        gamma: float,
    ) -> int:
        threads = len(totals)
        for thread in numba.prange(threads):
            share = numba.int64(thread)
            count = like(load(totals, share, 0), 0.0)
            for index in range(share * len(packs) // threads, (share + 1) * len(packs) // threads):
                fell_back = reconstruct_at(
                    packs[index], limiter, correct, state, face_states, first_order,
                    slopes, neighbours, edges, boundary, parameters, features, like(parameters[0], gamma),
                )  # fmt: skip
                count = count + fell_back
            store(totals, share, 0, count)
        fallback_cells = 0
        for other in range(threads):
            for lane in range(access.WIDTH):
                fallback_cells += int(totals[other, 0, lane])
        return fallback_cells

    return _compiled(reconstruct, parallel, limiter, correct)


@register_jitable(**OPTIONS)
def _least(totals: Array, field: int) -> float:
    least = math.inf
    for thread in range(len(totals)):
        for lane in range(access.WIDTH):
            least = min(least, totals[thread, field, lane])
    return least


@_once
def update_kernel(flux: Flux, parallel: bool) -> Callable[..., Any]:
    def update(
        packs: Array,
        totals: Array,
        state: Array,
        start: Array,
        result: Array,
        face_states: Array,
        rates: Array,
        faces: Array,
        twins: Array,
        edges: Array,
        boundary: Array,
        weight: float,
        dt: float,
        gamma: float,
    ) -> tuple[float, float]:
        threads, example = len(totals), faces[0, 0, 0]
        for thread in numba.prange(threads):
            share = numba.int64(thread)
            least_density = least_pressure = like(load(totals, share, 0), math.inf)
            for index in range(share * len(packs) // threads, (share + 1) * len(packs) // threads):
                density, pressure = update_at(
                    packs[index], flux, state, start, result, face_states, rates, faces, twins, edges, boundary,
                    like(example, weight), like(example, dt), like(example, gamma),
                )  # fmt: skip
                least_density, least_pressure = minimum(least_density, density), minimum(least_pressure, pressure)
            store(totals, share, 0, least_density)
            store(totals, share, 1, least_pressure)
        return _least(totals, 0), _least(totals, 1)

    return _compiled(update, parallel, flux)


@_once
def wave_rate_kernel(parallel: bool) -> Callable[..., Any]:
    def wave_rates(
        totals: Array, state: Array, rates: Array, faces: Array, edges: Array, boundary: Array, gamma: float
    ) -> float:
        threads = len(totals)
        for thread in numba.prange(threads):
            share = numba.int64(thread)
            fastest = like(load(totals, share, 0), 0.0)
            for pack in range(share * len(state) // threads, (share + 1) * len(state) // threads):
                rate = wave_rate_at(pack, state, faces, edges, boundary, like(faces[0, 0, 0], gamma))
                store(rates, pack, 0, rate)
                fastest = maximum(fastest, rate)
            store(totals, share, 0, -fastest)
        return -_least(totals, 0)

    return _compiled(wave_rates, parallel)
