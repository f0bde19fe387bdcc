"""The complex normal numbers behind fading and pilot noise."""

import math

import numpy as np
from numpy.typing import NDArray

from cellfree_gym.kernel.compiler import flat, inline, stage
from cellfree_gym.kernel.radio.state import Radio
from cellfree_gym.kernel.words import GAMMA, random_word

FADING, PILOT_NOISE = 0, 1
"""The kinds of `draws`. With one beam per link, noise is drawn for the served links alone. The UEs
that an RU serves on one pilot share no beam, so a noise sample per link and tap is the same as one
per RU, pilot and beam."""

_f32, _i32, _u64 = np.float32, np.int32, np.uint64
# Taylor coefficients in x². On its range, each series is good to 5e-7.
_ATANH = tuple(_f32(1 / (2 * n + 1)) for n in range(6))
_SINE = tuple(_f32((-1) ** n / math.factorial(2 * n + 1)) for n in range(6))
_COSINE = tuple(_f32((-1) ** n / math.factorial(2 * n)) for n in range(6))
_ROOT_HALF_BITS = _f32(math.sqrt(0.5)).view(_i32)


@stage
def draw_normals(radio: Radio) -> None:
    """Fill `draws`, but for fading that has a past.

    The stream has a word for the fading of each tap, and then one for its pilot noise.
    """
    half = radio.draws[FADING].size
    first = half * (len(radio.knots) > 0)
    draws, start = flat(radio.draws)[first:], radio.stream + _u64(first) * GAMMA
    high, low = radio.random_words[0], radio.random_words[1]
    for done in range(0, len(draws), len(high)):
        part = draws[done : done + len(high)]
        for index in range(len(part)):
            word = random_word(start + _u64(done + index) * GAMMA)
            high[index], low[index] = word >> _u64(32), word
        _from_words(radio, part)
    radio.noise_start = radio.stream + _u64(half) * GAMMA
    radio.stream += _u64(2 * half) * GAMMA


@stage
def draw_pilot_noise(radio: Radio) -> None:
    """Fill `member_noise` with what `draws` would hold for the clusters' links."""
    links, noise = radio.member_link, radio.member_noise[: radio.num_member_links]
    high, low, start = radio.random_words[0], radio.random_words[1], radio.noise_start
    for done in range(0, len(noise), len(high)):
        part, positions = noise[done : done + len(high)], links[done:]
        for index in range(len(part)):
            word = random_word(start + positions[index] * GAMMA)
            high[index], low[index] = word >> _u64(32), word
        _from_words(radio, part)


@stage
def _from_words(radio: Radio, normals: NDArray[np.complex64]) -> None:
    """A loop of its own, so that 64-bit words do not halve the width of its arithmetic."""
    high, low = radio.random_words[0], radio.random_words[1]
    for index in range(len(normals)):
        normals[index] = _from_halves(high[index], low[index])


@inline
def complex_normal(word: np.uint64) -> complex:
    return _from_halves(np.uint32(word >> _u64(32)), np.uint32(word))


@inline
def _from_halves(high: np.uint32, low: np.uint32) -> complex:
    """CN(0, 1) by Box and Muller's method: a power −ln u, and a uniform phase.

    The C library's log, sine and cosine take one number at a time, hence the series.
    """
    uniform = (_f32(_i32(high >> 1)) + _f32(0.5)) * _f32(2.0**-31)
    radius = np.sqrt(-_log(min(uniform, _f32(1 - 2.0**-24))))
    # The phase lies within ±π/2, and one more bit mirrors it into the other half plane.
    phase = _f32(_i32(low)) * _f32(math.pi * 2.0**-32)
    radius = -radius if high & 1 else radius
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
