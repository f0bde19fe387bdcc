"""The exponential and the logarithm of lanes, in 32 bits and to a few units in the last place.

LLVM would call the C library for each lane. Arguments and results must be normal numbers.
"""

import math
from typing import Any

from llvmlite import ir
from numba.core import types
from numba.extending import intrinsic

from cellfree_gym.kernel.compiler.lanes import INT, LANES, LanesType, join, parts_of

_SINGLE = LanesType(types.float32)
_WORDS = ir.VectorType(INT, LANES)
_FRACTION_BITS, _BITS_OF_ONE, _BITS_OF_ROOT_HALF = 23, 0x3F800000, 0x3F3504F3
_ROUNDER = 1.5 * 2**_FRACTION_BITS
"""Added to a small number, it leaves the nearest whole one in the low bits."""
_LOG_2_HEAD = 355 / 512
"""So short that its multiples are exact."""


def _all(value: float) -> Any:
    return (_WORDS if isinstance(value, int) else _SINGLE.vector)([value] * LANES)


def _multiply_add(builder: Any, first: Any, second: Any, third: Any) -> Any:
    return builder.fadd(builder.fmul(first, second, flags=["contract"]), third, flags=["contract"])


def _series(builder: Any, x: Any, coefficients: list[float]) -> Any:
    """From the constant term up."""
    value = _all(coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        value = _multiply_add(builder, value, x, _all(coefficient))
    return value


def _exp_plus(builder: Any, x: Any, offset: float) -> Any:
    """With x = n·ln 2 + r, it is 2ⁿ·(eʳ − 1) + (2ⁿ + offset)."""
    shifted = _multiply_add(builder, x, _all(1 / math.log(2)), _all(_ROUNDER))
    whole = builder.fsub(shifted, _all(_ROUNDER))
    for part in (_LOG_2_HEAD, math.log(2) - _LOG_2_HEAD):
        x = _multiply_add(builder, whole, _all(-part), x)
    exponent = builder.shl(builder.bitcast(shifted, _WORDS), _all(_FRACTION_BITS))
    power = builder.bitcast(builder.add(exponent, _all(_BITS_OF_ONE)), _SINGLE.vector)
    excess = builder.fmul(x, _series(builder, x, [1 / math.factorial(n) for n in range(1, 8)]))
    return _multiply_add(builder, power, excess, builder.fadd(power, _all(offset)))


def _log(builder: Any, x: Any) -> Any:
    """With x = 2ⁿ·m and m near 1, it is n·ln 2 + 2·artanh((m − 1) / (m + 1))."""
    bits = builder.bitcast(x, _WORDS)
    whole = builder.ashr(builder.sub(bits, _all(_BITS_OF_ROOT_HALF)), _all(_FRACTION_BITS))
    near = builder.bitcast(builder.sub(bits, builder.shl(whole, _all(_FRACTION_BITS))), x.type)
    ratio = builder.fdiv(builder.fsub(near, _all(1.0)), builder.fadd(near, _all(1.0)))
    series = _series(builder, builder.fmul(ratio, ratio), [2 / n for n in (1, 3, 5, 7, 9)])
    rest = builder.fmul(ratio, series)
    return _multiply_add(builder, builder.sitofp(whole, x.type), _all(math.log(2)), rest)


def _function(build: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        (x,) = parts_of(context, builder, values[0], signature.args[0], types.float32)
        return join(builder, [build(builder, x)])

    return intrinsic(lambda _, lanes: (_SINGLE(lanes), lower))


exp = _function(lambda builder, x: _exp_plus(builder, x, 0.0))
expm1 = _function(lambda builder, x: _exp_plus(builder, x, -1.0))
log = _function(_log)
