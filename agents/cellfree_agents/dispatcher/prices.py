"""What a UE must offer for the search to take it."""

import numpy as np
from scipy.special import expit

from cellfree_gym.base.arrays import Bools, Floats

_SPREAD = 0.25
"""Of the ln offer at which a UE gets a place, from slot to slot."""
_FIRST_PRICE, _LEAST_PRICE, _LARGEST_PRICE = np.log([0.2, 0.003, 10.0])
_LARGEST_OWN = 2.0
_FIRST_INFORMATION, _MOST_INFORMATION = 1.0, 25.0
_COMMON_STEP = 0.6


class Prices:
    """Tracks each UE's price: the offer at which it transmits in half the slots.

    Its logarithm has a quick part for all UEs, which follows the congestion, and a slow part
    `own` for each, which follows the harm that it does. Each is a running logistic regression.
    """

    def __init__(self, num_ues: int) -> None:
        self.own, self._common = np.zeros(num_ues), float(_FIRST_PRICE)
        self._information = np.full(num_ues, _FIRST_INFORMATION)

    def of_ues(self) -> Floats:
        """In units of the packets that a typical slot carries."""
        return np.exp(self.own + self._common)

    def record(self, offers: Floats, active: Bools) -> None:
        """The UEs offered so many times their prices, and the `active` ones got places."""
        offered = offers > 0
        expected = expit(np.log(offers + 1e-30) / _SPREAD)
        surprise, variance = _SPREAD * (expected - (active & offered)), expected * (1 - expected)
        total = surprise.sum()
        self._information = np.minimum(self._information + variance, _MOST_INFORMATION)
        self.own += (surprise - offered * total / max(offered.sum(), 1)) / self._information
        self.own = np.minimum(np.maximum(self.own, -_LARGEST_OWN), _LARGEST_OWN)
        common = self._common + _COMMON_STEP * total / (variance.sum() + 1)
        self._common = min(max(common, _LEAST_PRICE), _LARGEST_PRICE)
