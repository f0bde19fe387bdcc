"""What one more bit is worth to the objective, for each UE of each network."""

import numpy as np

from cellfree_gym.base.arrays import Floats32
from cellfree_gym.config import Config
from cellfree_gym.interface.view import ObservationView

_HEAD_START = 0.3
"""Of the episode, as service that each UE is taken to have had. It steadies the first sets."""
_MEMORY_SLOTS = 2000
_LONGEST_HORIZON = 10_000
_STEEPNESS, _HASTE, _TILT = 2.0, 0.7, 2.0


class FairWeights:
    """The gradient x^(−α) of the α-fair utility, at x = the service so far.

    With a large α that would chase every outage. So α is capped, the less the nearer the
    episode's end, and a fixed tilt toward UEs with low rates stands in for the rest.
    """

    def __init__(self, config: Config, random_rates: Floats32) -> None:
        """`random_rates` is (network, UE): the service per slot under random scheduling."""
        self._alpha, self._episode_slots = config.alpha, config.episode_slots
        logs = np.log(random_rates)
        mean = logs.mean(axis=1, keepdims=True)
        self._strength = logs - mean
        self._slots = _HEAD_START * min(config.episode_slots, _MEMORY_SLOTS)
        fair_rates = np.exp(mean + self._strength / max(self._alpha, 1))
        self._totals = self._slots * fair_rates.astype(np.float64)

    def update(self, view: ObservationView, slot: int) -> Floats32:
        """Count the last slot's service, and return the weights' logarithms."""
        self._totals += view.service_rate
        self._slots += 1
        if self._slots > _MEMORY_SLOTS and self._alpha < np.inf:
            self._totals *= 1 - 1 / self._slots
            self._slots -= 1
        left = min(max(self._episode_slots - slot, 0), _LONGEST_HORIZON) + 2
        alpha = min(self._alpha, max(_STEEPNESS * self._slots / left**_HASTE, 1.0))
        logs: Floats32 = -alpha * np.log(self._totals, dtype=np.float32)
        if alpha < self._alpha:
            logs -= _TILT * (1 - alpha / self._alpha) * self._strength
        return logs
