"""When the packets in each queue expire, from the arrivals that the observations gave away."""

from typing import NamedTuple

import numpy as np

from cellfree_baselines.controls import LEAST_RATE
from cellfree_gym import Config, ObservationView
from cellfree_gym.base.arrays import Floats, Floats32, Ints

CHECKPOINTS = 6
_RANKS = np.arange(1.0, CHECKPOINTS + 1)[:, None]
_MOST_MARKS = 64


class Queues(NamedTuple):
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
    """An observation shows the age of a queue's oldest packet only. This remembers the others."""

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

    def _note(self, view: ObservationView, kept: Floats) -> Queues:
        totals, slot, size = self._totals, self._slot, self._config.packet_bits
        head = view.head_bits.astype(np.float64) / np.float32(size)
        length = np.rint(view.queue_bits / size - head) + np.minimum(head, 1)
        self.arrived = np.maximum(np.rint(length - kept), 0)
        total = totals[(slot - 1) % len(totals)] + self.arrived
        totals[slot % len(totals)] = total
        later = total - totals[(slot + self._marks) % len(totals)]
        return Queues(length, later.astype(np.float32), self._marks)


def packets_per_rate(config: Config) -> float:
    """The packets in a slot at a service rate of 1 bit/s/Hz."""
    return config.bandwidth_hz * config.slot_seconds / config.packet_bits


def slot_loads(config: Config, view: ObservationView, planned: Floats) -> tuple[Floats, Floats]:
    """The packets that a slot without outage carries: the coming one, and a usual one."""
    sent = planned if "rate" in config.controls else np.maximum(view.allocated_rate, LEAST_RATE)
    scale = config.data_share * packets_per_rate(config)
    return scale * sent.astype(np.float64), scale * np.maximum(planned, sent / 2)
