"""The functions of `access.py` for a whole pack of cells, as vector instructions."""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, type_callable

from mlgrad.kernels import access
from mlgrad.kernels.access import WIDTH
from mlgrad.kernels.lanes import Lanes, shuffle

INDEX = ir.IntType(64)
PLACE = (types.Array, types.Integer, types.Integer)


def _address(context: Any, builder: Any, given: Any, values: Any) -> Any:
    """The address of array[pack, field], where `values` starts with those three and `given` holds their types."""
    array = context.make_array(given[0])(context, builder, values[0])
    pack, field = (context.cast(builder, values[i], given[i], types.int64) for i in (1, 2))
    group = builder.add(builder.mul(pack, builder.extract_value(array.shape, 1)), field)
    return builder.gep(array.data, [builder.mul(group, INDEX(WIDTH * (4 if given[0].ndim == 4 else 1)))])


def _as_vector(builder: Any, address: Any, element: Any, length: int) -> Any:
    return builder.bitcast(address, ir.VectorType(element, length).as_pointer())


def _transpose(builder: Any, vectors: list[Any]) -> list[Any]:
    """Transpose the 4 x 4 block in each half of four vectors, which costs no shuffle across the halves."""

    def mix(first: Any, second: Any, order: tuple[int, ...]) -> Any:
        return shuffle(builder, first, second, [*order, *(i + 4 for i in order)])

    a, b, c, d = vectors
    low, high = (0, 8, 1, 9), (2, 10, 3, 11)
    pairs = [(mix(a, b, order), mix(c, d, order)) for order in (low, high)]
    return [mix(first, second, order) for first, second in pairs for order in ((0, 1, 8, 9), (2, 3, 10, 11))]


def _read_rows(context: Any, builder: Any, result: Any, addresses: list[Any]) -> Any:
    element = context.get_value_type(result.dtype.dtype)
    rows = [builder.load(_as_vector(builder, address, element, 4), align=4) for address in addresses]
    joined = [shuffle(builder, rows[i], rows[i + 4], list(range(WIDTH))) for i in range(4)]
    return context.make_tuple(builder, result, _transpose(builder, joined))


def _type(function: Any, typer: Callable[..., Any]) -> None:
    type_callable(function)(lambda context: typer)


def _for_pack(at: Any, result: Any) -> Any:
    return result if isinstance(at, types.Integer) else None


_type(access.load, lambda table, at, field: _for_pack(at, Lanes(table.dtype)))
_type(access.store, lambda table, at, field, value: _for_pack(at, types.none))
_type(access.load_row, lambda rows, at, field: _for_pack(at, types.UniTuple(Lanes(rows.dtype), 4)))
_type(access.store_row, lambda rows, at, field, row: _for_pack(at, types.none))
_type(access.gather_row, lambda rows, indices, at, field, offset: _for_pack(at, types.UniTuple(Lanes(rows.dtype), 4)))


@lower_builtin(access.load, *PLACE)
def _load(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    element = context.get_value_type(signature.args[0].dtype)
    return builder.load(
        _as_vector(builder, _address(context, builder, signature.args, values), element, WIDTH), align=4
    )


@lower_builtin(access.store, *PLACE, Lanes)
def _store(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    address = _address(context, builder, signature.args, values)
    builder.store(values[3], _as_vector(builder, address, values[3].type.element, WIDTH), align=4)
    return context.get_dummy_value()


@lower_builtin(access.load_row, *PLACE)
def _load_row(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    first = _address(context, builder, signature.args, values)
    addresses = [builder.gep(first, [INDEX(4 * lane)]) for lane in range(WIDTH)]
    return _read_rows(context, builder, signature.return_type, addresses)


@lower_builtin(access.store_row, *PLACE, types.BaseTuple)
def _store_row(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    first = _address(context, builder, signature.args, values)
    joined = _transpose(builder, cgutils.unpack_tuple(builder, values[3], 4))
    for lane in range(WIDTH):
        vector, half = joined[lane % 4], 4 * (lane // 4)
        row = shuffle(builder, vector, vector, list(range(half, half + 4)))
        builder.store(row, _as_vector(builder, builder.gep(first, [INDEX(4 * lane)]), row.type.element, 4), align=4)
    return context.get_dummy_value()


@lower_builtin(access.gather_row, types.Array, *PLACE, types.Integer)
def _gather_row(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    rows = context.make_array(signature.args[0])(context, builder, values[0]).data
    offset = context.cast(builder, values[4], signature.args[4], types.int64)
    rows = builder.gep(rows, [builder.mul(offset, INDEX(4))])
    indices = _address(context, builder, signature.args[1:], values[1:])
    positions = [builder.zext(builder.load(builder.gep(indices, [INDEX(lane)])), INDEX) for lane in range(WIDTH)]
    addresses = [builder.gep(rows, [position]) for position in positions]
    return _read_rows(context, builder, signature.return_type, addresses)
