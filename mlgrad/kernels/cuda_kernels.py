"""The kernels of the CUDA engine: one thread for each cell or face, around the formulas that the CPU runs.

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
from mlgrad.kernels.cells import decoded, stencil_at, store_state
from mlgrad.kernels.face_states import fall_back_at, store_faces
from mlgrad.kernels.jit import once
from mlgrad.kernels.networks import evaluate_at
from mlgrad.kernels.reconstruct import Part, extremes_at, limited_faces
from mlgrad.kernels.update import (
    decode_at,
    face_sides,
    ghost_at,
    outflow_at,
    store_outflows,
    store_primitives,
    updated_at,
    wave_rate_at,
)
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
    pointwise.has_minus_sign: lambda value: value < type(value)(0),
    pointwise.where: lambda condition, if_true, if_false: if_true if condition else if_false,
}
_ACCESS: list[Any] = [
    each for each in vars(access).values() if inspect.isfunction(each) and each.__module__ == access.__name__
]
for _function in (*_SCALAR_BODIES, *_ACCESS, *FORMULAS):
    _on_device(_function, _SCALAR_BODIES.get(_function, inspect.unwrap(_function)))


@cuda.jit
def decode_kernel(cells: int, state: Array, primitives: Array, gamma: Value) -> None:
    cell = cuda.grid(1)
    if cell < cells:
        decode_at((cell // WIDTH, cell % WIDTH), state, primitives, gamma)


@cuda.jit
def ghost_kernel(faces: int, rows: Array, sides: Array, boundary: Array, gamma: Value) -> None:
    face = cuda.grid(1)
    if face < faces:
        ghost_at((face // WIDTH, face % WIDTH), rows, sides, boundary, gamma)


@cuda.jit
def extremes_kernel(vertices: int, primitives: Array, extremes: Array, rings: Array, sizes: Array) -> None:
    vertex = cuda.grid(1)
    if vertex < vertices:
        extremes_at((vertex // WIDTH, vertex % WIDTH), sizes[vertex // WIDTH], primitives, extremes, rings)


@cuda.jit
def wave_rate_kernel(
    cells: int, primitives: Array, rates: Array, faces: Array, neighbours: Array, gamma: Value
) -> None:
    cell = cuda.grid(1)
    if cell < cells:
        at = cell // WIDTH, cell % WIDTH
        store(rates, at, 0, wave_rate_at(at, primitives, faces, neighbours, gamma))


# The lengths of a step are arrays of one value, so that the device can choose a step without the host.


@once
def evaluate_kernel(network: Part) -> Any:
    def evaluate(
        cells: int,
        primitives: Array,
        held: Array,
        slopes: Array,
        neighbours: Array,
        parameters: Array,
        features: Array,
        euler_dt: Array,
        hancock_dt: Array,
        gamma: Value,
    ) -> None:
        cell = cuda.grid(1)
        if cell < cells:
            at = cell // WIDTH, cell % WIDTH
            center, a, b, c = stencil_at(at, primitives, neighbours)
            evaluate_at(
                center, a, b, c, network, slopes, parameters, features, held, at, euler_dt[0], hancock_dt[0], gamma
            )

    return cuda.jit(evaluate)


@once
def reconstruct_kernel(limiter: Limiter, bounds: Part, increments: Part, predict: Part) -> Any:
    def reconstruct(
        cells: int,
        fallback_cells: Array,
        primitives: Array,
        face_states: Array,
        first_order: Array,
        slopes: Array,
        faces: Array,
        neighbours: Array,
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
            at = cell // WIDTH, cell % WIDTH
            center, a, b, c = stencil_at(at, primitives, neighbours)
            found = limited_faces(
                center, a, b, c, limiter, bounds, increments, predict,
                slopes, faces, extremes, corners, held, features, at, room, dt[0], gamma,
            )  # fmt: skip
            store_faces(at, found, face_states)
            if fall_back_at(at, at, primitives, face_states, first_order, slopes) > like(gamma, 0.0):
                cuda.atomic.add(fallback_cells, 0, 1)

    return cuda.jit(reconstruct)


@once
def flux_kernel(flux: Flux) -> Any:
    def fluxes(faces: int, face_states: Array, outflows: Array, sides: Array, spans: Array, gamma: Value) -> None:
        face = cuda.grid(1)
        if face < faces:
            at = face // WIDTH, face % WIDTH
            store_outflows(at, outflow_at(at, flux, face_sides(at, face_states, sides), spans, gamma), outflows, sides)

    return cuda.jit(fluxes)


@cuda.jit
def update_kernel(
    cells: int,
    least: Array,
    first_spoiled: Array,
    step: int,
    state: Array,
    start: Array,
    result: Array,
    primitives: Array,
    outflows: Array,
    inverse_areas: Array,
    rates: Array,
    weight: Value,
    dt: Array,
    gamma: Value,
) -> None:
    cell = cuda.grid(1)
    if cell < cells:
        at = cell // WIDTH, cell % WIDTH
        new = updated_at(at, at, state, start, outflows, inverse_areas, rates, weight, dt[0])
        store_state(result, at, new)
        density, pressure = store_primitives(at, decoded(new, gamma), primitives)
        least[0, cell] = minimum(least[0, cell], density)
        least[1, cell] = minimum(least[1, cell], pressure)
        if density < like(gamma, 0.0):
            cuda.atomic.min(first_spoiled, 0, step)
