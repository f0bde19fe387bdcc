"""How much of a neighbour's interference a cluster can cancel.

A neighbour that is heard at several of a UE's links is one direction in the combiner's space, so
what one link hears of it can be subtracted at the others. By the Sherman-Morrison formula, its
interference I at a link acts like I / (1 + u), where u is the sum over the other links of its
power over everything else that is heard there.
"""

from typing import NamedTuple

import numpy as np

from cellfree_gym.base.arrays import Floats32
from cellfree_gym.interface.neighbourhood import Neighbourhood

_ROUNDS = 2


class Nulling(NamedTuple):
    clutter: Floats32
    """(UE, LINKS): the noise and the usual interference that is left."""
    audible: Floats32
    """(UE, neighbour, LINKS): the neighbour's power over the others' clutter, where it serves."""
    elsewhere: Floats32
    """(UE, neighbour, LINKS): u."""
    residual: Floats32
    """(UE, neighbour, LINKS): the interference that is left."""


def estimate_nulling(around: Neighbourhood, crowding: float, efficiency: float) -> Nulling:
    """Clutter and residuals depend on each other, and are found by turns.

    Args:
        around: The mean powers.
        crowding: A neighbour's chance of being active, relative to random scheduling.
        efficiency: A factor on u, for fading and for errors in the channel estimates.
    """
    noise = 1 + around.background
    presence = crowding * around.active_share[:, None]
    residual = around.interference
    clutter = noise + presence * residual.sum(axis=1)
    for _ in range(_ROUNDS):
        others = np.maximum(clutter[:, None] - presence[:, None] * residual, noise[:, None])
        audible = around.interference / others * around.serving[:, None]
        # A link's other beams help as other links do.
        elsewhere = audible.sum(axis=2, keepdims=True) - audible / around.beams[:, None]
        residual = around.interference / (1 + efficiency * elsewhere)
        clutter = noise + presence * residual.sum(axis=1)
    return Nulling(clutter, audible, elsewhere, residual)
