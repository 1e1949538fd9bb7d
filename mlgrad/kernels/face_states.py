"""The first pass of a stage at one place: writing a cell's three face states, at `to`."""

from mlgrad.kernels.access import Array, At, Row, across_row, load, load_row, store_entry, transposed
from mlgrad.kernels.cells import load_three, stencil_at, stencil_rows, store_row, variables
from mlgrad.kernels.reconstruct import Part, limited_faces
from mlgrad.kernels.tables import IS_CELL, THRESHOLD
from mlgrad.physics.gas import admissible, choose
from mlgrad.physics.limiters import Limiter
from mlgrad.physics.pointwise import Triple, Value, formula, like, minimum, where
from mlgrad.physics.reconstruction import neighbour_bounds, plus_scaled, unlimited_increments

Summary = tuple[Value, Value]  # what `surely_admissible` asks for
Unlimited = tuple[Triple, tuple[Value, Value]]  # the increments, and the room below and above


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
def _unlimited(entry: int, primitives: Array, slopes: Array, neighbours: Array, at: At) -> Unlimited:
    center, a, b, c = stencil_rows(at, primitives, neighbours)
    true = a[entry] - center[entry], b[entry] - center[entry], c[entry] - center[entry]
    weights = _three_across(slopes, at, 0, entry), _three_across(slopes, at, 3, entry)
    return unlimited_increments(true, weights), neighbour_bounds(true)


@formula
def _factor(entry: int, unlimited: Unlimited, limiter: Limiter, slopes: Array, at: At) -> Value:
    increments, (below, above) = unlimited
    return limiter(increments, below, above, across_row(load(slopes, at, THRESHOLD))[entry])


@formula
def _finish(entry: int, unlimited: Unlimited, factor: Value, own: Row, face_states: Array, to: At) -> Summary:
    a, b, c = plus_scaled((own[entry], own[entry], own[entry]), factor, unlimited[0])
    return _store_faces(face_states, to, entry, a, b, c)[0], c  # the third is made from the others, and shows their NaN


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
    """A quicker `reconstruct_at` for a scheme that treats all variables alike, so that nothing needs transposing.

    The four entries are staggered, so that the processor has other work while it divides.
    """
    a = _unlimited(0, primitives, slopes, neighbours, at)
    b = _unlimited(1, primitives, slopes, neighbours, at)
    of_a = _factor(0, a, limiter, slopes, at)
    c = _unlimited(2, primitives, slopes, neighbours, at)
    of_b = _factor(1, b, limiter, slopes, at)
    first = _finish(0, a, room * of_a, load_row(primitives, at, 0), face_states, to)
    d = _unlimited(3, primitives, slopes, neighbours, at)
    of_c = _factor(2, c, limiter, slopes, at)
    second = _finish(1, b, room * of_b, load_row(primitives, at, 0), face_states, to)
    of_d = _factor(3, d, limiter, slopes, at)
    third = _finish(2, c, room * of_c, load_row(primitives, at, 0), face_states, to)
    return _together(first, second, third, _finish(3, d, room * of_d, load_row(primitives, at, 0), face_states, to))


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
