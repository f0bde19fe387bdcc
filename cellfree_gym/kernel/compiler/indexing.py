"""Indexes arrays in a few instructions, where numba takes dozens and LLVM must then remove them.

No index counts from the end. Under `NUMBA_BOUNDSCHECK=1`, a negative one is an error.
"""

import operator
from functools import reduce
from typing import Any

from llvmlite import ir
from numba.core import cgutils, types
from numba.core.ir import UNDEFINED
from numba.core.lowering import Lower
from numba.core.types.containers import BaseTuple
from numba.np.numpy_support import as_dtype

_WORD = ir.IntType(64)
_COUNT, _ITEM_BYTES, _DATA, _SHAPE, _STRIDES = range(2, 7)
"""Their places among the members of numba's arrays."""


def array_value(context: Any, builder: Any, kind: Any, data: Any, shape: list[Any]) -> Any:
    """Make a contiguous array without an owner."""
    strides = [_WORD(as_dtype(kind.dtype).itemsize)]
    for length in shape[:0:-1]:
        strides.insert(0, builder.mul(strides[0], length))
    members = {
        _COUNT: reduce(builder.mul, shape),
        _ITEM_BYTES: strides[-1],
        _DATA: data,
        _SHAPE: cgutils.pack_array(builder, shape),
        _STRIDES: cgutils.pack_array(builder, strides),
    }
    value = context.get_value_type(kind)(None)
    for place, member in members.items():
        value = builder.insert_value(value, member, place)
    return value


def locate(
    context: Any, builder: Any, kind: Any, array: Any, index: list[Any], check: bool = False
) -> tuple[Any, list[Any]]:
    """Find the first element of `array[*index]`, and the shape of that part."""

    def unpack(place: int) -> Any:
        return cgutils.unpack_tuple(builder, builder.extract_value(array, place))

    data, shape = builder.extract_value(array, _DATA), unpack(_SHAPE)
    strides = None if kind.layout == "C" else unpack(_STRIDES)
    first = cgutils.get_item_pointer2(
        context, builder, data, shape, strides, kind.layout, index, boundscheck=check
    )
    return first, shape[len(index) :]


class PlainIndexing(Lower):  # type: ignore[misc]
    """Takes over where a contiguous array is indexed by whole numbers."""

    def lower_getitem(self, result: Any, whole: Any, array: Any, index: Any, signature: Any) -> Any:
        context, builder, kind = self.context, self.builder, signature.return_type
        is_row = isinstance(kind, types.Array)
        if (is_row and context.enable_nrt) or not (found := self._locate(array, index)):
            return super().lower_getitem(result, whole, array, index, signature)
        if is_row:
            value = array_value(context, builder, kind, *found)
        else:
            value = context.unpack_value(builder, kind, found[0])
        return context.cast(builder, value, kind, result)

    def lower_setitem(self, array: Any, index: Any, value: Any, signature: Any) -> Any:
        found = self._locate(array, index)
        if not found or found[1]:
            return super().lower_setitem(array, index, value, signature)
        kind = self.typeof(array.name).dtype
        return self.context.pack_value(self.builder, kind, self._cast_var(value, kind), found[0])

    def lower_binop(self, result: Any, expression: Any, function: Any) -> Any:
        if function is not operator.pow:  # Only a power has quicker code for a constant.
            expression.static_lhs = expression.static_rhs = UNDEFINED
        return super().lower_binop(result, expression, function)

    def _locate(self, array: Any, index: Any) -> tuple[Any, list[Any]] | None:
        context, builder = self.context, self.builder
        kind, given = self.typeof(array.name), self.typeof(index.name)
        kinds = list(given) if isinstance(given, BaseTuple) else [given]
        is_plain = isinstance(kind, types.Array) and kind.layout == "C"
        if not (is_plain and kinds and all(isinstance(one, types.Integer) for one in kinds)):
            return None
        packed = self.loadvar(index.name)
        values = [packed] if kinds == [given] else cgutils.unpack_tuple(builder, packed)
        words = [context.cast(builder, *one, types.intp) for one in zip(values, kinds, strict=True)]
        check = context.enable_boundscheck
        return locate(context, builder, kind, self.loadvar(array.name), words, check)
