"""What one more bit is worth to the objective. Arrays are (network, UE)."""

from typing import Protocol

import numpy as np

from cellfree_gym.base.arrays import Floats32
from cellfree_gym.config import Config
from cellfree_gym.envs.per_ue.kernel.experience import LEAST_RATE
from cellfree_gym.interface.view import ObservationView

# Chosen on tuning seeds.
_HOPELESS_SHARE, _HOPELESS_POWER = 0.7, 4
_ADMITTED_LOAD, _DEFICIT_SLOTS, _LOG_REJECTED = 0.95, 50, -10.0


class Weights(Protocol):
    def update(self, view: ObservationView, slot: int, usual_service: Floats32) -> Floats32:
        """Count the last slot, and return the weights' logarithms. A common factor is free.

        `usual_service` is what a slot without outage brings each UE, in bit/s/Hz.
        """


def weights_for(config: Config, view: ObservationView) -> Weights | None:
    """None for an α-fair objective, whose weights are compiled."""
    if config.objective == "on_time":
        return DeadlineWeights(config)
    if config.objective == "admission":
        return AdmissionWeights(config, view)
    return None


class DeadlineWeights:
    """It grows as the oldest packet's time runs out, and falls once that packet is hopeless."""

    def __init__(self, config: Config) -> None:
        self._config = config

    def update(self, view: ObservationView, slot: int, usual_service: Floats32) -> Floats32:
        config = self._config
        bits = usual_service * (config.bandwidth_hz * config.slot_seconds)
        head = np.maximum(view.head_bits, bits)
        share = np.ceil(head / bits) / (config.deadline_slots - view.head_age_slots)
        weights = np.sqrt(share / head) / (1 + (share / _HOPELESS_SHARE) ** _HOPELESS_POWER)
        logs: Floats32 = np.log(weights, dtype=np.float32)
        return logs


class AdmissionWeights:
    """Admits the UEs that need the fewest slots to reach the target, while the places last.

    Their weights grow with their deficits.
    """

    def __init__(self, config: Config, view: ObservationView) -> None:
        self._config = config
        self._owed = np.full(view.covered.shape, config.target_throughput * config.episode_slots)

    def update(self, view: ObservationView, slot: int, usual_service: Floats32) -> Floats32:
        config = self._config
        self._owed = self._owed - view.service_rate
        left = max(config.episode_slots - slot, 1)
        expected = config.data_share * np.maximum(view.expected_rate, LEAST_RATE)
        shares = np.maximum(self._owed, 0) / (left * expected)
        ranked = np.sort(shares)
        reach = 1 + left / config.episode_slots  # Rates rise in good sets, given time.
        fits = (ranked.cumsum(axis=1) <= _ADMITTED_LOAD * config.max_active) & (ranked <= reach)
        admitted = (shares <= (ranked * fits).max(axis=1, keepdims=True)) & (self._owed > 0)
        deficits = (self._owed / config.target_throughput - left) / _DEFICIT_SLOTS
        logs = np.where(admitted, deficits.clip(_LOG_REJECTED / 2, -_LOG_REJECTED), _LOG_REJECTED)
        return (logs - np.log(usual_service)).astype(np.float32)
