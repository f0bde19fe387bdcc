"""Random numbers for compiled code, which cannot use NumPy's generators, and their NumPy twins.

The generator is SplitMix64 (Steele, Lea and Flood, 2014): the n-th word of a stream is a hash of
`start + n·γ`. No word depends on the one before it. So a loop of draws vectorises, a stream's whole
state is one counter, and both back ends can look up the same number by its index.
"""

import math
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from cellfree_gym.base.arrays import Complexes, Floats, Indices
from cellfree_gym.kernel.compiler import (
    flat,
    inline,
    stage,
)
from cellfree_gym.kernel.state import Radio

GAMMA = np.uint64(0x9E3779B97F4A7C15)
Words: TypeAlias = NDArray[np.uint64]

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


@inline
def random_word(counter: np.uint64) -> np.uint64:
    """64 random bits, for counters that are multiples of `GAMMA` apart."""
    word = (counter ^ (counter >> _u64(30))) * _u64(0xBF58476D1CE4E5B9)
    word = (word ^ (word >> _u64(27))) * _u64(0x94D049BB133111EB)
    return word ^ (word >> _u64(31))


@inline
def unit_uniform(word: np.uint64) -> float:
    """A uniform number in [0, 1) from a word's high 53 bits."""
    return float(np.int64(word >> _u64(11)) * 2.0**-53)


@stage
def draw_normals(radio: Radio) -> None:
    """Fill `draws` with CN(0, 1) numbers.

    The stream has a word for the fading of each tap, and then one for its pilot noise.
    """
    half = radio.draws[FADING].size
    first = half * (1 - radio.draws_fading)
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
def draw_pilot_noise(radio: Radio, links: Indices, noise: NDArray[np.complex64]) -> None:
    """Fill `noise` with what `draws` would hold for some links, as flat (RU, place) indices."""
    high, low, start = radio.random_words[0], radio.random_words[1], radio.noise_start
    for done in range(0, len(noise), len(high)):
        part, positions = noise[done : done + len(high)], links[done:]
        for index in range(len(part)):
            word = random_word(start + positions[index] * GAMMA)
            high[index], low[index] = word >> _u64(32), word
        _from_words(radio, part)


@stage
def _from_words(radio: Radio, normals: NDArray[np.complex64]) -> None:
    """Turn `random_words` into normals, in a loop that 64-bit words do not slow down."""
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
    """A polynomial, written out: a loop here would keep the outer one from being vectorised."""
    return c[0] + x * (c[1] + x * (c[2] + x * (c[3] + x * (c[4] + x * c[5]))))


def random_words(key: Any, index: Any) -> Words:
    """`random_word` in NumPy: 64 bits for each index of the stream that starts at `key`."""
    word: Any = np.asarray(key, np.uint64) + np.asarray(index, np.uint64) * 0x9E3779B97F4A7C15
    word = (word ^ (word >> 30)) * 0xBF58476D1CE4E5B9
    word = (word ^ (word >> 27)) * 0x94D049BB133111EB
    words: Words = word ^ (word >> 31)
    return words


def unit_uniforms(words: Words) -> Floats:
    """`unit_uniform` in NumPy."""
    return (words >> 11) * 2.0**-53


def complex_normals(words: Words) -> Complexes:
    """`complex_normal` in NumPy: the high 31 bits give the power, and the others the phase."""
    power = -np.log(((words >> 33) + 0.5) * 2.0**-31)
    half_turns = words.astype(np.uint32).view(np.int32) * 2.0**-32 + (words >> 32 & 1)
    normals: Complexes = np.sqrt(power) * np.exp(1j * np.pi * half_turns)
    return normals
