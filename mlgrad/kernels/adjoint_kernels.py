"""The loops that carry cotangents back through one stage, on a mesh with no boundary. They too only gather."""

from collections.abc import Callable
from typing import Any

from mlgrad.kernels.access import Array, At, gather_row, load, load_row, store_row
from mlgrad.kernels.cells import Correction, Sides, add_scaled, as_primitive, decoded, limited_faces, minus
from mlgrad.kernels.jit import compiled, inlined, once
from mlgrad.kernels.tracing import pullback
from mlgrad.physics.fluxes import Flux
from mlgrad.physics.gas import Conserved, Primitive, admissible, choose
from mlgrad.physics.limiters import Limiter
from mlgrad.physics.pointwise import Value, Vector, like


@inlined
def _face_flux(
    inside: Primitive, outside: Primitive, flux: Flux, length: Value, x: Value, y: Value, gamma: Value
) -> tuple[Conserved]:
    return (Conserved(*(length * part for part in flux(inside, outside, Vector(x, y), gamma))),)


@inlined
def _safe_faces(center: Primitive, *rest: Any) -> Sides:
    a, b, c = limited_faces(center, *rest)
    good = admissible(a) & admissible(b) & admissible(c)
    return choose(good, a, center), choose(good, b, center), choose(good, c, center)


@inlined
def _primitives(conserved: Primitive, gamma: Value) -> tuple[Primitive]:
    return (decoded(conserved, gamma),)


@inlined
def _face_cotangent(
    at: At,
    face: int,
    flux: Flux,
    per_area: Array,
    face_states: Array,
    areas: Array,
    faces: Array,
    neighbours: Array,
    twins: Array,
    gamma: Value,
) -> Any:
    """A face state moves one flux, which its own cell loses and the neighbour gains."""
    own, other = load_row(per_area, at, 0), gather_row(per_area, neighbours, at, face, 0)
    sides = load_row(face_states, at, face), gather_row(face_states, twins, at, face, 0)
    length = load(faces, at, 3 * face + 2) * load(areas, at, 0)
    rest = flux, length, load(faces, at, 3 * face), load(faces, at, 3 * face + 1), gamma
    return pullback(_face_flux, sides, (minus(as_primitive(other), as_primitive(own)),), rest, 0)[0]


@once
def stencil_adjoint_kernel(limiter: Limiter, correct: Correction, flux: Flux, count: int) -> Callable[..., Any]:
    """From `per_area`, the result's cotangent times dt / area, to those of each stencil and of the network."""

    def stencil_adjoint(
        per_area: Array,
        state: Array,
        face_states: Array,
        of_centers: Array,
        of_neighbours: Array,
        of_parameters: Array,
        of_features: Array,
        areas: Array,
        slopes: Array,
        faces: Array,
        neighbours: Array,
        twins: Array,
        parameters: Array,
        features: Array,
        euler_dt: float,
        given_gamma: float,
    ) -> None:
        gamma = like(faces[0, 0, 0], given_gamma)
        for at in range(len(state)):
            of_faces = (
                _face_cotangent(at, 0, flux, per_area, face_states, areas, faces, neighbours, twins, gamma),
                _face_cotangent(at, 1, flux, per_area, face_states, areas, faces, neighbours, twins, gamma),
                _face_cotangent(at, 2, flux, per_area, face_states, areas, faces, neighbours, twins, gamma),
            )
            stencil = (
                decoded(load_row(state, at, 0), gamma),
                decoded(gather_row(state, neighbours, at, 0, 0), gamma),
                decoded(gather_row(state, neighbours, at, 1, 0), gamma),
                decoded(gather_row(state, neighbours, at, 2, 0), gamma),
            )
            network = (parameters, of_parameters), (features, of_features)
            rest = limiter, correct, slopes, network[0], network[1], at, like(gamma, euler_dt), gamma
            center, a, b, c = pullback(_safe_faces, stencil, of_faces, rest, count)
            store_row(of_centers, at, 0, center)
            store_row(of_neighbours, at, 0, a)
            store_row(of_neighbours, at, 1, b)
            store_row(of_neighbours, at, 2, c)

    return compiled(stencil_adjoint, False, limiter, correct, flux, count)


@once
def state_adjoint_kernel() -> Callable[..., Any]:
    """Add to `of_state` what the four stencils that hold each cell ask of it."""

    def state_adjoint(
        of_state: Array, state: Array, of_centers: Array, of_neighbours: Array, twins: Array, given_gamma: float
    ) -> None:
        gamma = like(state[0, 0, 0, 0], given_gamma)
        one = like(gamma, 1.0)
        for at in range(len(state)):
            total = load_row(of_centers, at, 0)
            for face in range(3):
                total = add_scaled(total, one, gather_row(of_neighbours, twins, at, face, 0))
            (change,) = pullback(_primitives, (load_row(state, at, 0),), (total,), (gamma,), 0)
            store_row(of_state, at, 0, add_scaled(load_row(of_state, at, 0), one, change))

    return compiled(state_adjoint, False)
