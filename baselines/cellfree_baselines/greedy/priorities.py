"""What one more bit is worth to each UE, for an objective over the whole episode."""

import numpy as np

from cellfree_gym import Config
from cellfree_gym.internal import Floats, Floats32

_CREDIT_SHARE = 0.1
"""Of the episode. The credit steadies the first slots' weights, and so the sets and the rates."""
_LONGEST_HORIZON = 10_000
"""In slots. A longer episode is planned as if it ended this far ahead."""
_STEEPNESS, _HASTE = 2.0, 0.7
_TILT = 2.0
_LEAST_LOG_WEIGHT = -30.0
_LARGEST_FORGETFUL_ALPHA = 4.0
"""A larger α needs the exact totals to even them out."""


class Priorities:
    """The gradient x^(−α) of the α-fair utility, at x = a credit + the service so far.

    With a large α, that gradient would chase every outage. So α is capped, the less the nearer
    the episode's end, and UEs with low rates get a fixed head start in its place.
    """

    def __init__(self, config: Config, random_rates: Floats) -> None:
        """`random_rates` is what each UE would get per slot under random scheduling."""
        self._alpha, self._episode_slots = config.alpha, config.episode_slots
        logs = np.log(random_rates)
        self._strength = logs - logs.mean()
        self._credit_slots = _CREDIT_SHARE * min(config.episode_slots, _LONGEST_HORIZON)
        fair_rates = np.exp(logs.mean() + self._strength / max(self._alpha, 1))
        self._totals = self._credit_slots * fair_rates
        self._slot = 0

    def record(self, service_rates: Floats32) -> None:
        self._totals += service_rates
        self._slot += 1

    def forget(self, share: float) -> None:
        """Drop a share of the past, or the weights would freeze and UEs wait ever longer."""
        if self._alpha <= _LARGEST_FORGETFUL_ALPHA:
            self._totals *= 1 - share

    def weights(self) -> Floats:
        """The largest is 1."""
        left = min(max(self._episode_slots - self._slot, 0), _LONGEST_HORIZON) + 2
        cap = _STEEPNESS * (self._slot + self._credit_slots) / left**_HASTE
        alpha = min(self._alpha, max(cap, 1.0))
        logs = -alpha * np.log(self._totals)
        if alpha < self._alpha:
            logs -= _TILT * (1 - alpha / self._alpha) * self._strength
        weights: Floats = np.exp(np.maximum(logs - logs.max(), _LEAST_LOG_WEIGHT))
        return weights
