"""Reading a stencil, at one place: a block of cells on the CPU, a single cell on a GPU."""

from mlgrad.kernels.layout import access
from mlgrad.kernels.layout.access import Array, At, Row, gather_row, load, load_row, store_entry, transposed
from mlgrad.physics.gas import Conserved, Primitive, primitive_state
from mlgrad.physics.pointwise import Triple, Value, formula


@formula
def as_primitive(row: tuple[Value, ...]) -> Primitive:
    return Primitive(row[0], row[1], row[2], row[3])


@formula
def variables(row: Row) -> Primitive:
    return as_primitive(transposed(row))


@formula
def primitives_of(row: tuple[Value, ...], gamma: Value) -> Primitive:
    return primitive_state(Conserved(row[0], row[1], row[2], row[3]), gamma)


@formula
def minus(a: tuple[Value, ...], b: tuple[Value, ...]) -> Primitive:
    return Primitive(a[0] - b[0], a[1] - b[1], a[2] - b[2], a[3] - b[3])


@formula
def plus(a: tuple[Value, ...], b: tuple[Value, ...]) -> Row:
    return a[0] + b[0], a[1] + b[1], a[2] + b[2], a[3] + b[3]


@formula
def scaled(factor: Value, row: tuple[Value, ...]) -> Row:
    return factor * row[0], factor * row[1], factor * row[2], factor * row[3]


@formula
def add_scaled(total: tuple[Value, ...], factor: Value, row: tuple[Value, ...]) -> Row:
    return plus(total, scaled(factor, row))


@formula
def load_three(table: Array, at: At, field: int) -> Triple:
    return load(table, at, field), load(table, at, field + 1), load(table, at, field + 2)


@formula
def load_four(table: Array, at: At, field: int) -> tuple[Value, ...]:
    a, b, c = load_three(table, at, field)
    return a, b, c, load(table, at, field + 3)


@formula
def store_row(rows: Array, at: At, field: int, row: tuple[Value, ...]) -> None:
    store_entry(rows, at, field, 0, row[0])
    store_entry(rows, at, field, 1, row[1])
    store_entry(rows, at, field, 2, row[2])
    store_entry(rows, at, field, 3, row[3])


@formula
def load_state(state: Array, at: At) -> Row:
    mass, energy = access.load_variable(state, at, 0), access.load_variable(state, at, 3)
    return mass, access.load_variable(state, at, 1), access.load_variable(state, at, 2), energy


@formula
def store_state(state: Array, at: At, values: tuple[Value, ...]) -> None:
    access.store_variable(state, at, 0, values[0])
    access.store_variable(state, at, 1, values[1])
    access.store_variable(state, at, 2, values[2])
    access.store_variable(state, at, 3, values[3])


@formula
def stencil_rows(at: At, primitives: Array, neighbours: Array) -> tuple[Row, Row, Row, Row]:
    """The primitives of the cell and of its three neighbours or ghosts."""
    a, b = gather_row(primitives, neighbours, at, 0, 0), gather_row(primitives, neighbours, at, 1, 0)
    return load_row(primitives, at, 0), a, b, gather_row(primitives, neighbours, at, 2, 0)


@formula
def stencil_at(at: At, primitives: Array, neighbours: Array) -> tuple[Primitive, Primitive, Primitive, Primitive]:
    center, a, b, c = stencil_rows(at, primitives, neighbours)
    return variables(center), variables(a), variables(b), variables(c)
