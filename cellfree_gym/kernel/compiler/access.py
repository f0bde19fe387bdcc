"""Lanes to and from arrays.

`load(array, i, j)` reads `array[i, j : j + 8]` as one value, in the array's precision, and `store`
rounds to it. Nothing checks bounds. An axis that is read by lanes is `padded` to a whole number of
them. Arrays of indices hold `uint32` below 2³¹.
"""

from collections.abc import Iterator
from typing import Any

from llvmlite import ir
from numba.core import cgutils, types
from numba.core.types.containers import StarArgTuple
from numba.extending import intrinsic

from cellfree_gym.kernel.compiler.indexing import locate
from cellfree_gym.kernel.compiler.lanes import (
    INT,
    LANES,
    LanesType,
    join,
    lanes_of,
    parts_of,
    shuffle,
)

_WORD = ir.IntType(64)


def _pointer(context: Any, builder: Any, kind: Any, array: Any, index: Any, count: int) -> Any:
    """To `count` elements from `index` on, as a vector of their real numbers."""
    (first, _), lanes = locate(context, builder, kind, array, index), lanes_of(kind.dtype)
    element = ir.IntType(8) if kind.dtype == types.boolean else lanes.vector.element
    vector = ir.VectorType(element, count * (1 + lanes.is_complex))
    return builder.bitcast(first, vector.as_pointer())


def _pointers(context: Any, builder: Any, kinds: Any, values: Any) -> list[Any]:
    """To eight elements. There are two if the index leaves out an axis: that of the two parts."""
    (kind, index_kinds), (array, packed) = kinds, values
    pairs = zip(cgutils.unpack_tuple(builder, packed), index_kinds, strict=True)
    *outer, last = (context.cast(builder, *pair, types.intp) for pair in pairs)
    parts = [[last.type(0)], [last.type(1)]] if kind.ndim > len(index_kinds) else [[]]
    return [_pointer(context, builder, kind, array, [*outer, *p, last], LANES) for p in parts]


def _scattered(context: Any, builder: Any, kinds: Any, values: Any) -> Iterator[Any]:
    """Pointers to `array[indices[:8]]`."""
    if isinstance(kinds[1], LanesType):
        (indices,) = parts_of(context, builder, values[1], kinds[1], types.int32)
        numbers = [builder.extract_element(indices, INT(lane)) for lane in range(LANES)]
    else:
        numbers = _indices(context, builder, kinds[1], values[1], _WORD(0))
    for number in numbers:
        yield _pointer(context, builder, kinds[0], values[0], [builder.zext(number, _WORD)], 1)


def _indices(context: Any, builder: Any, kind: Any, array: Any, first: Any) -> list[Any]:
    """Eight of them, read one by one: memory hands them out faster than a register does."""
    start = builder.bitcast(_pointer(context, builder, kind, array, [first], 1), INT.as_pointer())
    return [builder.load(builder.gep(start, [INT(lane)])) for lane in range(LANES)]


def _unweave(builder: Any, vector: Any) -> list[Any]:
    if vector.type.count == LANES:
        return [vector]
    return [shuffle(builder, vector, vector, range(n, 2 * LANES, 2)) for n in (0, 1)]


def _lower_load(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    vectors = [
        builder.load(p, align=1) for p in _pointers(context, builder, signature.args, values)
    ]
    if signature.args[0].dtype == types.boolean:
        vectors = [builder.icmp_unsigned("!=", vector, vector.type(None)) for vector in vectors]
    return join(builder, [part for vector in vectors for part in _unweave(builder, vector)])


def _lower_store(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    pointers = _pointers(context, builder, signature.args[1:], values[1:])
    element = lanes_of(signature.args[1].dtype).element
    parts = parts_of(context, builder, values[0], signature.args[0], element)
    if len(parts) > len(pointers):
        woven = (n // 2 + n % 2 * LANES for n in range(2 * LANES))
        parts = [shuffle(builder, parts[0], parts[1], woven)]
    for vector, pointer in zip(parts, pointers, strict=True):
        builder.store(vector, pointer, 4)
    return context.get_dummy_value()


def _lower_gather(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    pieces = [
        builder.load(p, align=4) for p in _scattered(context, builder, signature.args, values)
    ]
    while len(pieces) > 1:
        both = range(2 * pieces[0].type.count)
        pieces = [
            shuffle(builder, pieces[n], pieces[n + 1], both) for n in range(0, len(pieces), 2)
        ]
    return join(builder, _unweave(builder, *pieces))


def _lower_scatter(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    element = lanes_of(signature.args[1].dtype).element
    real, imaginary = parts_of(context, builder, values[0], signature.args[0], element)
    for lane, pointer in enumerate(_scattered(context, builder, signature.args[1:], values[1:])):
        term = shuffle(builder, real, imaginary, [lane, LANES + lane])
        builder.store(builder.fadd(builder.load(pointer, align=4), term), pointer, 4)
    return context.get_dummy_value()


def _lower_prefetch(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    (pointer,) = _pointers(context, builder, signature.args, values)
    address = builder.bitcast(pointer, cgutils.voidptr_t)
    kind = ir.FunctionType(ir.VoidType(), [address.type, INT, INT, INT])
    hint = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
    builder.call(hint, [address, INT(0), INT(2), INT(1)])  # To read, into the second cache.
    return context.get_dummy_value()


def _lower_transpose(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    (source, rows, target), kinds = values[:3], signature.args
    column, first = (context.cast(builder, values[n], kinds[n], types.intp) for n in (3, 4))
    own, element = lanes_of(kinds[0].dtype), lanes_of(kinds[2].dtype).element
    block = []
    for row in _indices(context, builder, kinds[1], rows, first):
        at = _pointer(context, builder, kinds[0], source, [builder.zext(row, _WORD), column], LANES)
        block += parts_of(
            context, builder, join(builder, [builder.load(at, align=4)]), own, element
        )
    for size in (1, 2, 4):  # Swap squares of this size across the diagonal.
        picks = [n + (LANES - size) * bool(n & size) for n in range(LANES)]
        block = [
            shuffle(builder, block[n & ~size], block[n | size], (p + (n & size) for p in picks))
            for n in range(LANES)
        ]
    for lane, vector in enumerate(block):
        index = [_WORD(lane), first]
        builder.store(vector, _pointer(context, builder, kinds[2], target, index, LANES), 4)
    return context.get_dummy_value()


def _load(_: Any, array: Any, *index: Any) -> Any:
    kind = LanesType(array.dtype) if array.dtype == types.boolean else lanes_of(array.dtype)
    return kind(array, StarArgTuple.from_types(index)), _lower_load


def _load_split(_: Any, array: Any, *index: Any) -> Any:
    return LanesType(array.dtype, True)(array, StarArgTuple.from_types(index)), _lower_load


def _store(_: Any, lanes: Any, array: Any, *index: Any) -> Any:
    return types.void(lanes, array, StarArgTuple.from_types(index)), _lower_store


def _zeros_like(_: Any, array: Any) -> Any:
    kind = LanesType(array.dtype, True)
    return kind(array), lambda context, builder, *_: join(builder, [kind.vector(None)] * 2)


def _gather(_: Any, values: Any, indices: Any) -> Any:
    return lanes_of(values.dtype)(values, indices), _lower_gather


def _scatter_add(_: Any, lanes: Any, values: Any, indices: Any) -> Any:
    return types.void(lanes, values, indices), _lower_scatter


def _transpose(_: Any, source: Any, rows: Any, target: Any, column: Any, first: Any) -> Any:
    return types.void(source, rows, target, column, first), _lower_transpose


def _prefetch(_: Any, array: Any, *index: Any) -> Any:
    return types.void(array, StarArgTuple.from_types(index)), _lower_prefetch


load: Any = intrinsic(_load)
"""`array[..., j : j + 8]`."""
store: Any = intrinsic(_store)
"""`store(lanes, array, ..., j)`."""
load_split: Any = intrinsic(_load_split)
"""Complex lanes from `array[..., 0, j : j + 8]` and `array[..., 1, j : j + 8]`."""
store_split = store
complex_zeros: Any = intrinsic(_zeros_like)
"""In the precision of an array of real numbers."""
gather: Any = intrinsic(_gather)
"""`gather(values, indices)` is `values[indices[:8]]`. The indices are lanes or an array."""
scatter_add: Any = intrinsic(_scatter_add)
"""`scatter_add(lanes, values, indices)` adds to the complex `values[indices]`, lane by lane."""
transpose: Any = intrinsic(_transpose)
"""`transpose(a, rows, b, i, j)` sets `b[:8, j : j + 8]` from `a[rows[j:], i:].T`."""
prefetch: Any = intrinsic(_prefetch)
"""`prefetch(array, ..., j)` starts to fetch that cache line, and does not wait for it."""
