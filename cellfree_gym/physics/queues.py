"""Packets with deadlines. Tests hold the compiled queues to these."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import special

from cellfree_gym.base.arrays import Bools, Floats, Ints
from cellfree_gym.config import Config, mean_arrivals
from cellfree_gym.physics.streams import random_words


def arrival_table(config: Config) -> tuple[int, Floats]:
    """The fewest arrivals in a slot, and Poisson's distribution function from that number on.

    What lies beyond its ends is rarer than 10⁻¹⁷.
    """
    mean = mean_arrivals(config)
    reach = 9 * math.sqrt(mean)
    counts = np.arange(max(0, math.floor(mean - reach)), math.ceil(mean + reach) + 12)
    return int(counts[0]), np.asarray(special.pdtr(counts, mean), dtype=np.float64)


class Queues:
    """The bits that wait, as (UE, age): a column for each slot's packets, the oldest first."""

    def __init__(self, config: Config, key: int, has_traffic: Bools) -> None:
        self._config, self._key, self._has_traffic = config, key, has_traffic
        self._fewest, self._distribution = arrival_table(config)
        self._bits = np.zeros((config.num_ues, config.deadline_slots))
        self._delay_counts = np.zeros(config.deadline_slots + 1, dtype=np.int64)

    def step(self, slot: int, service_rates: Floats) -> dict[str, NDArray[Any]]:
        """Serve, drop and then take arrivals. Returns what the kernel's `Service` would hold."""
        config, before = self._config, self._bits
        bits_per_rate = config.bandwidth_hz * config.slot_seconds
        capacity = service_rates * bits_per_rate
        left = np.clip(before.cumsum(axis=1) - capacity[:, None], 0, before)
        delivered = self._packets(before) - self._packets(left)
        self._delay_counts = self._delay_counts + np.append(0, delivered.sum(axis=0)[::-1])
        arrived = self._arrivals(slot)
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

    def _arrivals(self, slot: int) -> Ints:
        ues = self._config.num_ues
        uniform = (random_words(self._key, slot * ues + np.arange(ues)) >> 11) * 2.0**-53
        counts = self._fewest + np.searchsorted(self._distribution, uniform, side="right")
        return np.where(self._has_traffic, counts, 0)
