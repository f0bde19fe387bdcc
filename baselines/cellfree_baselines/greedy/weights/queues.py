"""What a slot is worth to a UE whose packets expire."""

import numpy as np

from cellfree_baselines.greedy.weights.base import Weights
from cellfree_baselines.greedy.weights.deadlines import Deadlines, packets_per_rate, slot_loads
from cellfree_gym import Config, ObservationView
from cellfree_gym.base.arrays import Floats

# Chosen for the fewest drops on tuning seeds, over several loads and both large and small packets.
_FULL_DUTY = 0.67
_FLOW_POWER, _FINISH_POWER = 0.45, 1.5
_HOPEFUL_DUTY, _LONG_SHOT = 0.6, 0.1

_SPARE_SLOT = 0.02


class QueueWeights:
    """For the share of packets on time. A *duty* is the slots needed over the slots left.

    A slot is worth the packets that it carries, the more the higher the duty of any packet in the
    queue. It is also worth its part in finishing the oldest packet, whose bits so far are lost if
    it expires. A packet that cannot make it is given up, and blocks its queue until it expires.
    """

    def __init__(self, config: Config, view: ObservationView) -> None:
        self._config, self._deadlines = config, Deadlines(config, view)

    def record(self, view: ObservationView) -> None:
        self._deadlines.record(view)

    def forget(self, share: float) -> None:
        """The queues are all the past that counts."""

    def values(self, view: ObservationView, rates: Floats) -> Floats:
        """Roughly in packets."""
        queues = self._deadlines.queues
        _, load = slot_loads(self._config, view, rates)
        work, left = queues.checkpoints()
        needed = np.ceil(work[0] / load).clip(1)
        flow = np.minimum(queues.length, load) * _pressure(work / load / left).max(0) ** _FLOW_POWER
        finish = _pressure(needed / left[0]) ** _FINISH_POWER / needed
        hope = np.where(needed - 1 <= _HOPEFUL_DUTY * (left[0] - 1), 1, _LONG_SHOT)
        values = (flow + finish) * hope * (needed <= left[0])
        return with_probes(values, load, self._config, view)


def _pressure(duty: Floats) -> Floats:
    return np.minimum(duty / _FULL_DUTY, 1)


def with_probes(values: Floats, load: Floats, config: Config, view: ObservationView) -> Floats:
    """Empty queues get 0. A rate changes only if its UE transmits, so useless ones get a chance.

    A UE without a rate goes first. One that is too slow for any packet gets the spare slots.
    """
    too_slow = load * config.deadline_slots < 1
    if too_slow.any():
        spare = np.maximum(values, _SPARE_SLOT * load.mean())
        values = np.where(too_slow, np.where(view.allocated_rate > 0, spare, 1.0), values)
    return values * (view.head_bits > 0)


class WhileWaiting:
    """Another objective's weights, for the share of a slot that each queue can fill."""

    def __init__(self, weights: Weights, config: Config) -> None:
        self._weights = weights
        self._bits_per_rate = config.data_share * packets_per_rate(config) * config.packet_bits

    def record(self, view: ObservationView) -> None:
        self._weights.record(view)

    def forget(self, share: float) -> None:
        self._weights.forget(share)

    def values(self, view: ObservationView, rates: Floats) -> Floats:
        filled = np.minimum(view.queue_bits / (rates * self._bits_per_rate), 1)
        values: Floats = self._weights.values(view, rates) * filled
        return values
