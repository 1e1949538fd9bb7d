"""The loops that carry cotangents back through a stage, and through the network. No two places add to one value."""

from collections.abc import Callable
from typing import Any

from mlgrad.kernels.access import Array, At, gather_row, load, load_row, scatter_row, transposed
from mlgrad.kernels.cells import (
    Sides,
    decoded,
    load_state,
    load_three,
    minus,
    plus,
    scaled,
    stencil_at,
    store_row,
    store_state,
    variables,
)
from mlgrad.kernels.jit import compiled, inlined, once
from mlgrad.kernels.lanes import align_stack
from mlgrad.kernels.networks import evaluate_at
from mlgrad.kernels.reconstruct import Part, limited_faces
from mlgrad.kernels.tracing import pullback
from mlgrad.kernels.update import face_sides, ghost_of
from mlgrad.physics.fluxes import Flux
from mlgrad.physics.gas import Conserved, Primitive, admissible, choose
from mlgrad.physics.limiters import Limiter
from mlgrad.physics.pointwise import Value, Vector, like


@inlined
def _face_flux(inside: Primitive, outside: Primitive, flux: Flux, x: Value, y: Value, gamma: Value) -> tuple[Conserved]:
    return (flux(inside, outside, Vector(x, y), gamma),)


@inlined
def _safe_faces(center: Primitive, *rest: Any) -> Sides:
    a, b, c = limited_faces(center, *rest)
    good = admissible(a) & admissible(b) & admissible(c)
    return choose(good, a, center), choose(good, b, center), choose(good, c, center)


@inlined
def as_primitives(conserved: Primitive, gamma: Value) -> tuple[Primitive]:
    return (decoded(conserved, gamma),)


@once
def flux_adjoint_kernel(flux: Flux) -> Callable[..., Any]:
    """From the result's cotangent to that of each face state. On a boundary a face state moves its ghost too.

    `per_area` is room for rows like the primitives, with zeros for ghosts, and `cells` holds each face's two of those.
    """

    def flux_adjoint(
        of_result: Array,
        per_area: Array,
        face_states: Array,
        of_faces: Array,
        inverse_areas: Array,
        cells: Array,
        sides: Array,
        spans: Array,
        boundary: Array,
        dt: float,
        given_gamma: float,
    ) -> None:
        align_stack()
        gamma = like(spans[0, 0, 0], given_gamma)
        for at in range(len(inverse_areas)):
            step = like(gamma, dt) * load(inverse_areas, at, 0)
            store_row(per_area, at, 0, transposed(scaled(step, load_state(of_result, at))))
        for at in range(len(sides)):
            (inside, outside), (x, y, length) = face_sides(at, face_states, sides), load_three(spans, at, 0)
            gain = transposed(minus(gather_row(per_area, cells, at, 1, 0), gather_row(per_area, cells, at, 0, 0)))
            found = pullback(_face_flux, (inside, outside), (scaled(length, gain),), (flux, x, y, gamma), 0)
            scatter_row(of_faces, sides, at, 0, transposed(found[0]))
            scatter_row(of_faces, sides, at, 1, transposed(found[1]))
        for at in range(len(boundary)):
            inside, (direct, of_ghost) = face_sides(at, face_states, sides)[0], face_sides(at, of_faces, sides)
            (through_ghost,) = pullback(ghost_of, (inside,), (of_ghost,), (boundary, at, gamma), 0)
            scatter_row(of_faces, sides, at, 0, transposed(plus(direct, through_ghost)))

    return compiled(flux_adjoint, flux)


@inlined
def store_stencil(of_centers: Array, of_neighbours: Array, at: At, cotangents: Any) -> None:
    store_state(of_centers, at, cotangents[0])
    store_row(of_neighbours, at, 0, transposed(cotangents[1]))
    store_row(of_neighbours, at, 1, transposed(cotangents[2]))
    store_row(of_neighbours, at, 2, transposed(cotangents[3]))


@once
def stencil_adjoint_kernel(limiter: Limiter, bounds: Part, increments: Part, predict: Part) -> Callable[..., Any]:
    """From the face states' cotangents, which `of_neighbours` brings, to those of each stencil and of `held`."""

    def stencil_adjoint(
        primitives: Array,
        of_centers: Array,
        of_neighbours: Array,
        held: Array,
        of_held: Array,
        slopes: Array,
        faces: Array,
        neighbours: Array,
        features: Array,
        room: float,
        dt: float,
        given_gamma: float,
    ) -> None:
        align_stack()
        gamma = like(faces[0, 0, 0], given_gamma)
        for at in range(len(slopes)):
            of_faces = (
                transposed(load_row(of_neighbours, at, 0)),
                transposed(load_row(of_neighbours, at, 1)),
                transposed(load_row(of_neighbours, at, 2)),
            )
            rest = (
                limiter, bounds, increments, predict, slopes, faces, slopes, slopes,  # the last two are not read
                (held, of_held), features, at, like(gamma, room), like(gamma, dt), gamma,
            )  # fmt: skip
            found = pullback(_safe_faces, stencil_at(at, primitives, neighbours), of_faces, rest, 0)
            store_stencil(of_centers, of_neighbours, at, found)

    return compiled(stencil_adjoint, limiter, increments, predict)


@once
def network_adjoint_kernel(evaluate: Part, count: int) -> Callable[..., Any]:
    """From the cotangent of `held` to those of each stencil, of the `count` parameters and of the features."""

    def network_adjoint(
        primitives: Array,
        of_centers: Array,
        of_neighbours: Array,
        of_held: Array,
        of_parameters: Array,
        of_features: Array,
        slopes: Array,
        neighbours: Array,
        parameters: Array,
        features: Array,
        euler_dt: float,
        hancock_dt: float,
        given_gamma: float,
    ) -> None:
        align_stack()
        gamma = like(parameters[0], given_gamma)
        for at in range(len(slopes)):
            rest = (
                evaluate, slopes, (parameters, of_parameters), (features, of_features), (of_held, of_held), at,
                like(gamma, euler_dt), like(gamma, hancock_dt), gamma,
            )  # fmt: skip
            found = pullback(evaluate_at, stencil_at(at, primitives, neighbours), (), rest, count)
            store_stencil(of_centers, of_neighbours, at, found)

    return compiled(network_adjoint, evaluate, count)


@inlined
def add_stencils(
    at: At,
    measure: Part,
    of_state: Array,
    state: Array,
    of_centers: Array,
    of_neighbours: Array,
    twins: Array,
    gamma: Value,
) -> None:
    """Add to `of_state` what the four stencils that hold a cell ask of it. They hold its `measure`."""
    shares = plus(gather_row(of_neighbours, twins, at, 0, 0), gather_row(of_neighbours, twins, at, 1, 0))
    total = plus(load_state(of_centers, at), transposed(plus(shares, gather_row(of_neighbours, twins, at, 2, 0))))
    (change,) = pullback(measure, (load_state(state, at),), (total,), (gamma,), 0)
    store_state(of_state, at, plus(load_state(of_state, at), change))


@compiled
def state_adjoint(
    of_state: Array,
    state: Array,
    primitives: Array,
    of_centers: Array,
    of_neighbours: Array,
    twins: Array,
    sides: Array,
    ghosts: Array,
    boundary: Array,
    given_gamma: float,
) -> None:
    align_stack()
    gamma = like(state[0, 0, 0], given_gamma)
    for at in range(len(boundary)):  # a boundary face is its own twin, so it hands its cell what the ghost was asked
        inside = variables(gather_row(primitives, ghosts, at, 0, 0))
        of_ghost = variables(gather_row(of_neighbours, sides, at, 0, 0))
        (share,) = pullback(ghost_of, (inside,), (of_ghost,), (boundary, at, gamma), 0)
        scatter_row(of_neighbours, sides, at, 0, transposed(share))
    for at in range(len(twins)):
        add_stencils(at, as_primitives, of_state, state, of_centers, of_neighbours, twins, gamma)
