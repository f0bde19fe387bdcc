"""Eight numbers at a time, for compiled stages.

`load(array, i, j)` reads `array[i, j : j + 8]` as one value, in 64 bits whatever the array holds.
Arithmetic and comparisons then act on each lane, and a plain number stands for eight copies. The
values are LLVM vectors: one AVX-512 register, two AVX2 or four NEON registers, or plain scalars on
a CPU with none of these. So no hot loop depends on the compiler's guess about trip counts.

Nothing checks bounds. An axis that is read by lanes is `padded` to a whole number of them.
"""

import itertools
import operator
from collections.abc import Callable
from typing import Any, TypeAlias

from llvmlite import ir
from numba.core import cgutils, types
from numba.core.types.containers import StarArgTuple
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import intrinsic, lower_builtin, models, register_model

LANES = 8
Lanes: TypeAlias = Any
"""Real, complex or boolean lanes. They exist in compiled code only."""

_INT = ir.IntType(32)
_VECTOR = ir.VectorType(ir.DoubleType(), LANES)
_FUSE = ("contract",)


def padded(count: int) -> int:
    return -(-count // LANES) * LANES


class _LanesType(types.Type):
    pass


_REAL, _COMPLEX, _MASK = _LanesType("lanes"), _LanesType("complex_lanes"), _LanesType("mask_lanes")
_INDEX = _LanesType("index_lanes")
_PAIR = ir.LiteralStructType([_VECTOR, _VECTOR])
_MACHINE_TYPES = {
    _REAL: _VECTOR,
    _COMPLEX: _PAIR,
    _MASK: ir.VectorType(ir.IntType(1), LANES),
    _INDEX: ir.VectorType(_INT, LANES),
}
register_model(_LanesType)(lambda m, kind: models.PrimitiveModel(m, kind, _MACHINE_TYPES[kind]))


def _shuffle(builder: Any, first: Any, second: Any, picks: Any) -> Any:
    picks = list(picks)
    return builder.shuffle_vector(first, second, ir.VectorType(_INT, len(picks))(picks))


def _parts(context: Any, builder: Any, value: Any, kind: Any) -> list[Any]:
    """Any operand as vectors: the real part, and the imaginary part if there is one."""
    if kind in (_REAL, _MASK, _INDEX):
        return [value]
    if kind == _COMPLEX:
        return [builder.extract_value(value, n) for n in (0, 1)]
    if isinstance(kind, types.Complex):
        value = context.cast(builder, value, kind, types.complex128)
        numbers = [builder.extract_value(value, n) for n in (0, 1)]
    else:
        numbers = [context.cast(builder, value, kind, types.float64)]
    return [_copies(builder, number) for number in numbers]


def _copies(builder: Any, number: Any) -> Any:
    first = builder.insert_element(ir.VectorType(number.type, LANES)(None), number, _INT(0))
    return _shuffle(builder, first, first, [0] * LANES)


def _join(builder: Any, parts: list[Any]) -> Any:
    if len(parts) == 1:
        return parts[0]
    return builder.insert_value(builder.insert_value(_PAIR(None), parts[0], 0), parts[1], 1)


def _widest(*kinds: Any) -> Any:
    is_complex = any(kind == _COMPLEX or isinstance(kind, types.Complex) for kind in kinds)
    return _COMPLEX if is_complex else _REAL


def _lowering(build: Callable[..., list[Any]]) -> Callable[..., Any]:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        if signature.args[0] == _INDEX:
            index = context.cast(builder, values[1], signature.args[1], types.uint32)
            return builder.icmp_unsigned("==", values[0], _copies(builder, index))
        operands = zip(values, signature.args, strict=True)
        return _join(builder, build(builder, *(_parts(context, builder, *o) for o in operands)))

    return lower


def _operator(functions: list[Any], result: Callable[..., Any], build: Any) -> None:
    def generic(_: Any, kinds: Any, __: Any) -> Any:
        return result(*kinds)(*kinds) if any(isinstance(k, _LanesType) for k in kinds) else None

    for function in functions:
        infer_global(function)(type("LanesOperator", (AbstractTemplate,), {"generic": generic}))
        for pair in itertools.product((_LanesType, types.Number), repeat=2):
            if _LanesType in pair:
                lower_builtin(function, *pair)(_lowering(build))


def _function(result: Callable[..., Any], build: Any) -> Any:
    """A function of one to three operands, given its result type and its vector instructions."""

    def typed(*kinds: Any) -> Any:
        return result(*kinds)(*kinds), _lowering(build)

    by_arity = (
        lambda _, a: typed(a),
        lambda _, a, b: typed(a, b),
        lambda _, a, b, c: typed(a, b, c),
    )
    return intrinsic(by_arity[build.__code__.co_argcount - 2])


def _both(first: list[Any], second: list[Any]) -> Any:
    return itertools.zip_longest(first, second, fillvalue=_VECTOR([0.0] * LANES))


def _product(builder: Any, left: list[Any], right: list[Any]) -> list[Any]:
    terms = [builder.fmul(a, b, flags=_FUSE) for a in left for b in right]
    if len(terms) < 4:
        return terms
    return [builder.fsub(*terms[::3], flags=_FUSE), builder.fadd(*terms[1:3], flags=_FUSE)]


def _add_product(builder: Any, total: list[Any], left: list[Any], right: list[Any]) -> list[Any]:
    """Term by term, so that each of the four becomes one fused multiply-add."""
    real, imaginary = total
    terms = [builder.fmul(a, b, flags=_FUSE) for a in left for b in right]
    real = builder.fsub(builder.fadd(real, terms[0], flags=_FUSE), terms[3], flags=_FUSE)
    for term in terms[1:3]:
        imaginary = builder.fadd(imaginary, term, flags=_FUSE)
    return [real, imaginary]


def _pick(builder: Any, comparison: str, first: Any, second: Any) -> Any:
    return builder.select(builder.fcmp_ordered(comparison, first, second), first, second)


def _fold(builder: Any, vector: Any, combine: Callable[[Any, Any], Any]) -> Any:
    while (half := vector.type.count // 2) > 0:
        halves = (_shuffle(builder, vector, vector, range(n, n + half)) for n in (0, half))
        vector = combine(*halves)
    return builder.extract_element(vector, _INT(0))


def _total(builder: Any, parts: list[Any]) -> list[Any]:
    sums = [_fold(builder, part, builder.fadd) for part in parts]
    return sums if len(sums) == 1 else [cgutils.make_anonymous_struct(builder, sums)]


def _squared(builder: Any, parts: list[Any]) -> list[Any]:
    return [builder.fadd(*(builder.fmul(x, x, flags=_FUSE) for x in parts), flags=_FUSE)]


def _root(builder: Any, parts: list[Any]) -> list[Any]:
    kind = ir.FunctionType(_VECTOR, [_VECTOR])
    sqrt = cgutils.get_or_insert_function(builder.module, kind, f"llvm.sqrt.v{LANES}f64")
    return [builder.call(sqrt, parts)]


def _comparison(sign: str) -> Any:
    return lambda builder, x, y: [builder.fcmp_ordered(sign, x[0], y[0])]


def _termwise(instruction: str) -> Any:
    return lambda b, x, y: [getattr(b, instruction)(*pair, flags=_FUSE) for pair in _both(x, y)]


_operator([operator.add, operator.iadd], _widest, _termwise("fadd"))
_operator([operator.sub, operator.isub], _widest, _termwise("fsub"))
_operator([operator.mul, operator.imul], _widest, _product)
_operator([operator.truediv], _widest, lambda b, x, y: [b.fdiv(part, *y) for part in x])
_operator([operator.lt], lambda *_: _MASK, _comparison("<"))
_operator([operator.gt], lambda *_: _MASK, _comparison(">"))
_operator([operator.eq], lambda *_: _MASK, _comparison("=="))
_operator([operator.and_], lambda *_: _MASK, lambda b, x, y: [b.and_(*x, *y)])
_operator([operator.or_], lambda *_: _MASK, lambda b, x, y: [b.or_(*x, *y)])

splat = _function(_widest, lambda b, x: x)
"""Eight copies of a number."""
count_from = _function(_widest, lambda b, x: [b.fadd(*x, _VECTOR([*map(float, range(LANES))]))])
"""n, n + 1, ..., n + 7."""
where = _function(_widest, lambda b, mask, x, y: [b.select(*mask, *pair) for pair in _both(x, y)])
smaller = _function(_widest, lambda b, x, y: [_pick(b, "<", *x, *y)])
larger = _function(_widest, lambda b, x, y: [_pick(b, ">", *x, *y)])
root = _function(_widest, _root)
real = _function(lambda _: _REAL, lambda b, x: x[:1])
conj = _function(_widest, lambda b, x: [x[0], b.fneg(x[1])])
negative = _function(_widest, lambda b, x: [b.fneg(part) for part in x])
squared = _function(lambda _: _REAL, _squared)
"""|z|² of complex lanes."""
add_product = _function(_widest, _add_product)
"""`add_product(z, a, b)` is z + a·b, all complex."""
total = _function(lambda kind: types.float64 if kind == _REAL else types.complex128, _total)
"""The sum over the lanes."""
least = _function(
    lambda _: types.float64, lambda b, x: [_fold(b, x[0], lambda p, q: _pick(b, "<", p, q))]
)
greatest = _function(
    lambda _: types.float64, lambda b, x: [_fold(b, x[0], lambda p, q: _pick(b, ">", p, q))]
)


def _element(context: Any, builder: Any, kind: Any, array: Any, index: list[Any]) -> Any:
    view = context.make_array(kind)(context, builder, array)
    return cgutils.get_item_pointer(context, builder, kind, view, index)


def _pointers(context: Any, builder: Any, kinds: Any, values: Any) -> list[tuple[Any, int]]:
    """Pointers to eight elements as a vector of their real numbers, each with its alignment.

    There are two if the index leaves out an axis: that of the real and the imaginary part.
    """
    (kind, index_kinds), (array, packed) = kinds, values
    pairs = zip(cgutils.unpack_tuple(builder, packed), index_kinds, strict=True)
    *outer, last = (context.cast(builder, *pair, types.intp) for pair in pairs)
    parts = [[last.type(0)], [last.type(1)]] if kind.ndim > len(index_kinds) else [[]]
    is_complex = isinstance(kind.dtype, types.Complex)
    number = kind.dtype.underlying_float if is_complex else kind.dtype
    vector = ir.VectorType(context.get_data_type(number), LANES * (1 + is_complex))
    firsts = (_element(context, builder, kind, array, [*outer, *part, last]) for part in parts)
    return [(builder.bitcast(p, vector.as_pointer()), number.bitwidth // 8) for p in firsts]


def _unweave(builder: Any, vector: Any) -> list[Any]:
    return [_shuffle(builder, vector, vector, range(n, 2 * LANES, 2)) for n in (0, 1)]


def _lower_load(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    parts = []
    for pointer, alignment in _pointers(context, builder, signature.args, values):
        vector = builder.load(pointer, align=alignment)
        if signature.return_type != _INDEX:
            vector = builder.fpext(vector, ir.VectorType(ir.DoubleType(), vector.type.count))
        parts += [vector] if vector.type.count == LANES else _unweave(builder, vector)
    return _join(builder, parts)


def _lower_store(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    pointers = _pointers(context, builder, signature.args[1:], values[1:])
    parts = _parts(context, builder, values[0], signature.args[0])
    if len(parts) > len(pointers):
        parts = [
            _shuffle(
                builder, parts[0], parts[1], (n // 2 + n % 2 * LANES for n in range(2 * LANES))
            )
        ]
    for vector, (pointer, alignment) in zip(parts, pointers, strict=True):
        if alignment == 4:
            vector = builder.fptrunc(vector, ir.VectorType(ir.FloatType(), vector.type.count))
        builder.store(vector, pointer, alignment)
    return context.get_dummy_value()


def _lower_gather(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    two = ir.VectorType(ir.DoubleType(), 2).as_pointer()
    pieces = []
    for lane in range(LANES):
        at = _element(context, builder, signature.args[1], values[1], [ir.IntType(64)(lane)])
        index = builder.zext(builder.load(at), ir.IntType(64))
        element = _element(context, builder, signature.args[0], values[0], [index])
        pieces.append(builder.load(builder.bitcast(element, two), align=8))
    while len(pieces) > 1:
        both = range(2 * pieces[0].type.count)
        pieces = [
            _shuffle(builder, pieces[n], pieces[n + 1], both) for n in range(0, len(pieces), 2)
        ]
    return _join(builder, _unweave(builder, *pieces))


def _lower_scatter(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    real, imaginary = _parts(context, builder, values[0], signature.args[0])
    ((pointer, _),) = _pointers(context, builder, signature.args[2:], values[2:])
    indices = builder.bitcast(pointer, _INT.as_pointer())
    for lane in range(LANES):
        index = builder.zext(builder.load(builder.gep(indices, [_INT(lane)])), ir.IntType(64))
        term = _shuffle(builder, real, imaginary, [lane, LANES + lane])
        element = _element(context, builder, signature.args[1], values[1], [index])
        element = builder.bitcast(element, term.type.as_pointer())
        builder.store(builder.fadd(builder.load(element, align=16), term), element, 16)
    return context.get_dummy_value()


def _scatter_add(_: Any, lanes: Any, values: Any, indices: Any, *index: Any) -> Any:
    return types.void(lanes, values, indices, StarArgTuple.from_types(index)), _lower_scatter


def _lower_prefetch(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    ((pointer, _),) = _pointers(context, builder, signature.args, values)
    address = builder.bitcast(pointer, cgutils.voidptr_t)
    kind = ir.FunctionType(ir.VoidType(), [address.type, _INT, _INT, _INT])
    hint = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
    builder.call(hint, [address, _INT(0), _INT(2), _INT(1)])  # To read, into the second cache.
    return context.get_dummy_value()


def _prefetch(_: Any, array: Any, *index: Any) -> Any:
    return types.void(array, StarArgTuple.from_types(index)), _lower_prefetch


def _load(_: Any, array: Any, *index: Any) -> Any:
    result = _INDEX if array.dtype == types.uint32 else _widest(array.dtype)
    return result(array, StarArgTuple.from_types(index)), _lower_load


def _load_split(_: Any, array: Any, *index: Any) -> Any:
    return _COMPLEX(array, StarArgTuple.from_types(index)), _lower_load


def _store(_: Any, lanes: Any, array: Any, *index: Any) -> Any:
    return types.void(lanes, array, StarArgTuple.from_types(index)), _lower_store


load: Any = intrinsic(_load)
"""`array[..., j : j + 8]`. Lanes from an array of `uint32` can only be compared for equality."""
store: Any = intrinsic(_store)
"""`store(lanes, array, ..., j)`, for an array of floats or complex numbers."""
load_split: Any = intrinsic(_load_split)
"""Complex lanes from `array[..., 0, j : j + 8]` and `array[..., 1, j : j + 8]`."""
store_split = store
gather: Any = intrinsic(lambda _, values, indices: (_COMPLEX(values, indices), _lower_gather))
"""`values[indices[:8]]`, from a vector of `complex128`."""
scatter_add: Any = intrinsic(_scatter_add)
"""`scatter_add(lanes, values, indices, ..., j)` adds to `values[indices[..., j : j + 8]]`."""
prefetch: Any = intrinsic(_prefetch)
"""`prefetch(array, ..., j)` starts to fetch that cache line, and does not wait for it."""
