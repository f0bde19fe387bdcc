"""Eight numbers at a time, for compiled stages: their types and arithmetic.

Arithmetic and comparisons act on each lane. The values are LLVM vectors, which it splits to fit any
CPU's registers. So no hot loop depends on the compiler's guess about trip counts.

Lanes hold indices, or real or complex numbers of 32 or 64 bits. As in NumPy, the widest lanes in an
operation set its precision, and a plain number stands for eight copies in that precision. So a
stage that loads its operands from arrays compiles for either precision.
"""

import itertools
import operator
from collections.abc import Callable
from typing import Any, TypeAlias

from llvmlite import ir
from numba.core import cgutils, types
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import intrinsic, lower_builtin, models, register_model

LANES = 8
Lanes: TypeAlias = Any
"""They exist in compiled code only."""

INT = ir.IntType(32)
_ELEMENTS = {
    types.boolean: ir.IntType(1),
    types.int32: INT,
    types.float32: ir.FloatType(),
    types.float64: ir.DoubleType(),
}
_FUSE = ("contract",)


def padded(count: int) -> int:
    return -(-count // LANES) * LANES


class LanesType(types.Type):
    """A value is one vector, or two for complex numbers: the real and the imaginary parts."""

    def __init__(self, element: Any, is_complex: bool = False) -> None:
        self.element, self.is_complex = element, is_complex
        super().__init__(f"{'complex_' * is_complex}{element}_lanes")

    @property
    def vector(self) -> Any:
        return ir.VectorType(_ELEMENTS[self.element], LANES)

    @property
    def number(self) -> Any:
        """The type of one lane."""
        return (
            getattr(types, f"complex{2 * self.element.bitwidth}")
            if self.is_complex
            else self.element
        )


_MASK = LanesType(types.boolean)
register_model(LanesType)(
    lambda manager, kind: models.PrimitiveModel(
        manager, kind, ir.LiteralStructType([kind.vector] * (1 + kind.is_complex))
    )
)


def lanes_of(kind: Any) -> LanesType:
    """The lanes that hold numbers of some type."""
    if isinstance(kind, LanesType):
        return kind
    if isinstance(kind, types.Complex):
        return LanesType(kind.underlying_float, True)
    return LanesType(kind if isinstance(kind, types.Float) else types.int32)


def _widest(*kinds: Any) -> LanesType:
    values = [kind for kind in kinds if kind != _MASK] or kinds
    deciding = [kind for kind in values if isinstance(kind, LanesType)] or values
    element = max((lanes_of(kind).element for kind in deciding), key=list(_ELEMENTS).index)
    return LanesType(element, any(lanes_of(kind).is_complex for kind in values))


def shuffle(builder: Any, first: Any, second: Any, picks: Any) -> Any:
    picks = list(picks)
    return builder.shuffle_vector(first, second, ir.VectorType(INT, len(picks))(picks))


def parts_of(context: Any, builder: Any, value: Any, kind: Any, element: Any) -> list[Any]:
    """Any operand as vectors of `element`: the real part, and the imaginary one if it has one."""
    own = lanes_of(kind)
    if not isinstance(kind, LanesType):
        value = context.cast(builder, value, kind, LanesType(element, own.is_complex).number)
        numbers = cgutils.unpack_tuple(builder, value, 2) if own.is_complex else [value]
        empty = LanesType(element).vector(None)
        firsts = (builder.insert_element(empty, number, INT(0)) for number in numbers)
        return [shuffle(builder, first, first, [0] * LANES) for first in firsts]
    parts: list[Any] = cgutils.unpack_tuple(builder, value, 1 + own.is_complex)
    if own.element in (element, types.boolean):
        return parts
    convert = builder.fpext if element == types.float64 else builder.fptrunc
    convert = builder.sitofp if own.element == types.int32 else convert
    return [convert(part, LanesType(element).vector) for part in parts]


def join(builder: Any, parts: list[Any]) -> Any:
    return cgutils.make_anonymous_struct(builder, parts)


def _lowering(build: Callable[..., list[Any]]) -> Callable[..., Any]:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        element, operands = (
            _widest(*signature.args).element,
            zip(values, signature.args, strict=True),
        )
        parts = build(builder, *(parts_of(context, builder, *one, element) for one in operands))
        return parts[0] if signature.return_type in _ELEMENTS else join(builder, parts)

    return lower


def _operator(functions: list[Any], result: Callable[..., Any], build: Any) -> None:
    def generic(_: Any, kinds: Any, __: Any) -> Any:
        return result(*kinds)(*kinds) if any(isinstance(k, LanesType) for k in kinds) else None

    for function in functions:
        infer_global(function)(type("LanesOperator", (AbstractTemplate,), {"generic": generic}))
        for pair in itertools.product((LanesType, types.Number), repeat=2):
            if LanesType in pair:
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


def _apply(builder: Any, instruction: str, first: Any, second: Any) -> Any:
    if first.type.element == INT:
        return getattr(builder, instruction)(first, second)
    return getattr(builder, "f" + instruction)(first, second, flags=_FUSE)


def _compare(builder: Any, sign: str, first: Any, second: Any) -> Any:
    compare = builder.icmp_signed if first.type.element == INT else builder.fcmp_ordered
    return compare(sign, first, second)


def _pick(builder: Any, sign: str, first: Any, second: Any) -> Any:
    return builder.select(_compare(builder, sign, first, second), first, second)


def _both(first: list[Any], second: list[Any]) -> Any:
    return itertools.zip_longest(first, second, fillvalue=first[0].type(None))


def _product(builder: Any, left: list[Any], right: list[Any]) -> list[Any]:
    terms = [_apply(builder, "mul", a, b) for a in left for b in right]
    if len(terms) < 4:
        return terms
    return [_apply(builder, "sub", *terms[::3]), _apply(builder, "add", *terms[1:3])]


def _add_product(builder: Any, total: list[Any], left: list[Any], right: list[Any]) -> list[Any]:
    """Term by term, so that each of the four becomes one fused multiply-add."""
    real, imaginary = total
    terms = [_apply(builder, "mul", a, b) for a in left for b in right]
    real = _apply(builder, "sub", _apply(builder, "add", real, terms[0]), terms[3])
    for term in terms[1:3]:
        imaginary = _apply(builder, "add", imaginary, term)
    return [real, imaginary]


def _fold(combine: Any, how: str) -> Any:
    def build(builder: Any, parts: list[Any]) -> list[Any]:
        while (half := parts[0].type.count // 2) > 0:
            halves = range(half), range(half, 2 * half)
            parts = [
                combine(builder, how, *(shuffle(builder, x, x, h) for h in halves)) for x in parts
            ]
        return [builder.extract_element(part, INT(0)) for part in parts]

    return _function(lambda kind: kind.number, build)


def _squared(builder: Any, parts: list[Any]) -> list[Any]:
    return [_apply(builder, "add", *(_apply(builder, "mul", x, x) for x in parts))]


def _root(builder: Any, parts: list[Any]) -> list[Any]:
    vector = parts[0].type
    name = f"llvm.sqrt.v{LANES}{vector.element.intrinsic_name}"
    sqrt = cgutils.get_or_insert_function(builder.module, ir.FunctionType(vector, [vector]), name)
    return [builder.call(sqrt, parts)]


def _comparison(sign: str) -> Any:
    return lambda builder, x, y: [_compare(builder, sign, *x, *y)]


def _termwise(instruction: str) -> Any:
    return lambda builder, x, y: [_apply(builder, instruction, *pair) for pair in _both(x, y)]


def _real(kind: LanesType) -> LanesType:
    return LanesType(kind.element)


_operator([operator.add, operator.iadd], _widest, _termwise("add"))
_operator([operator.sub, operator.isub], _widest, _termwise("sub"))
_operator([operator.mul, operator.imul], _widest, _product)
_operator([operator.truediv], _widest, lambda b, x, y: [b.fdiv(part, *y) for part in x])
_operator([operator.lt], lambda *_: _MASK, _comparison("<"))
_operator([operator.gt], lambda *_: _MASK, _comparison(">"))
_operator([operator.eq], lambda *_: _MASK, _comparison("=="))
_operator([operator.and_], lambda *_: _MASK, lambda b, x, y: [b.and_(*x, *y)])
_operator([operator.or_], lambda *_: _MASK, lambda b, x, y: [b.or_(*x, *y)])

splat = _function(_widest, lambda b, x: x)
"""Eight copies of a number, in its own precision. An integer gives indices."""
count_from = _function(_widest, lambda b, x: [_apply(b, "add", x[0], x[0].type([*range(LANES)]))])
"""n, n + 1, ..., n + 7, likewise."""
where = _function(_widest, lambda b, mask, x, y: [b.select(*mask, *pair) for pair in _both(x, y)])
smaller = _function(_widest, lambda b, x, y: [_pick(b, "<", *x, *y)])
larger = _function(_widest, lambda b, x, y: [_pick(b, ">", *x, *y)])
root = _function(_widest, _root)
real = _function(_real, lambda b, x: x[:1])
imaginary = _function(_real, lambda b, x: x[1:])
from_parts = _function(lambda x, y: LanesType(_widest(x, y).element, True), lambda b, x, y: x + y)
"""`from_parts(real(z), imaginary(z))` is z."""
conj = _function(_widest, lambda b, x: [x[0], b.fneg(x[1])])
negative = _function(_widest, lambda b, x: [b.fneg(part) for part in x])
squared = _function(_real, _squared)
"""|z|² of complex lanes."""
add_product = _function(_widest, _add_product)
"""`add_product(z, a, b)` is z + a·b, all complex."""
total, least, greatest = _fold(_apply, "add"), _fold(_pick, "<"), _fold(_pick, ">")
"""Over the lanes."""
