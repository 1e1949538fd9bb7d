"""The first pass of a stage at one place: writing a cell's three face states, at `to`."""

from mlgrad.kernels.access import Array, At, across_row, load, load_row, store_entry, transposed
from mlgrad.kernels.cells import load_three, stencil_at, stencil_rows, store_row, variables
from mlgrad.kernels.reconstruct import Part, limited_faces
from mlgrad.kernels.tables import IS_CELL, THRESHOLD
from mlgrad.physics.gas import admissible, choose
from mlgrad.physics.limiters import Limiter
from mlgrad.physics.pointwise import Triple, Value, formula, like, minimum, where
from mlgrad.physics.reconstruction import limited_increments, neighbour_bounds

Summary = tuple[Value, Value]  # what `surely_admissible` asks for


@formula
def _store_faces(face_states: Array, to: At, entry: int, a: Value, b: Value, c: Value) -> Summary:
    store_entry(face_states, to, 0, entry, a)
    store_entry(face_states, to, 1, entry, b)
    store_entry(face_states, to, 2, entry, c)
    return minimum(minimum(a, b), c), a + b + c


@formula
def _together(a: Summary, b: Summary, c: Summary, d: Summary) -> Summary:
    return minimum(minimum(a[0], b[0]), minimum(c[0], d[0])), (a[1] + b[1]) + (c[1] + d[1])


@formula
def _plain_entry(entry: int, limiter: Limiter, tables: tuple[Array, ...], at: At, to: At, room: Value) -> Summary:
    primitives, face_states, slopes, neighbours = tables
    center, a, b, c = stencil_rows(at, primitives, neighbours)
    own = center[entry]
    true = a[entry] - own, b[entry] - own, c[entry] - own
    weights = _three_across(slopes, at, 0, entry), _three_across(slopes, at, 3, entry)
    limits = weights, across_row(load(slopes, at, THRESHOLD))[entry], room
    first, second, third = limited_increments(true, neighbour_bounds(true), limiter, limits)
    return _store_faces(face_states, to, entry, own + first, own + second, own + third)


@formula
def _three_across(table: Array, at: At, field: int, entry: int) -> Triple:
    a, b, c = load_three(table, at, field)
    return across_row(a)[entry], across_row(b)[entry], across_row(c)[entry]


@formula
def reconstruct_plain_at(
    at: At,
    to: At,
    limiter: Limiter,
    primitives: Array,
    face_states: Array,
    slopes: Array,
    neighbours: Array,
    room: Value,
) -> Summary:
    """A quicker `reconstruct_at` for a scheme that treats all variables alike, so that nothing needs transposing."""
    tables = primitives, face_states, slopes, neighbours
    return _together(
        _plain_entry(0, limiter, tables, at, to, room),
        _plain_entry(1, limiter, tables, at, to, room),
        _plain_entry(2, limiter, tables, at, to, room),
        _plain_entry(3, limiter, tables, at, to, room),
    )


@formula
def reconstruct_at(
    at: At,
    to: At,
    limiter: Limiter,
    bounds: Part,
    increments: Part,
    predict: Part,
    primitives: Array,
    face_states: Array,
    slopes: Array,
    faces: Array,
    neighbours: Array,
    extremes: Array,
    corners: Array,
    held: Array,
    features: Array,
    room: Value,
    dt: Value,
    gamma: Value,
) -> Summary:
    center, a, b, c = stencil_at(at, primitives, neighbours)
    a, b, c = limited_faces(
        center, a, b, c, limiter, bounds, increments, predict,
        slopes, faces, extremes, corners, held, features, at, room, dt, gamma,
    )  # fmt: skip
    first, second, third = transposed(a), transposed(b), transposed(c)
    return _together(
        _store_faces(face_states, to, 0, first[0], second[0], third[0]),
        _store_faces(face_states, to, 1, first[1], second[1], third[1]),
        _store_faces(face_states, to, 2, first[2], second[2], third[2]),
        _store_faces(face_states, to, 3, first[3], second[3], third[3]),
    )


@formula
def fall_back_at(at: At, to: At, primitives: Array, face_states: Array, first_order: Array, slopes: Array) -> Value:
    """Put the cell's own state at its faces if one is inadmissible, or if it is forced to. Gives 1 then, else 0."""
    center = variables(load_row(primitives, at, 0))
    zero = like(center.density, 0.0)
    good = admissible(center)
    for face in range(3):
        good = good & admissible(variables(load_row(face_states, to, face)))
    if len(first_order):
        good = good & (load(first_order, at, 0) == zero)
    for face in range(3):
        store_row(face_states, to, face, transposed(choose(good, variables(load_row(face_states, to, face)), center)))
    return where(good, zero, load(slopes, at, IS_CELL))
