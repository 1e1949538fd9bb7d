"""Reading a stencil, at one place: a pack of cells on the CPU, a single cell on a GPU."""

from mlgrad.kernels.access import WIDTH, Array, At, all_lanes, gather_row, load, load_row
from mlgrad.kernels.tables import STRENGTH
from mlgrad.physics.gas import Conserved, Primitive, choose, primitive_state
from mlgrad.physics.ghosts import ghost_state
from mlgrad.physics.pointwise import Triple, Value, Vector, formula, like

Sides = tuple[Primitive, Primitive, Primitive]


@formula
def as_primitive(row: tuple[Value, ...]) -> Primitive:
    return Primitive(row[0], row[1], row[2], row[3])


@formula
def decoded(row: tuple[Value, ...], gamma: Value) -> Primitive:
    return primitive_state(Conserved(row[0], row[1], row[2], row[3]), gamma)


@formula
def minus(a: Primitive, b: Primitive) -> Primitive:
    return Primitive(a[0] - b[0], a[1] - b[1], a[2] - b[2], a[3] - b[3])


@formula
def add_scaled(total: tuple[Value, ...], factor: Value, row: tuple[Value, ...]) -> tuple[Value, Value, Value, Value]:
    return (
        total[0] + factor * row[0],
        total[1] + factor * row[1],
        total[2] + factor * row[2],
        total[3] + factor * row[3],
    )


@formula
def load_three(table: Array, at: At, field: int) -> Triple:
    return load(table, at, field), load(table, at, field + 1), load(table, at, field + 2)


@formula
def load_four(table: Array, at: At, field: int) -> tuple[Value, ...]:
    a, b, c = load_three(table, at, field)
    return a, b, c, load(table, at, field + 3)


@formula
def condition_at(edges: Array, boundary: Array, at: At, face: int) -> tuple[Value, ...]:
    """A face's kind of boundary (0 for none), its normal and its prescribed state."""
    return gather_row(boundary, edges, at, face, 0)[:3] + gather_row(boundary, edges, at, face, WIDTH)


@formula
def ghost_or(neighbour: Primitive, inside: Primitive, condition: tuple[Value, ...], gamma: Value) -> Primitive:
    """`neighbour`, or the ghost of `inside` where the face is on the boundary."""
    kind = condition[0]
    ghost = ghost_state(kind, inside, as_primitive(condition[3:]), Vector(condition[1], condition[2]), gamma)
    return choose(kind > like(kind, 0.0), ghost, neighbour)


@formula
def touches_boundary(slopes: Array, at: At) -> bool:
    strength = load(slopes, at, STRENGTH)
    return not all_lanes(abs(strength) > like(strength, 0.0))


@formula
def stencil_at(
    at: At, state: Array, slopes: Array, neighbours: Array, edges: Array, boundary: Array, gamma: Value
) -> tuple[Primitive, Primitive, Primitive, Primitive]:
    """The primitives of the cell and of its three neighbours or ghosts."""
    center = decoded(load_row(state, at, 0), gamma)
    a = decoded(gather_row(state, neighbours, at, 0, 0), gamma)
    b = decoded(gather_row(state, neighbours, at, 1, 0), gamma)
    c = decoded(gather_row(state, neighbours, at, 2, 0), gamma)
    if touches_boundary(slopes, at):
        a = ghost_or(a, center, condition_at(edges, boundary, at, 0), gamma)
        b = ghost_or(b, center, condition_at(edges, boundary, at, 1), gamma)
        c = ghost_or(c, center, condition_at(edges, boundary, at, 2), gamma)
    return center, a, b, c
