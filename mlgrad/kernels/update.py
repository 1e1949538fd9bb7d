"""The second half of a stage at one place: the fluxes and the new state. Also the wave speeds that set the step."""

from mlgrad.kernels.access import Array, At, all_lanes, gather_row, load, load_row, store_row
from mlgrad.kernels.cells import add_scaled, as_primitive, condition_at, decoded, ghost_or, minus
from mlgrad.kernels.tables import INTERIOR
from mlgrad.physics.fluxes import Flux, wave_speed
from mlgrad.physics.gas import Primitive, admissible
from mlgrad.physics.pointwise import Value, Vector, formula, like, maximum, where


@formula
def _normal(faces: Array, at: At, face: int) -> Vector:
    return Vector(load(faces, at, 3 * face), load(faces, at, 3 * face + 1))


@formula
def face_sides(
    face: int, ghosts: bool, at: At, face_states: Array, twins: Array, edges: Array, boundary: Array, gamma: Value
) -> tuple[Primitive, Primitive]:
    inside = as_primitive(load_row(face_states, at, face))
    outside = as_primitive(gather_row(face_states, twins, at, face, 0))
    return inside, ghost_or(outside, inside, condition_at(edges, boundary, at, face), gamma) if ghosts else outside


@formula
def _outflow(
    ghosts: bool,
    at: At,
    flux: Flux,
    face_states: Array,
    faces: Array,
    twins: Array,
    edges: Array,
    boundary: Array,
    gamma: Value,
) -> tuple[Value, ...]:
    """Written out, not looped, so that the processor overlaps the three chains of divisions and roots."""
    inside, outside = face_sides(0, ghosts, at, face_states, twins, edges, boundary, gamma)
    a, scale = flux(inside, outside, _normal(faces, at, 0), gamma), load(faces, at, 2)
    total = scale * a[0], scale * a[1], scale * a[2], scale * a[3]
    inside, outside = face_sides(1, ghosts, at, face_states, twins, edges, boundary, gamma)
    b = flux(inside, outside, _normal(faces, at, 1), gamma)
    total = add_scaled(total, load(faces, at, 5), b)
    inside, outside = face_sides(2, ghosts, at, face_states, twins, edges, boundary, gamma)
    c = flux(inside, outside, _normal(faces, at, 2), gamma)
    return add_scaled(total, load(faces, at, 8), c)


@formula
def update_at(
    at: At,
    flux: Flux,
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
    dt: Value,
    gamma: Value,
) -> tuple[Value, Value]:
    """Write the stage's result. Gives its density, or -1 where it is inadmissible, and its pressure."""
    interior = load(faces, at, INTERIOR)
    zero = like(interior, 0.0)
    # Two copies of the code, so that the usual one has no branch and keeps its values in registers.
    if not all_lanes(interior > zero):
        outflow = _outflow(True, at, flux, face_states, faces, twins, edges, boundary, gamma)
    else:
        outflow = _outflow(False, at, flux, face_states, faces, twins, edges, boundary, gamma)

    step = zero - dt
    if len(rates):
        step = step / load(rates, at, 0)
    new = add_scaled(load_row(state, at, 0), step, outflow)
    if weight != like(weight, 1.0):
        first = load_row(start, at, 0)
        new = add_scaled(first, weight, minus(as_primitive(new), as_primitive(first)))
    store_row(result, at, 0, new)
    primitive = decoded(new, gamma)
    return where(admissible(primitive), primitive.density, like(zero, -1.0)), primitive.pressure


@formula
def wave_rate_at(at: At, state: Array, faces: Array, edges: Array, boundary: Array, gamma: Value) -> Value:
    center = decoded(load_row(state, at, 0), gamma)
    total = like(center.density, 0.0)
    on_boundary = not all_lanes(load(faces, at, INTERIOR) > total)
    for face in range(3):
        normal = _normal(faces, at, face)
        speed = wave_speed(center, normal, gamma)
        if on_boundary:
            ghost = ghost_or(center, center, condition_at(edges, boundary, at, face), gamma)
            speed = maximum(speed, wave_speed(ghost, normal, gamma))
        total = total + speed * load(faces, at, 3 * face + 2)
    return like(total, 0.5) * total
