"""The rates that sets are planned for."""

import numpy as np

from cellfree_gym.internal import Bools, Floats, Floats32

_FIRST_INERTIA_SAMPLES, _LAST_INERTIA_SAMPLES = 40.0, 400.0
_PATIENCE_TURNS = 10
_DECAY = 0.97


class UsualRates:
    """Each UE's mean allocated rate over its last turns.

    A rate wanders with the luck of its samples, and sets that chase it do worse. A rate that is
    too high falls only if its UE transmits, so the mean sinks while a hopeless UE is left out.
    """

    def __init__(self, rates: Floats, active_share: float) -> None:
        self.means = rates.copy()
        self._inertia = _FIRST_INERTIA_SAMPLES
        self._patience_slots = _PATIENCE_TURNS / active_share
        self._idle_slots = np.zeros(len(rates))

    def record(self, rates: Floats, active: Bools, chances: Floats32) -> None:
        """`chances` are those at the means, in the last slot's set."""
        self.means += active * (rates - self.means) / self._inertia
        self._idle_slots += 1
        self._idle_slots[active] = 0
        self.means[(self._idle_slots > self._patience_slots) & (chances < 0.5)] *= _DECAY

    def settle(self, share: float) -> None:
        """Average over more turns, now that the rates have left those of the start-up phase."""
        self._inertia = min(self._inertia + share * _FIRST_INERTIA_SAMPLES, _LAST_INERTIA_SAMPLES)
