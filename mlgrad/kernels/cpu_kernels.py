"""The loops of the CPU engine."""

import math
from collections.abc import Callable
from typing import Any

import numba
from numba.extending import register_jitable

from mlgrad.kernels.access import WIDTH, Array, load, store
from mlgrad.kernels.cells import stencil_at
from mlgrad.kernels.jit import OPTIONS, compiled, once
from mlgrad.kernels.networks import evaluate_at
from mlgrad.kernels.reconstruct import Part, extremes_at, reconstruct_at
from mlgrad.kernels.update import update_at, wave_rate_at
from mlgrad.physics.fluxes import Flux
from mlgrad.physics.limiters import Limiter
from mlgrad.physics.pointwise import like, maximum, minimum

# Each kernel gives one share of `packs` to each thread. A thread leaves its lanes' totals in its own pack of `totals`.


@once
def evaluate_kernel(network: Part, parallel: bool) -> Callable[..., Any]:
    def evaluate(
        threads: int,
        state: Array,
        held: Array,
        slopes: Array,
        neighbours: Array,
        edges: Array,
        boundary: Array,
        parameters: Array,
        features: Array,
        euler_dt: float,
        hancock_dt: float,
        given_gamma: float,
    ) -> None:
        gamma = like(parameters[0], given_gamma)
        for thread in numba.prange(threads):
            share = numba.int64(thread)
            for at in range(share * len(state) // threads, (share + 1) * len(state) // threads):
                center, a, b, c = stencil_at(at, state, slopes, neighbours, edges, boundary, gamma)
                evaluate_at(
                    center, a, b, c, network, slopes, parameters, features, held, at,
                    like(gamma, euler_dt), like(gamma, hancock_dt), gamma,
                )  # fmt: skip

    return compiled(evaluate, parallel, network)


@once
def extremes_kernel(parallel: bool) -> Callable[..., Any]:
    def find_extremes(threads: int, state: Array, extremes: Array, rings: Array, sizes: Array, gamma: float) -> None:
        for thread in numba.prange(threads):
            share = numba.int64(thread)
            for at in range(share * len(rings) // threads, (share + 1) * len(rings) // threads):
                extremes_at(at, sizes[at], state, extremes, rings, like(state[0, 0, 0, 0], gamma))

    return compiled(find_extremes, parallel)


@once
def reconstruct_kernel(
    limiter: Limiter, bounds: Part, increments: Part, predict: Part, parallel: bool
) -> Callable[..., Any]:
    def reconstruct(
        packs: Array,
        totals: Array,
        state: Array,
        face_states: Array,
        first_order: Array,
        slopes: Array,
        faces: Array,
        neighbours: Array,
        edges: Array,
        boundary: Array,
        extremes: Array,
        corners: Array,
        held: Array,
        features: Array,
        room: float,
        dt: float,
        gamma: float,
    ) -> int:
        threads, example = len(totals), faces[0, 0, 0]
        for thread in numba.prange(threads):
            share = numba.int64(thread)
            count = like(load(totals, share, 0), 0.0)
            for index in range(share * len(packs) // threads, (share + 1) * len(packs) // threads):
                fell_back = reconstruct_at(
                    packs[index], limiter, bounds, increments, predict, state, face_states, first_order,
                    slopes, faces, neighbours, edges, boundary, extremes, corners, held, features,
                    like(example, room), like(example, dt), like(example, gamma),
                )  # fmt: skip
                count = count + fell_back
            store(totals, share, 0, count)
        fallback_cells = 0
        for other in range(threads):
            for lane in range(WIDTH):
                fallback_cells += int(totals[other, 0, lane])
        return fallback_cells

    return compiled(reconstruct, parallel, limiter, increments, predict)


@register_jitable(**OPTIONS)
def _least(totals: Array, field: int) -> float:
    least = math.inf
    for thread in range(len(totals)):
        for lane in range(WIDTH):
            least = min(least, totals[thread, field, lane])
    return least


@once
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

    return compiled(update, parallel, flux)


@once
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

    return compiled(wave_rates, parallel)
