"""Calls by address and atomic operations, by which compiled code works without Python's lock."""

import sys
from functools import cache
from typing import Any

from llvmlite import ir
from numba.core import cgutils, types
from numba.core.types.containers import StarArgTuple
from numba.extending import intrinsic

from cellfree_gym.kernel.compiler.jit import Entry

_YIELD = "SwitchToThread" if sys.platform == "win32" else "sched_yield"


@cache
def address_of(function: Entry[Any]) -> int:
    """For `call`. It holds in this process and in its forks."""
    (result,) = function.compiled.overloads.values()
    return int(result.library.get_pointer_to_function(result.fndesc.llvm_func_name))


def _status_of_call(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    kinds, convention = signature.args[1].types, context.call_conv
    pointer = convention.get_function_type(types.void, kinds).as_pointer()
    given = cgutils.unpack_tuple(builder, values[1])
    function = builder.inttoptr(values[0], pointer)
    return convention.call_function(builder, function, types.void, kinds, given)[0]


def _call(_: Any, address: Any, *arguments: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        status = _status_of_call(context, builder, signature, values)
        with cgutils.if_unlikely(builder, status.is_error):
            context.call_conv.return_status_propagate(builder, status)
        return context.get_dummy_value()

    return types.void(types.int64, StarArgTuple.from_types(arguments)), lower


def _call_fails(_: Any, address: Any, *arguments: Any) -> Any:
    signature = types.boolean(types.int64, StarArgTuple.from_types(arguments))
    return signature, lambda *lowering: _status_of_call(*lowering).is_error


def _copy_bytes(_: Any, target: Any, source: Any, count: Any) -> Any:
    def lower(context: Any, builder: Any, _: Any, values: Any) -> Any:
        pointers = (builder.inttoptr(value, cgutils.voidptr_t) for value in values[:2])
        cgutils.raw_memcpy(builder, *pointers, values[2], 1)
        return context.get_dummy_value()

    return types.void(types.int64, types.int64, types.int64), lower


def _element(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    array = context.make_array(signature.args[0])(context, builder, values[0])
    return builder.gep(array.data, [values[1]])


def _peek(_: Any, array: Any, index: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load_atomic(_element(context, builder, signature, values), "acquire", 8)

    return types.int64(array, types.int64), lower


def _swap(_: Any, array: Any, index: Any, old: Any, new: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pointer = _element(context, builder, signature, values)
        return builder.extract_value(builder.cmpxchg(pointer, *values[2:], "seq_cst"), 1)

    return types.boolean(array, types.int64, types.int64, types.int64), lower


def _give_way(_: Any) -> Any:
    def lower(context: Any, builder: Any, *_: Any) -> Any:
        kind = ir.FunctionType(ir.IntType(32), [])
        builder.call(cgutils.get_or_insert_function(builder.module, kind, _YIELD), [])
        return context.get_dummy_value()

    return types.void(), lower


call: Any = intrinsic(_call)
"""`call(address, ...)` runs an entry that returns nothing. Nothing checks the arguments' types."""
call_fails: Any = intrinsic(_call_fails)
"""The same, but it catches an error, and says whether there was one."""
copy_bytes: Any = intrinsic(_copy_bytes)
"""`copy_bytes(target, source, count)`, between two addresses."""
peek: Any = intrinsic(_peek)
"""`peek(array, i)` reads an `int64` that other threads `swap`, and sees what they wrote before."""
swap: Any = intrinsic(_swap)
"""`swap(array, i, old, new)` replaces `old`, if it stands there. One thread at most gets True."""
give_way: Any = intrinsic(_give_way)
"""Let any other thread that waits for this core have it."""
