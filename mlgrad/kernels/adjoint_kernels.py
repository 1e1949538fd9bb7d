"""The loops that carry cotangents back through a stage, and through the network. They too only gather."""

from collections.abc import Callable
from typing import Any

from mlgrad.kernels.access import Array, At, gather_row, load, load_row, store_row
from mlgrad.kernels.cells import (
    Sides,
    add_scaled,
    as_primitive,
    condition_at,
    decoded,
    ghost_or,
    minus,
    stencil_at,
    touches_boundary,
)
from mlgrad.kernels.jit import compiled, inlined, once
from mlgrad.kernels.networks import evaluate_at
from mlgrad.kernels.reconstruct import Part, limited_faces
from mlgrad.kernels.tracing import pullback
from mlgrad.kernels.update import face_sides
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
def _ghost(neighbour: Primitive, inside: Primitive, condition: tuple[Value, ...], gamma: Value) -> tuple[Primitive]:
    return (ghost_or(neighbour, inside, condition, gamma),)


@once
def flux_adjoint_kernel(flux: Flux) -> Callable[..., Any]:
    """From `per_area`, the result's cotangent times dt / area, to that of each face state.

    A face state moves one flux, which its own cell loses and the neighbour gains. On a boundary it moves its ghost too.
    """

    def flux_adjoint(
        per_area: Array,
        face_states: Array,
        of_faces: Array,
        areas: Array,
        slopes: Array,
        faces: Array,
        neighbours: Array,
        twins: Array,
        edges: Array,
        boundary: Array,
        given_gamma: float,
    ) -> None:
        gamma = like(faces[0, 0, 0], given_gamma)
        for at in range(len(per_area)):
            own, ghosts = as_primitive(load_row(per_area, at, 0)), touches_boundary(slopes, at)
            for face in range(3):
                inside, outside = face_sides(face, ghosts, at, face_states, twins, edges, boundary, gamma)
                other = as_primitive(gather_row(per_area, neighbours, at, face, 0))
                if ghosts:
                    kind = condition_at(edges, boundary, at, face)[0]
                    other = choose(kind > like(kind, 0.0), minus(own, own), other)
                length = load(faces, at, 3 * face + 2) * load(areas, at, 0)
                rest = flux, length, load(faces, at, 3 * face), load(faces, at, 3 * face + 1), gamma
                total, of_outside = pullback(_face_flux, (inside, outside), (minus(other, own),), rest, 0)
                if ghosts:
                    where = condition_at(edges, boundary, at, face), gamma
                    total = add_scaled(
                        total, like(gamma, 1.0), pullback(_ghost, (outside, inside), (of_outside,), where, 0)[1]
                    )
                store_row(of_faces, at, face, total)

    return compiled(flux_adjoint, False, flux)


@inlined
def _store_stencil(of_centers: Array, of_neighbours: Array, at: At, cotangents: Any) -> None:
    store_row(of_centers, at, 0, cotangents[0])
    store_row(of_neighbours, at, 0, cotangents[1])
    store_row(of_neighbours, at, 1, cotangents[2])
    store_row(of_neighbours, at, 2, cotangents[3])


@once
def stencil_adjoint_kernel(limiter: Limiter, bounds: Part, increments: Part, predict: Part) -> Callable[..., Any]:
    """From the face states' cotangents, which `of_neighbours` brings, to those of each stencil and of `held`."""

    def stencil_adjoint(
        state: Array,
        of_centers: Array,
        of_neighbours: Array,
        held: Array,
        of_held: Array,
        slopes: Array,
        faces: Array,
        neighbours: Array,
        edges: Array,
        boundary: Array,
        features: Array,
        room: float,
        dt: float,
        given_gamma: float,
    ) -> None:
        gamma = like(faces[0, 0, 0], given_gamma)
        for at in range(len(state)):
            of_faces = load_row(of_neighbours, at, 0), load_row(of_neighbours, at, 1), load_row(of_neighbours, at, 2)
            stencil = stencil_at(at, state, slopes, neighbours, edges, boundary, gamma)
            rest = (
                limiter, bounds, increments, predict, slopes, faces, slopes, slopes,  # the last two are not read
                (held, of_held), features, at, like(gamma, room), like(gamma, dt), gamma,
            )  # fmt: skip
            _store_stencil(of_centers, of_neighbours, at, pullback(_safe_faces, stencil, of_faces, rest, 0))

    return compiled(stencil_adjoint, False, limiter, increments, predict)


@once
def network_adjoint_kernel(evaluate: Part, count: int) -> Callable[..., Any]:
    """From the cotangent of `held` to those of each stencil, of the `count` parameters and of the features."""

    def network_adjoint(
        state: Array,
        of_centers: Array,
        of_neighbours: Array,
        of_held: Array,
        of_parameters: Array,
        of_features: Array,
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
        for at in range(len(state)):
            stencil = stencil_at(at, state, slopes, neighbours, edges, boundary, gamma)
            rest = (
                evaluate, slopes, (parameters, of_parameters), (features, of_features), (of_held, of_held), at,
                like(gamma, euler_dt), like(gamma, hancock_dt), gamma,
            )  # fmt: skip
            _store_stencil(of_centers, of_neighbours, at, pullback(evaluate_at, stencil, (), rest, count))

    return compiled(network_adjoint, False, evaluate, count)


@once
def state_adjoint_kernel() -> Callable[..., Any]:
    """Add to `of_state` what the four stencils that hold each cell ask of it."""

    def state_adjoint(
        of_state: Array,
        state: Array,
        of_centers: Array,
        of_neighbours: Array,
        slopes: Array,
        twins: Array,
        edges: Array,
        boundary: Array,
        given_gamma: float,
    ) -> None:
        gamma = like(state[0, 0, 0, 0], given_gamma)
        one = like(gamma, 1.0)
        for at in range(len(state)):
            total, ghosts = load_row(of_centers, at, 0), touches_boundary(slopes, at)
            for face in range(3):
                share = gather_row(of_neighbours, twins, at, face, 0)
                if ghosts:  # a boundary face is its own twin, so this is the cotangent of the cell's ghost
                    center, where = (
                        decoded(load_row(state, at, 0), gamma),
                        (condition_at(edges, boundary, at, face), gamma),
                    )
                    direct, through_ghost = pullback(_ghost, (center, center), (share,), where, 0)
                    share = add_scaled(direct, one, through_ghost)
                total = add_scaled(total, one, share)
            (change,) = pullback(_primitives, (load_row(state, at, 0),), (total,), (gamma,), 0)
            store_row(of_state, at, 0, add_scaled(load_row(of_state, at, 0), one, change))

    return compiled(state_adjoint, False)
