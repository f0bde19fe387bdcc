"""What one more bit is worth to each UE, for the share of UEs that reach the target."""

import numpy as np

from cellfree_baselines.ledger import Ledger
from cellfree_gym import Config, ObservationView
from cellfree_gym.base.arrays import Floats

_STEEPNESS, _HASTE = 2.0, 0.7
_LOG_WEIGHTS = -8.0, 2.0
"""The upper limit keeps one lagging UE from clearing the air for itself at all others' cost."""


class AdmissionWeights:
    """0 for a rejected UE. An admitted one's grows with its lag, the faster the nearer the end."""

    def __init__(self, config: Config, view: ObservationView) -> None:
        self._ledger, self._target = Ledger(config, view), config.target_throughput

    def record(self, view: ObservationView) -> None:
        self._ledger.record(view)

    def forget(self, share: float) -> None:
        """A debt stays until it is paid."""

    def values(self, view: ObservationView, rates: Floats) -> Floats:
        """Weight × rate. The median admitted UE has the weight 1."""
        ledger, values = self._ledger, np.zeros(len(rates))
        if (admitted := ledger.admitted(view)).any():
            owed = ledger.owed[admitted]
            lag_slots = (owed - np.sort(owed)[len(owed) // 2]) / self._target
            logs = _STEEPNESS * lag_slots / (ledger.slots_left + 2) ** _HASTE
            values[admitted] = np.exp(logs.clip(*_LOG_WEIGHTS)) * rates[admitted]
        return values
