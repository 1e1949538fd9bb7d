"""The kernels of the CUDA engine: one thread for each cell, around the formulas that the CPU runs.

Threads never wait for each other, and their only atomics are on integers, so no result depends on their order.
"""

import inspect
import math
from collections.abc import Callable
from typing import Any

from numba import cuda as _cuda
from numba.cuda.extending import overload  # type: ignore[attr-defined]

from mlgrad.kernels import access
from mlgrad.kernels.access import WIDTH, Array, store
from mlgrad.kernels.cells import stencil_at
from mlgrad.kernels.jit import once
from mlgrad.kernels.networks import evaluate_at
from mlgrad.kernels.reconstruct import Part, extremes_at, reconstruct_at
from mlgrad.kernels.update import update_at, wave_rate_at
from mlgrad.physics import pointwise
from mlgrad.physics.fluxes import Flux
from mlgrad.physics.limiters import Limiter
from mlgrad.physics.pointwise import FORMULAS, Value, like, minimum

cuda: Any = _cuda  # its contents are chosen at import, between the real target and the simulator


def _on_device(function: Callable[..., Any], body: Callable[..., Any]) -> None:
    overload(function, target="cuda", strict=False, jit_options={"forceinline": True})(lambda *arguments: body)


_SCALAR_BODIES: dict[Callable[..., Any], Callable[..., Any]] = {
    pointwise.like: lambda example, number: type(example)(number),
    pointwise.sqrt: lambda value: math.sqrt(value),
    pointwise.maximum: lambda first, second: first if first > second else second,
    pointwise.minimum: lambda first, second: first if first < second else second,
    pointwise.where: lambda condition, if_true, if_false: if_true if condition else if_false,
}
_ACCESS: list[Any] = [access.load, access.store, access.load_row, access.store_row, access.gather_row, access.all_lanes]
for _function in (*_SCALAR_BODIES, *_ACCESS, *FORMULAS):
    _on_device(_function, _SCALAR_BODIES.get(_function, inspect.unwrap(_function)))


# The lengths of a step are arrays of one value, so that the device can choose a step without the host.


@once
def evaluate_kernel(network: Part) -> Any:
    def evaluate(
        cells: int,
        state: Array,
        held: Array,
        slopes: Array,
        neighbours: Array,
        edges: Array,
        boundary: Array,
        parameters: Array,
        features: Array,
        euler_dt: Array,
        hancock_dt: Array,
        gamma: Value,
    ) -> None:
        cell = cuda.grid(1)
        if cell < cells:
            at = cell // WIDTH, cell % WIDTH
            center, a, b, c = stencil_at(at, state, slopes, neighbours, edges, boundary, gamma)
            evaluate_at(
                center, a, b, c, network, slopes, parameters, features, held, at, euler_dt[0], hancock_dt[0], gamma
            )

    return cuda.jit(evaluate)


@cuda.jit
def extremes_kernel(vertices: int, state: Array, extremes: Array, rings: Array, sizes: Array, gamma: Value) -> None:
    vertex = cuda.grid(1)
    if vertex < vertices:
        extremes_at((vertex // WIDTH, vertex % WIDTH), sizes[vertex // WIDTH], state, extremes, rings, gamma)


@once
def reconstruct_kernel(limiter: Limiter, bounds: Part, increments: Part, predict: Part) -> Any:
    def reconstruct(
        cells: int,
        fallback_cells: Array,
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
        room: Value,
        dt: Array,
        gamma: Value,
    ) -> None:
        cell = cuda.grid(1)
        if cell < cells:
            fell_back = reconstruct_at(
                (cell // WIDTH, cell % WIDTH), limiter, bounds, increments, predict, state, face_states, first_order,
                slopes, faces, neighbours, edges, boundary, extremes, corners, held, features, room, dt[0], gamma,
            )  # fmt: skip
            if fell_back > like(gamma, 0.0):
                cuda.atomic.add(fallback_cells, 0, 1)

    return cuda.jit(reconstruct)


@once
def update_kernel(flux: Flux) -> Any:
    def update(
        cells: int,
        least: Array,
        first_spoiled: Array,
        step: int,
        state: Array,
        start: Array,
        result: Array,
        face_states: Array,
        rates: Array,
        faces: Array,
        twins: Array,
        edges: Array,
        boundary: Array,
        weight: Value,
        dt: Array,
        gamma: Value,
    ) -> None:
        cell = cuda.grid(1)
        if cell < cells:
            density, pressure = update_at(
                (cell // WIDTH, cell % WIDTH), flux, state, start, result, face_states, rates, faces, twins, edges,
                boundary, weight, dt[0], gamma,
            )  # fmt: skip
            least[0, cell] = minimum(least[0, cell], density)
            least[1, cell] = minimum(least[1, cell], pressure)
            if density < like(gamma, 0.0):
                cuda.atomic.min(first_spoiled, 0, step)

    return cuda.jit(update)


@cuda.jit
def wave_rate_kernel(
    cells: int, state: Array, rates: Array, faces: Array, edges: Array, boundary: Array, gamma: Value
) -> None:
    cell = cuda.grid(1)
    if cell < cells:
        at = cell // WIDTH, cell % WIDTH
        store(rates, at, 0, wave_rate_at(at, state, faces, edges, boundary, gamma))
