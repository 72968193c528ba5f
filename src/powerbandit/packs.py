"""Packs: neighbouring members of a batch, held in vector registers.

Numba vectorises only an innermost loop, so a small matrix product would pass through memory once for each entry.
Instead such a kernel is written for one member, with `array[..., lane]`, and is called with `pack(lane)` for WIDTH
members at a time and with a plain lane for the rest. Packs have +, −, × and ÷, and round exactly as single numbers do.
The arrays must be of floats, and C-contiguous.
"""

import operator
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, overload, register_model, type_callable

WIDTH = 16
_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)
_intrinsic: Any = intrinsic  # its functions take a typing context first, which callers do not pass


class PackType(types.Type):
    """WIDTH floats."""


class LanesType(types.Type):
    """Where a pack begins."""


_PACK, _LANES = PackType("Pack"), LanesType("Lanes")
register_model(PackType)(lambda manager, own: models.PrimitiveModel(manager, own, _VECTOR))
register_model(LanesType)(lambda manager, own: models.PrimitiveModel(manager, own, ir.IntType(64)))


@_intrinsic
def pack(typing: Any, lane: Any) -> Any:
    """The index of the WIDTH members from `lane` on."""
    return _LANES(types.int64), lambda context, builder, signature, values: values[0]


@_intrinsic
def first(typing: Any, lane: Any) -> Any:
    """An index of the same kind at position 0, for scratch rows of length WIDTH."""
    return lane(lane), lambda context, builder, signature, values: values[0].type(0)


@_intrinsic
def filled(typing: Any, value: Any, lane: Any) -> Any:
    """`value` for each member that `lane` stands for."""
    if lane != _LANES:
        return types.float64(types.float64, lane), lambda context, builder, signature, values: values[0]
    return _PACK(types.float64, lane), lambda context, builder, signature, values: _as_pack(builder, values[0])


def _as_pack(builder: Any, value: Any) -> Any:
    if value.type == _VECTOR:
        return value
    one = builder.insert_element(_VECTOR(ir.Undefined), value, ir.IntType(32)(0))
    return builder.shuffle_vector(one, one, ir.VectorType(ir.IntType(32), WIDTH)(None))


def _define(operation: Any, instruction: str) -> None:
    operands = (_PACK, _PACK), (_PACK, types.float64), (types.float64, _PACK)
    type_callable(operation)(lambda context: lambda left, right: _PACK if (left, right) in operands else None)
    for pair in operands:
        lower_builtin(operation, *pair)(
            lambda context, builder, signature, values: getattr(builder, instruction)(
                *(_as_pack(builder, value) for value in values)
            )
        )


for _name, _instruction in (("add", "fadd"), ("sub", "fsub"), ("mul", "fmul"), ("truediv", "fdiv")):
    _define(getattr(operator, _name), _instruction)
    _define(getattr(operator, f"i{_name}"), _instruction)


def _parts(index: Any) -> tuple[Any, ...]:
    return tuple(getattr(index, "types", (index,)))


def _takes_packs(array: Any, index: Any) -> bool:
    if not isinstance(array, types.Array) or _parts(index)[-1:] != (_LANES,):
        return False
    return bool(array.layout == "C" and array.dtype == types.float64 and array.ndim == len(_parts(index)))


def _address(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    array_type, index_type = signature.args[:2]
    *rows, lane = cgutils.unpack_tuple(builder, values[1]) if array_type.ndim > 1 else [values[1]]
    rows = [context.cast(builder, row, kind, types.intp) for row, kind in zip(rows, _parts(index_type), strict=False)]
    array = context.make_array(array_type)(context, builder, values[0])
    address = cgutils.get_item_pointer(context, builder, array_type, array, [*rows, lane])
    return builder.bitcast(address, _VECTOR.as_pointer())


@_intrinsic
def _load(typing: Any, array: Any, index: Any) -> Any:
    return _PACK(array, index), lambda context, builder, *call: builder.load(_address(context, builder, *call), align=8)


@_intrinsic
def _store(typing: Any, array: Any, index: Any, value: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        builder.store(values[2], _address(context, builder, signature, values), align=8)
        return context.get_dummy_value()

    return types.none(array, index, _PACK), lower


@overload(operator.getitem, jit_options={"forceinline": True})
def _getitem(array, index):  # type: ignore[no-untyped-def]  # Numba wants the signatures to match exactly
    return (lambda array, index: _load(array, index)) if _takes_packs(array, index) else None


@overload(operator.setitem, jit_options={"forceinline": True})
def _setitem(array, index, value):  # type: ignore[no-untyped-def]
    return (lambda array, index, value: _store(array, index, value)) if _takes_packs(array, index) else None
