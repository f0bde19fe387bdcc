"""The marginal utility of a slot to a UE whose packets expire."""

from typing import NamedTuple

import numpy as np

from cellfree_baselines.controls import LEAST_RATE
from cellfree_baselines.greedy.weights import UtilityWeights
from cellfree_gym import Config, ObservationView
from cellfree_gym.base.arrays import Floats, Floats32, Ints

CHECKPOINTS = 6
_RANKS = np.arange(1.0, CHECKPOINTS + 1)[:, None]
_MOST_MARKS = 64


class QueueState(NamedTuple):
    """Some queues before a slot, in packets. Service takes the oldest, so it only cuts `length`."""

    length: Floats
    """(queue,). The oldest packet counts by the share that is left of it."""
    later: Floats32
    """(mark, queue): the arrivals, served or not, that have more slots left than each mark."""
    marks: Ints
    """Rising numbers of slots, from 1 to the deadline."""

    def checkpoints(self, count: int = CHECKPOINTS) -> tuple[Floats, Ints]:
        """(count, queue) each: the work up to the end of a packet, and the slots left for it.

        The first is the oldest packet. A short queue repeats its last, and a long one skips some.
        """
        packets, ranks = np.ceil(self.length), _RANKS[:count]
        spread = np.ceil(packets * ((ranks - 1) / (CHECKPOINTS - 1)) ** 2)
        behind = np.maximum(packets - np.maximum(ranks, spread), 0)
        passed = self.later > behind[:, None].astype(np.float32)
        return self.length - behind, self.marks[passed.sum(axis=1, dtype=np.uint8)]


class Deadlines:
    """Remembers when all queued packets expire. An observation shows the oldest one's age only."""

    def __init__(self, config: Config, view: ObservationView) -> None:
        self._config, deadline = config, config.deadline_slots
        marks = np.arange(1, deadline + 1)
        if deadline > _MOST_MARKS:
            marks = np.unique(np.geomspace(1, deadline, _MOST_MARKS).round().astype(np.int64))
        self._marks = marks
        self._totals = np.zeros((deadline, config.num_ues))
        """A ring: each UE's arrivals so far, as of each of the last slots."""
        self._slot = 0
        self.queues = self._note(view, np.zeros(config.num_ues))

    def record(self, view: ObservationView) -> None:
        """What the queues hold, beyond what service and expiry left in them, has arrived."""
        served = view.service_rate * packets_per_rate(self._config)
        self._slot += 1
        self.queues = self._note(view, (self.queues.length - served).clip(0, self.queues.later[0]))

    def _note(self, view: ObservationView, kept: Floats) -> QueueState:
        totals, slot, size = self._totals, self._slot, self._config.packet_bits
        head = view.head_bits.astype(np.float64) / np.float32(size)
        length = np.rint(view.queue_bits / size - head) + np.minimum(head, 1)
        self.arrived = np.maximum(np.rint(length - kept), 0)
        total = totals[(slot - 1) % len(totals)] + self.arrived
        totals[slot % len(totals)] = total
        later = total - totals[(slot + self._marks) % len(totals)]
        return QueueState(length, later.astype(np.float32), self._marks)


def packets_per_rate(config: Config) -> float:
    """The packets in a slot at a service rate of 1 bit/s/Hz."""
    return config.bandwidth_hz * config.slot_seconds / config.packet_bits


def slot_loads(config: Config, view: ObservationView, planned: Floats) -> tuple[Floats, Floats]:
    """The packets that a slot without outage carries: the coming one, and a usual one."""
    sent = planned if "rate" in config.controls else np.maximum(view.allocated_rate, LEAST_RATE)
    scale = config.data_share * packets_per_rate(config)
    return scale * sent.astype(np.float64), scale * np.maximum(planned, sent / 2)


# Chosen for the fewest drops on tuning seeds, over several loads and both large and small packets.
_FULL_DUTY = 0.67
_FLOW_POWER, _FINISH_POWER = 0.45, 1.5
_HOPEFUL_DUTY, _LONG_SHOT = 0.6, 0.1

_SPARE_SLOT = 0.02


class QueueWeights:
    """For the share of packets on time. A *duty* is the slots needed over the slots left.

    A slot counts by the packets that it carries, the more the higher the duty of any packet in the
    queue. It also counts by its part in finishing the oldest packet, whose bits so far are lost if
    it expires. A packet that cannot make it is given up, and blocks its queue until it expires.
    """

    def __init__(self, config: Config, view: ObservationView) -> None:
        self._config, self._deadlines = config, Deadlines(config, view)

    def record(self, view: ObservationView) -> None:
        self._deadlines.record(view)

    def forget(self, share: float) -> None:
        """The queues are all the past that counts."""

    def values(self, view: ObservationView, rates: Floats) -> Floats:
        """The values, roughly in packets."""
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
    """Give empty queues 0. A rate changes only if its UE transmits, so useless ones get a turn.

    A UE without a rate goes first. One that is too slow for any packet gets the spare slots.
    """
    too_slow = load * config.deadline_slots < 1
    if too_slow.any():
        spare = np.maximum(values, _SPARE_SLOT * load.mean())
        values = np.where(too_slow, np.where(view.allocated_rate > 0, spare, 1.0), values)
    return values * (view.head_bits > 0)


class WhileWaiting:
    """Another objective's weights, for the share of a slot that each queue can fill."""

    def __init__(self, weights: UtilityWeights, config: Config) -> None:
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
