"""The chance that a UE's mutual information exceeds its rate, for many candidate sets at once.

A UE has `TERMS` loads z, each a floor plus a harm for every other active UE. With θ the SINR
that its rate needs, its margin is t = Σ worth / (1 + θ·z) and its chance is t⁴ / (1 + t⁴).
Read a term as a link and z as that link's inverse SINR: no single link can contribute more than
its worth, so several fair links count for more than one strong link that may fade.
Where the mutual information varies less, a `sharpness` s from 1 to 2 puts t·(1 + (s − 1)·(t − 1))
in the place of t, which makes the chance s times as steep at its middle.

The candidates lie along the last axis, and `TERMS` is a constant, so that the loop over
candidates compiles to vector instructions.
"""

import numpy as np

from cellfree_gym.internal import Floats, Floats32
from cellfree_gym.internal.compiled import LANES, inline, larger, load, padded, splat, stage, total

TERMS = 20
PADDED_TERMS = padded(TERMS)
GENTLE = 0.0
"""As a sharpness, it asks for t / (1 + t)."""
_ONE = np.float32(1)
_ZERO = np.float32(0)
_SURE_MARGIN = np.float32(1e6)


@inline
def _chance(margin: np.float32, sharpness: np.float32) -> np.float32:
    steep = min(margin * (_ONE + (sharpness - _ONE) * (margin - _ONE)), _SURE_MARGIN)
    square = steep * steep
    left, right = (margin, _ONE) if sharpness == GENTLE else (square, square)
    return left * right / (_ONE + left * right)


@inline
def chance_now(
    loads: Floats, worth: Floats32, thresholds: Floats32, sharpness: float, ue: int
) -> np.float32:
    """A UE's chance, from (UE, PADDED_TERMS) loads. Here the terms fill the vector lanes."""
    margin = splat(0.0)
    for term in range(0, PADDED_TERMS, LANES):
        margin += load(worth, ue, term) / (1 + thresholds[ue] * larger(load(loads, ue, term), 0.0))
    return _chance(np.float32(total(margin)), np.float32(sharpness))


@stage
def chances_in_sets(
    loads: Floats32, worth: Floats32, threshold: np.float32, sharpness: float, out: Floats32
) -> None:
    """The chance in each set, from (TERMS, sets) loads."""
    for lane in range(len(out)):
        margin = _ZERO
        for term in range(TERMS):
            margin += worth[term] / (_ONE + threshold * loads[term, lane])
        out[lane] = _chance(margin, np.float32(sharpness))


@stage
def chances_after_flips(
    loads: Floats32,
    harm: Floats32,
    signs: Floats32,
    worth: Floats32,
    threshold: np.float32,
    sharpness: float,
    out: Floats32,
) -> None:
    """The chance if one neighbour joins (sign 1) or leaves (−1), from (TERMS, neighbours) harm."""
    for lane in range(len(out)):
        margin = _ZERO
        for term in range(TERMS):
            flipped = max(loads[term] + signs[lane] * harm[term, lane], _ZERO)
            margin += worth[term] / (_ONE + threshold * flipped)
        out[lane] = _chance(margin, np.float32(sharpness))
