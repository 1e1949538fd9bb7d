"""How the kernels reach memory.

Cells come in packs of WIDTH. A *table* [packs, fields, WIDTH] holds single values. *Rows* [packs, fields, WIDTH, 4]
hold states, four values side by side, so that a neighbour's state is one load.

The bodies here say what each function means for one cell, `at = (pack, lane)`. On the CPU `at` is a whole pack, and
`lane_access.py` does the same for all of its cells at once.
"""

from typing import Any, TypeAlias

from mlgrad.physics.pointwise import Value

WIDTH = 8

Array: TypeAlias = Any
At: TypeAlias = Any
Row: TypeAlias = tuple[Value, Value, Value, Value]


def load(table: Array, at: At, field: int) -> Value:
    return table[at[0], field, at[1]]


def store(table: Array, at: At, field: int, value: Value) -> None:
    table[at[0], field, at[1]] = value


def load_row(rows: Array, at: At, field: int) -> Row:
    pack, lane = at
    return (
        rows[pack, field, lane, 0],
        rows[pack, field, lane, 1],
        rows[pack, field, lane, 2],
        rows[pack, field, lane, 3],
    )


def store_row(rows: Array, at: At, field: int, row: Row) -> None:
    for variable in range(4):
        rows[at[0], field, at[1], variable] = row[variable]


def gather_row(rows: Array, indices: Array, at: At, field: int, offset: int) -> Row:
    """The row `offset` past the one whose first value's position in all of `rows` stands in the table `indices`."""
    number = indices[at[0], field, at[1]] // 4 + offset
    group, fields = number // WIDTH, rows.shape[1]
    return load_row(rows, (group // fields, number % WIDTH), group % fields)


def all_lanes(condition: Value) -> bool:
    return bool(condition)
