"""Sums up an episode's slots in constant memory."""

from collections.abc import Callable
from typing import Any

import numpy as np

from cellfree_gym.base.arrays import Bools, Ints
from cellfree_gym.config import Config
from cellfree_gym.interface.metrics import has_ceiling

_BLOCK_ENTRIES = 2**15


class Tally:
    """Slots are copied into a block and reduced together, as a NumPy call costs a microsecond."""

    def __init__(self, config: Config, burn_in_slots: int = 0) -> None:
        self._config, self._burn_in_slots = config, burn_in_slots
        rows = max(1, _BLOCK_ENTRIES // config.num_ues)
        self._active = np.zeros((rows, config.num_ues), dtype=bool)
        self._rates = np.zeros((rows, config.num_ues))
        self._empty = np.zeros((rows, config.num_ues), dtype=bool)
        self._has_queues, self._has_ceiling = config.offered_bps is not None, has_ceiling(config)

    def start(self, covered: Bools, delay_counts: Callable[[], Ints] | None = None) -> None:
        """Begin an episode, whose metrics count these UEs. `delay_counts` is the simulator's."""
        self.slots = 0
        self._covered, self._delay_counts = covered, delay_counts
        self._filled = self._attempts = self._successes = 0
        self._served, self._information = np.zeros((2, len(covered)))
        counters = np.zeros((5, len(covered)), dtype=np.int64)
        self._wait, self._longest_wait, self._queued, self._delivered, self._dropped = counters
        self._early_delays: Ints | int = 0

    def add(self, info: dict[str, Any]) -> None:
        self.slots += 1
        if self._has_queues:
            self._add_packets(info)
        if self.slots <= self._burn_in_slots:
            return
        if self._has_ceiling:
            self._information += info["mutual_information"]
        row = self._filled
        self._active[row] = info["active"]
        self._rates[row] = info["service_rates"]
        self._filled = row + 1
        if self._filled == len(self._rates):
            self._reduce()

    def result(self) -> dict[str, Any]:
        self._reduce()
        slots = self.slots - self._burn_in_slots
        result = {
            "throughputs": self._served / slots,
            "uncovered": np.flatnonzero(~self._covered),
            "outage_share": (self._attempts - self._successes) / max(self._attempts, 1),
            "longest_wait_slots": int(self._longest_wait[self._covered].max(initial=0)),
        }
        if self._has_ceiling:
            result["told_throughputs"] = self._config.data_share * self._information / slots
        if self._has_queues:
            result |= {"delivered": self._delivered, "dropped": self._dropped}
            if self._delay_counts:
                result["delay_counts"] = np.trim_zeros(
                    self._delay_counts() - self._early_delays, "b"
                )
        return result

    def _add_packets(self, info: dict[str, Any]) -> None:
        """A packet counts in the slot that delivers or drops it."""
        delivered, dropped = info["delivered_packets"], info["dropped_packets"]
        self._empty[self._filled] = self._queued == 0
        self._queued += info["arrived_packets"] - delivered - dropped
        if self.slots > self._burn_in_slots:
            self._delivered += delivered
            self._dropped += dropped
        elif self.slots == self._burn_in_slots and self._delay_counts:
            self._early_delays = self._delay_counts()

    def _reduce(self) -> None:
        rows, self._filled = self._filled, 0
        if not rows:
            return
        rates = self._rates[:rows]
        served = rates > 0
        self._attempts += int(np.count_nonzero(self._active[:rows]))
        self._successes += int(np.count_nonzero(served))
        self._served += rates.sum(axis=0)
        # The last row in which each UE did not wait, which lies before the block until one here.
        content = served | self._empty[:rows]
        row = np.arange(rows)[:, None]
        waits = row - np.maximum.accumulate(np.where(content, row, -1 - self._wait), axis=0)
        self._wait = waits[-1]
        np.maximum(self._longest_wait, waits.max(axis=0), out=self._longest_wait)
