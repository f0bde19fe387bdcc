"""Queues of packets with deadlines and Poisson arrivals: in NumPy, and then compiled."""

import math
from typing import Annotated, Any

import numpy as np
from numpy.typing import NDArray
from scipy import special

from cellfree_gym.base.arrays import Bools, Floats, Indices, Ints
from cellfree_gym.config import Config
from cellfree_gym.kernel.compiler import (
    Record,
    inline,
    short_loops,
    stage,
)
from cellfree_gym.kernel.draws import (
    GAMMA,
    random_word,
    random_words,
    unit_uniform,
    unit_uniforms,
)
from cellfree_gym.kernel.state import Service

BURST_LOADS = (0.1, 3.7)
"""What quiet and busy UEs offer, as multiples of `offered_bps`."""


def mean_arrivals(config: Config) -> float:
    """The packets that one UE gets in a slot, on average."""
    return (config.offered_bps or 0) * config.slot_seconds / config.packet_bits


def arrival_means(config: Config) -> Floats:
    """A UE's mean arrivals at each load: the only one, or that of quiet and of busy UEs."""
    loads = BURST_LOADS if config.burst_slots else (1.0,)
    return np.array([mean_arrivals(config) * load for load in loads])


def most_arrivals(config: Config) -> int:
    """A bound for one UE and slot. It is the same at all usual loads, to suit a curriculum."""
    return int(2 * max(arrival_means(config).max(), 30) + 40)


def arrival_table(config: Config) -> tuple[Ints, Floats]:
    """For each load, the fewest arrivals, and Poisson's distribution function from there on.

    What lies beyond its ends is rarer than 10⁻¹⁷.
    """
    means = arrival_means(config)
    reach = 9 * np.sqrt(means)
    fewest = np.floor(means - reach).clip(min=0).astype(np.int64)
    counts = fewest[:, None] + np.arange((np.ceil(means + reach) + 12 - fewest).max())
    return fewest, np.asarray(special.pdtr(counts, means[:, None]), dtype=np.float64)


class NumpyQueues:
    """The bits that wait, as (UE, age): a column for each slot's packets, the oldest first."""

    def __init__(self, config: Config, key: int, has_traffic: Bools) -> None:
        self._config, self._key, self._has_traffic = config, key, has_traffic
        self._fewest, self._distribution = arrival_table(config)
        self._bits = np.zeros((config.num_ues, config.deadline_slots))
        self._delay_counts = np.zeros(config.deadline_slots + 1, dtype=np.int64)

    def step(self, slot: int, service_rates: Floats, load: Indices) -> dict[str, NDArray[Any]]:
        """Serve, drop and then take arrivals. Returns what the compiled stage would write."""
        config, before = self._config, self._bits
        bits_per_rate = config.bandwidth_hz * config.slot_seconds
        capacity = service_rates * bits_per_rate
        left = np.clip(before.cumsum(axis=1) - capacity[:, None], 0, before)
        delivered = self._packets(before) - self._packets(left)
        self._delay_counts = self._delay_counts + np.append(0, delivered.sum(axis=0)[::-1])
        arrived = self._arrivals(slot, load)
        self._bits = np.column_stack([left[:, 1:], arrived * config.packet_bits])

        backlogged, oldest = self._bits.any(axis=1), (self._bits > 0).argmax(axis=1)
        first = self._bits[np.arange(config.num_ues), oldest]
        return {
            "service_rates": np.minimum(service_rates, before.sum(axis=1) / bits_per_rate),
            "arrived_packets": arrived,
            "delivered_packets": delivered.sum(axis=1),
            "dropped_packets": self._packets(left[:, 0]),
            "delay_counts": self._delay_counts,
            "backlogged": backlogged,
            "queued_packets": self._packets(self._bits).sum(axis=1),
            "head_bits": backlogged * (first - (self._packets(first) - 1) * config.packet_bits),
            "head_age_slots": backlogged * (config.deadline_slots - 1 - oldest),
        }

    def _packets(self, bits: Floats) -> Ints:
        return np.ceil(bits / self._config.packet_bits).astype(np.int64)

    def _arrivals(self, slot: int, load: Indices) -> Ints:
        ues = self._config.num_ues
        uniform = unit_uniforms(random_words(self._key, slot * ues + np.arange(ues)))
        counts = self._fewest[load] + (self._distribution[load] <= uniform[:, None]).sum(axis=1)
        return np.where(self._has_traffic, counts, 0)


class PacketQueues(Record):
    """The same queues for compiled code, and what either back end reports of them.

    A queue is a ring with one cell for each slot of the deadline, which counts the packets of
    that slot. So its size does not grow with the load, and the cell that expires takes new ones.
    """

    # The config
    key: np.uint64
    packet_bits: float
    bits_per_rate: float
    mean_arrivals: float
    fewest_arrivals: Annotated[Ints, "load"]
    arrival_distribution: Annotated[Floats, "load", "arrivals"]
    column: int

    # The info
    arrived_packets: Annotated[Ints, "ue"]
    delivered_packets: Annotated[Ints, "ue"]
    dropped_packets: Annotated[Ints, "ue"]

    load: Annotated[Indices, "ue"]
    ring: Annotated[Ints, "ue", "deadline"]
    queued_packets: Annotated[Ints, "ue"]
    head_bits: Annotated[Floats, "ue"]
    head_age_slots: Annotated[Ints, "ue"]
    delay_counts: Annotated[Ints, "delay"]

    def __init__(self, config: Config, key: int) -> None:
        (fewest, distribution), deadline = arrival_table(config), config.deadline_slots
        super().__init__(
            ue=config.num_ues,
            deadline=deadline,
            delay=deadline + 1,
            load=len(fewest),
            arrivals=distribution.shape[1],
        )
        self.key, self.packet_bits = np.uint64(key), config.packet_bits
        self.bits_per_rate = config.bandwidth_hz * config.slot_seconds
        self.mean_arrivals = mean_arrivals(config)
        self.fewest_arrivals, self.arrival_distribution = fewest, distribution


@stage
def run_queues(queues: PacketQueues, service: Service) -> None:
    """Serve, drop and then take arrivals. `service_rates` shrinks to the bits really carried."""
    short_loops()
    deadline, ues = queues.ring.shape[1], len(queues.ring)
    now = service.slots[0] % deadline
    counter = queues.key + np.uint64(service.slots[0] * ues) * GAMMA
    for ue in range(ues):
        queues.delivered_packets[ue] = queues.dropped_packets[ue] = 0
        if queues.queued_packets[ue]:
            queues.head_age_slots[ue] += 1
            if service.service_rates[ue] > 0:
                _carry(queues, service, ue, now)
            if queues.head_age_slots[ue] == deadline:
                queues.dropped_packets[ue] = queues.ring[ue, now]
                _remove(queues, ue, now, queues.ring[ue, now])
        arrived = _arrivals(queues, queues.load[ue], random_word(counter + np.uint64(ue) * GAMMA))
        arrived *= service.counted[ue]
        if arrived:
            if queues.queued_packets[ue] == 0:
                queues.head_bits[ue] = queues.packet_bits
            queues.ring[ue, now] = arrived
            queues.queued_packets[ue] += arrived
        queues.arrived_packets[ue] = arrived
        service.backlogged[ue] = queues.queued_packets[ue] > 0


@inline
def _carry(queues: PacketQueues, service: Service, ue: int, now: int) -> None:
    short_loops()
    size = queues.packet_bits
    capacity = spare = service.service_rates[ue] * queues.bits_per_rate
    while queues.queued_packets[ue] and spare >= queues.head_bits[ue]:
        spare -= queues.head_bits[ue]
        waiting = queues.ring[ue, _head_cell(queues, ue, now)]
        more = min(waiting - 1, math.floor(spare / size))
        spare -= more * size
        queues.delivered_packets[ue] += 1 + more
        queues.delay_counts[queues.head_age_slots[ue]] += 1 + more
        _remove(queues, ue, now, 1 + more)
    if queues.queued_packets[ue]:
        queues.head_bits[ue] -= spare
    else:
        service.service_rates[ue] = (capacity - spare) / queues.bits_per_rate


@inline
def _head_cell(queues: PacketQueues, ue: int, now: int) -> int:
    cell: int = now - queues.head_age_slots[ue]
    return cell if cell >= 0 else cell + len(queues.delay_counts) - 1


@stage
def _remove(queues: PacketQueues, ue: int, now: int, packets: int) -> None:
    """Take some of the oldest cell's packets, and find the next oldest."""
    short_loops()
    queues.ring[ue, _head_cell(queues, ue, now)] -= packets
    queues.queued_packets[ue] -= packets
    if queues.queued_packets[ue] == 0:
        queues.head_bits[ue] = queues.head_age_slots[ue] = 0
        return
    queues.head_bits[ue] = queues.packet_bits
    while queues.ring[ue, _head_cell(queues, ue, now)] == 0:
        queues.head_age_slots[ue] -= 1


@inline
def _arrivals(queues: PacketQueues, load: int, word: np.uint64) -> int:
    """Draw a Poisson count by bisection in its distribution function. None is the usual case."""
    short_loops()
    table, uniform = queues.arrival_distribution[load], unit_uniform(word)
    low, high = 0, len(table) * (uniform >= table[0])
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if table[middle] <= uniform else (low, middle)
    return int(queues.fewest_arrivals[load]) + low
