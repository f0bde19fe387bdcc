"""How far below its predicted level a UE sends."""

import math

import numpy as np

from cellfree_baselines.controls import rate_at
from cellfree_gym.base.arrays import Bools, Floats, Floats32

_CAUTIONS = 0.8 * 1.2 ** np.arange(-4, 8)[:, None]
_FIRST, _MEMORY_SAMPLES = 4, 10_000
_HEAD_START = 1.0


class Margins:
    """The margin that would be best for a normal level, times a caution that all UEs share.

    This is its outer loop: a measured I tells how every caution would have done, and the one that
    has done best is used.
    """

    def __init__(self) -> None:
        self._scores = -_HEAD_START * np.abs(np.arange(len(_CAUTIONS)) - _FIRST)

    def rates(self, members: Bools, levels: Floats, deviations: Floats) -> Floats:
        """The `members`' rates, and 0 for the others."""
        levels, deviations = levels[members], deviations[members]
        # r·P(I > r) peaks about where the level's density equals the rate's growth.
        densities = np.minimum(deviations * growth(levels) * math.sqrt(2 * math.pi), 0.9)
        margins = np.sqrt(-2 * np.log(densities)) * deviations
        self._members, self._options = members, rate_at(levels - _CAUTIONS * margins)
        rates = np.zeros(len(members))
        rates[members] = self._options[self._scores.argmax()]
        return rates

    def record(self, measured: Bools, information: Floats32) -> None:
        """Score the cautions on the slot of the last `rates`."""
        seen = (information * measured)[self._members]
        self._scores *= math.exp(-len(seen) / _MEMORY_SAMPLES)
        self._scores += (self._options * (self._options < seen)) @ (1 / self._options[0])


def growth(levels: Floats) -> Floats:
    """The share by which a rate grows with its level."""
    nats = np.maximum(np.logaddexp(0, levels), 1e-12)
    shares: Floats = -np.expm1(-nats) / nats
    return shares
