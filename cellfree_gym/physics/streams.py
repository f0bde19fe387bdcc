"""Random numbers that can be looked up by their index, whatever was drawn before.

They are those of the compiled path, so both back ends see the same fading and the same arrivals.
"""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from cellfree_gym.base.arrays import Complexes

Words: TypeAlias = NDArray[np.uint64]


def random_words(key: Any, index: Any) -> Words:
    """64 bits for each index of the SplitMix64 stream that starts at `key`."""
    word: Any = np.asarray(key, np.uint64) + np.asarray(index, np.uint64) * 0x9E3779B97F4A7C15
    word = (word ^ (word >> 30)) * 0xBF58476D1CE4E5B9
    word = (word ^ (word >> 27)) * 0x94D049BB133111EB
    words: Words = word ^ (word >> 31)
    return words


def complex_normals(words: Words) -> Complexes:
    """CN(0, 1): the high 31 bits give the power, and the others the phase."""
    power = -np.log(((words >> 33) + 0.5) * 2.0**-31)
    half_turns = words.astype(np.uint32).view(np.int32) * 2.0**-32 + (words >> 32 & 1)
    normals: Complexes = np.sqrt(power) * np.exp(1j * np.pi * half_turns)
    return normals
