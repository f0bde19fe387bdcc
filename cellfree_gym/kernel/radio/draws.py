"""The complex normal numbers behind fading and pilot noise."""

import math

import numpy as np

from cellfree_gym.kernel.compiler import flat, inline, stage
from cellfree_gym.kernel.radio.state import Radio
from cellfree_gym.kernel.words import GAMMA, random_word

FADING, PILOT_NOISE = 0, 1
"""The two halves of `draws`. The UEs that an RU serves on one pilot share no beam, so a noise
sample per link and tap is the same as one per RU, pilot and beam."""

_f32, _i32, _u64 = np.float32, np.int32, np.uint64
# Taylor coefficients in x². On its range, each series is good to 5e-7.
_ATANH = tuple(_f32(1 / (2 * n + 1)) for n in range(6))
_SINE = tuple(_f32((-1) ** n / math.factorial(2 * n + 1)) for n in range(6))
_COSINE = tuple(_f32((-1) ** n / math.factorial(2 * n)) for n in range(6))
_ROOT_HALF_BITS = _f32(math.sqrt(0.5)).view(_i32)


@stage
def draw_normals(radio: Radio) -> None:
    """Fill `draws`, but for the fading if that has a past."""
    draws = flat(radio.draws)[radio.draws.size // 2 * (len(radio.knots) > 0) :]
    start = radio.stream
    for index in range(len(draws)):
        draws[index] = complex_normal(random_word(start + _u64(index) * GAMMA))
    radio.stream = start + _u64(len(draws)) * GAMMA


@inline
def complex_normal(word: np.uint64) -> complex:
    """CN(0, 1) by Box and Muller's method: a power −ln u, and a uniform phase.

    The C library's log, sine and cosine take one number at a time, hence the series.
    """
    uniform = (_f32(_i32(word >> _u64(33))) + _f32(0.5)) * _f32(2.0**-31)
    radius = np.sqrt(-_log(min(uniform, _f32(1 - 2.0**-24))))
    # The phase lies within ±π/2, and one more bit mirrors it into the other half plane.
    phase = _f32(_i32(word & _u64(0xFFFFFFFF))) * _f32(math.pi * 2.0**-32)
    radius = -radius if word & _u64(1 << 32) else radius
    return complex(
        radius * _series(_COSINE, phase * phase), radius * phase * _series(_SINE, phase * phase)
    )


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
