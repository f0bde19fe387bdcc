"""Random bits for compiled code, which cannot use NumPy's generators.

The generator is SplitMix64: the n-th word of a stream is a hash of `start + n·γ`. No word depends
on the one before it, so a loop of draws vectorises, and a stream's whole state is one counter.
"""

import numpy as np

from cellfree_gym.kernel.compiler import inline

GAMMA = np.uint64(0x9E3779B97F4A7C15)
_u64 = np.uint64


@inline
def random_word(counter: np.uint64) -> np.uint64:
    """64 random bits, for counters that are multiples of `GAMMA` apart."""
    word = (counter ^ (counter >> _u64(30))) * _u64(0xBF58476D1CE4E5B9)
    word = (word ^ (word >> _u64(27))) * _u64(0x94D049BB133111EB)
    return word ^ (word >> _u64(31))
