"""The chance that a UE's mutual information exceeds its rate, for many candidate sets at once.

A UE has some loads z, each a floor plus a harm for every other active UE. With θ the SINR
that its rate needs, its margin is t = Σ worth / (1 + θ·z) and its chance is t⁴ / (1 + t⁴).
Read a term as a link and z as that link's inverse SINR: no single link can contribute more than
its worth, so several fair links count for more than one strong link that may fade.
Where the mutual information varies less, a `sharpness` s from 1 to 2 puts t·(1 + (s − 1)·(t − 1))
in the place of t, which makes the chance s times as steep at its middle.

The candidates lie along the last axis, and fill the vector lanes.
"""

import numpy as np

from cellfree_gym.base.arrays import Floats32
from cellfree_gym.kernel.compiler import LANES, Lanes, inline, larger, load, smaller, splat, total

GENTLE = 0.0
"""As a sharpness, it asks for t / (1 + t)."""
_ZERO = np.float32(0)
_SURE_MARGIN = 2e4
"""Its eighth power fits 32 bits."""


@inline
def _chance(margin: Lanes, sharpness: float) -> Lanes:
    """Of lanes, or of one number."""
    steep = margin * (1 + (sharpness - 1) * (margin - 1))
    square = steep * steep
    odds = margin if sharpness == GENTLE else square * square
    return odds / (1 + odds)


@inline
def chance_now(loads: Floats32, worth: Floats32, threshold: np.float32, sharpness: float) -> Lanes:
    """One number. Here the padded terms fill the lanes."""
    margin = splat(_ZERO)
    for term in range(0, len(loads), LANES):
        margin += load(worth, term) / (1 + threshold * load(loads, term))
    return _chance(total(margin), sharpness)


@inline
def chances_in_sets(
    loads: Floats32, worth: Floats32, threshold: np.float32, sharpness: float, first: int
) -> Lanes:
    """The chance in the sets from `first` on, by (term, set) loads."""
    margin = splat(_ZERO)
    for term in range(len(loads)):
        margin += worth[term] / (1 + threshold * load(loads, term, first))
    return _chance(smaller(margin, _SURE_MARGIN), sharpness)


@inline
def chances_after_flips(
    loads: Floats32,
    harm: Floats32,
    signs: Floats32,
    worth: Floats32,
    threshold: np.float32,
    sharpness: float,
    first: int,
) -> Lanes:
    """The chance if one neighbour joins (sign 1) or leaves (−1), by (term, neighbour) harm."""
    margin, sign = splat(_ZERO), load(signs, first)
    for term in range(len(harm)):
        flipped = larger(loads[term] + sign * load(harm, term, first), 0)
        margin += worth[term] / (1 + threshold * flipped)
    return _chance(smaller(margin, _SURE_MARGIN), sharpness)
