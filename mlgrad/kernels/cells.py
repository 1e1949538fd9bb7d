"""The work of one stage at one place: a pack of cells on the CPU, a single cell on a GPU."""

from collections.abc import Callable

from mlgrad.kernels.access import WIDTH, Array, At, all_lanes, gather_row, load, load_row, store_row
from mlgrad.kernels.tables import INTERIOR, IS_CELL, STRENGTH, THRESHOLD
from mlgrad.physics.fluxes import Flux, wave_speed
from mlgrad.physics.gas import Conserved, Primitive, admissible, choose, primitive_state
from mlgrad.physics.ghosts import ghost_state
from mlgrad.physics.limiters import Limiter
from mlgrad.physics.pointwise import Triple, Value, Vector, formula, like, maximum, where
from mlgrad.physics.reconstruction import face_values

Sides = tuple[Primitive, Primitive, Primitive]
Network = tuple[Array, Array]  # its parameters, and its table of features
Correction = Callable[..., Sides]


@formula
def as_primitive(row: tuple[Value, ...]) -> Primitive:
    return Primitive(row[0], row[1], row[2], row[3])


@formula
def decoded(row: tuple[Value, ...], gamma: Value) -> Primitive:
    return primitive_state(Conserved(row[0], row[1], row[2], row[3]), gamma)


@formula
def _beyond(
    inside: Primitive, neighbour: Primitive, edges: Array, boundary: Array, at: At, face: int, gamma: Value
) -> Primitive:
    """`neighbour`, or the ghost of `inside` where the face is on the boundary."""
    kind, normal_x, normal_y, _ = gather_row(boundary, edges, at, face, 0)
    prescribed = as_primitive(gather_row(boundary, edges, at, face, WIDTH))
    ghost = ghost_state(kind, inside, prescribed, Vector(normal_x, normal_y), gamma)
    return choose(kind > like(kind, 0.0), ghost, neighbour)


@formula
def minus(a: Primitive, b: Primitive) -> Primitive:
    return Primitive(a[0] - b[0], a[1] - b[1], a[2] - b[2], a[3] - b[3])


@formula
def _variable(sides: Sides, index: int) -> Triple:
    return sides[0][index], sides[1][index], sides[2][index]


@formula
def limited_faces(
    center: Primitive,
    a: Primitive,
    b: Primitive,
    c: Primitive,
    limiter: Limiter,
    correct: Correction,
    slopes: Array,
    parameters: Array,
    features: Array,
    at: At,
    euler_dt: Value,
    gamma: Value,
) -> Sides:
    """The states at the faces to neighbours a, b and c."""
    true = minus(a, center), minus(b, center), minus(c, center)
    learned = correct(center, true, load(slopes, at, STRENGTH), (parameters, features), at, euler_dt, gamma)

    weights = (
        (load(slopes, at, 0), load(slopes, at, 1), load(slopes, at, 2)),
        (load(slopes, at, 3), load(slopes, at, 4), load(slopes, at, 5)),
    )
    threshold = load(slopes, at, THRESHOLD)
    density = face_values(center[0], _variable(true, 0), _variable(learned, 0), weights, limiter, threshold)
    u = face_values(center[1], _variable(true, 1), _variable(learned, 1), weights, limiter, threshold)
    v = face_values(center[2], _variable(true, 2), _variable(learned, 2), weights, limiter, threshold)
    pressure = face_values(center[3], _variable(true, 3), _variable(learned, 3), weights, limiter, threshold)
    return (
        Primitive(density[0], u[0], v[0], pressure[0]),
        Primitive(density[1], u[1], v[1], pressure[1]),
        Primitive(density[2], u[2], v[2], pressure[2]),
    )


@formula
def reconstruct_at(
    at: At,
    limiter: Limiter,
    correct: Correction,
    state: Array,
    face_states: Array,
    first_order: Array,
    slopes: Array,
    neighbours: Array,
    edges: Array,
    boundary: Array,
    parameters: Array,
    features: Array,
    euler_dt: Value,
    gamma: Value,
) -> Value:
    """Write the three face states. Gives 1 where a cell fell back to first order, else 0."""
    center = decoded(load_row(state, at, 0), gamma)
    a = decoded(gather_row(state, neighbours, at, 0, 0), gamma)
    b = decoded(gather_row(state, neighbours, at, 1, 0), gamma)
    c = decoded(gather_row(state, neighbours, at, 2, 0), gamma)
    strength = load(slopes, at, STRENGTH)
    zero = like(strength, 0.0)
    if not all_lanes(abs(strength) > zero):
        a = _beyond(center, a, edges, boundary, at, 0, gamma)
        b = _beyond(center, b, edges, boundary, at, 1, gamma)
        c = _beyond(center, c, edges, boundary, at, 2, gamma)
    a, b, c = limited_faces(center, a, b, c, limiter, correct, slopes, parameters, features, at, euler_dt, gamma)

    store_row(face_states, at, 0, a)
    store_row(face_states, at, 1, b)
    store_row(face_states, at, 2, c)
    good = admissible(a) & admissible(b) & admissible(c)
    if len(first_order):
        good = good & (load(first_order, at, 0) == zero)
    if all_lanes(good):
        return zero
    for face in range(3):
        store_row(face_states, at, face, choose(good, as_primitive(load_row(face_states, at, face)), center))
    return where(good, zero, load(slopes, at, IS_CELL))


@formula
def _normal(faces: Array, at: At, face: int) -> Vector:
    return Vector(load(faces, at, 3 * face), load(faces, at, 3 * face + 1))


@formula
def _sides(
    face: int, ghosts: bool, at: At, face_states: Array, twins: Array, edges: Array, boundary: Array, gamma: Value
) -> tuple[Primitive, Primitive]:
    inside = as_primitive(load_row(face_states, at, face))
    outside = as_primitive(gather_row(face_states, twins, at, face, 0))
    return inside, _beyond(inside, outside, edges, boundary, at, face, gamma) if ghosts else outside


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
    inside, outside = _sides(0, ghosts, at, face_states, twins, edges, boundary, gamma)
    a, scale = flux(inside, outside, _normal(faces, at, 0), gamma), load(faces, at, 2)
    total = scale * a[0], scale * a[1], scale * a[2], scale * a[3]
    inside, outside = _sides(1, ghosts, at, face_states, twins, edges, boundary, gamma)
    b = flux(inside, outside, _normal(faces, at, 1), gamma)
    total = add_scaled(total, load(faces, at, 5), b)
    inside, outside = _sides(2, ghosts, at, face_states, twins, edges, boundary, gamma)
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
def add_scaled(total: tuple[Value, ...], factor: Value, row: tuple[Value, ...]) -> tuple[Value, Value, Value, Value]:
    return (
        total[0] + factor * row[0],
        total[1] + factor * row[1],
        total[2] + factor * row[2],
        total[3] + factor * row[3],
    )


@formula
def wave_rate_at(at: At, state: Array, faces: Array, edges: Array, boundary: Array, gamma: Value) -> Value:
    center = decoded(load_row(state, at, 0), gamma)
    total = like(center.density, 0.0)
    on_boundary = not all_lanes(load(faces, at, INTERIOR) > total)
    for face in range(3):
        normal = _normal(faces, at, face)
        speed = wave_speed(center, normal, gamma)
        if on_boundary:
            ghost = _beyond(center, center, edges, boundary, at, face, gamma)
            speed = maximum(speed, wave_speed(ghost, normal, gamma))
        total = total + speed * load(faces, at, 3 * face + 2)
    return like(total, 0.5) * total
