"""Random numbers for compiled code, which cannot use NumPy's global seed.

The generator is SplitMix64: the n-th word of a stream is a hash of `start + n·γ`. No word depends
on the one before it, so a loop of draws vectorises, and a stream's whole state is one counter.
"""

import math

import numpy as np

from cellfree_gym.kernel.compiler import flat, inline, stage
from cellfree_gym.kernel.state import State

FADING, PILOT_NOISE = 0, 1
"""The two halves of `draws`. The UEs that an RU serves on one pilot share no beam, so a noise
sample per link and tap is the same as one per RU, pilot and beam."""

_ORDER_STREAM, _FADING_STREAM = 0, 1
GAMMA = np.uint64(0x9E3779B97F4A7C15)

_f32, _i32, _u64 = np.float32, np.int32, np.uint64
# Taylor coefficients in x². On its range, each series is good to 5e-7.
_ATANH = tuple(_f32(1 / (2 * n + 1)) for n in range(6))
_SINE = tuple(_f32((-1) ** n / math.factorial(2 * n + 1)) for n in range(6))
_COSINE = tuple(_f32((-1) ** n / math.factorial(2 * n)) for n in range(6))
_ROOT_HALF_BITS = _f32(math.sqrt(0.5)).view(_i32)


@inline
def random_word(counter: np.uint64) -> np.uint64:
    """64 random bits, for counters that are multiples of `GAMMA` apart."""
    word = (counter ^ (counter >> _u64(30))) * _u64(0xBF58476D1CE4E5B9)
    word = (word ^ (word >> _u64(27))) * _u64(0x94D049BB133111EB)
    return word ^ (word >> _u64(31))


@inline
def random_below(state: State, bound: int) -> int:
    """One of 0, ..., bound − 1."""
    state.streams[_ORDER_STREAM] += GAMMA
    return int((random_word(state.streams[_ORDER_STREAM]) >> _u64(24)) * _u64(bound) >> _u64(40))


@stage
def draw_normals(state: State) -> None:
    """Fill `draws` with CN(0, 1) by Box and Muller's method: a power −ln u, and a uniform phase.

    The C library's log, sine and cosine take one number at a time, hence the series.
    """
    draws = flat(state.draws)
    start = state.streams[_FADING_STREAM]
    for index in range(len(draws)):
        word = random_word(start + _u64(index) * GAMMA)
        uniform = (_f32(_i32(word >> _u64(33))) + _f32(0.5)) * _f32(2.0**-31)
        radius = np.sqrt(-_log(min(uniform, _f32(1 - 2.0**-24))))
        # The phase lies within ±π/2, and one more bit mirrors it into the other half plane.
        phase = _f32(_i32(word & _u64(0xFFFFFFFF))) * _f32(math.pi * 2.0**-32)
        radius = -radius if word & _u64(1 << 32) else radius
        draws[index] = complex(
            radius * _series(_COSINE, phase * phase),
            radius * phase * _series(_SINE, phase * phase),
        )
    state.streams[_FADING_STREAM] = start + _u64(len(draws)) * GAMMA


@inline
def _log(value: np.float32) -> np.float32:
    """ln(m·2^e) = e·ln 2 + 2·atanh((m − 1)/(m + 1)), with m between √½ and √2."""
    bits = _f32(value).view(_i32)
    exponent = _i32(_i32(bits - _ROOT_HALF_BITS) >> 23)
    mantissa = _i32(bits - (exponent << 23)).view(_f32)
    ratio = (mantissa - _f32(1)) / (mantissa + _f32(1))
    return _f32(exponent) * _f32(math.log(2)) + _f32(2) * ratio * _series(_ATANH, ratio * ratio)


@inline
def _series(c: tuple[np.float32, ...], x: np.float32) -> np.float32:
    """Written out: a loop here would keep the loop around it from being vectorised."""
    return c[0] + x * (c[1] + x * (c[2] + x * (c[3] + x * (c[4] + x * c[5]))))
