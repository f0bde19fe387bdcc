"""What one more bit is worth to each UE, for an objective over the whole episode."""

import math
from dataclasses import dataclass

import numpy as np

from cellfree_gym import Config
from cellfree_gym.arrays import Floats, Floats32

_LONGEST_HORIZON = 10_000
_LEAST_LOG_WEIGHT = -30.0


@dataclass(frozen=True)
class Patience:
    """How slowly the weights follow the service. Steady weights mean steady sets and rates."""

    credit: float = 0.05
    sharpness: float = 1.0
    last_slots: float = 10.0
    tilt: float = 2.0


class Priorities:
    """The gradient x^(−α) of the α-fair utility, at x = a credit + the service so far."""

    def __init__(self, config: Config, fair_rates: Floats, patience: Patience) -> None:
        """`fair_rates` is what each UE would get per slot under random scheduling."""
        self._alpha, self._slots, self._patience = config.alpha, config.episode_slots, patience
        self._typical = typical = float(np.exp(np.log(fair_rates).mean()))
        self._credit_slots = patience.credit * min(config.episode_slots, _LONGEST_HORIZON)
        self._log_rates = np.log(fair_rates / typical)
        if self._alpha <= 1:
            self._totals = self._credit_slots * fair_rates
        else:
            self._totals = (
                self._credit_slots * typical * (fair_rates / typical) ** (1 / self._alpha)
            )
        self._slot = 0

    def record(self, service_rates: Floats32) -> None:
        self._totals += service_rates
        self._slot += 1

    def weights(self) -> Floats:
        """The largest is 1."""
        patience = self._patience
        left = min(max(self._slots - self._slot, 0), _LONGEST_HORIZON) + patience.last_slots
        steepest = patience.sharpness * (self._slot + self._credit_slots) / math.sqrt(left)
        alpha = min(self._alpha, max(steepest, 1.0))
        logs = -alpha * np.log(self._totals)
        if alpha < self._alpha:
            logs -= patience.tilt * (1 - alpha / self._alpha) * self._log_rates
        return np.exp(np.maximum(logs - logs.max(), _LEAST_LOG_WEIGHT))
