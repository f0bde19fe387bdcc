"""Sums up an episode's slots in constant memory."""

from typing import Any

import numpy as np

from cellfree_gym.base.arrays import Bools
from cellfree_gym.config import Config

_BLOCK_ENTRIES = 2**15


class Tally:
    """Slots are copied into a block and reduced together, as a NumPy call costs a microsecond."""

    def __init__(self, config: Config, burn_in_slots: int = 0) -> None:
        self._config, self._burn_in_slots = config, burn_in_slots
        rows = max(1, _BLOCK_ENTRIES // config.num_ues)
        self._active = np.zeros((rows, config.num_ues), dtype=bool)
        self._rates = np.zeros((rows, config.num_ues))

    def start(self, covered: Bools) -> None:
        """Begin an episode, whose metrics count these UEs."""
        self.slots = 0
        self._covered = covered
        self._filled = self._attempts = self._successes = 0
        self._served = np.zeros(len(covered))
        self._wait = np.zeros(len(covered), dtype=np.int64)
        self._longest_wait = np.zeros(len(covered), dtype=np.int64)

    def add(self, info: dict[str, Any]) -> None:
        self.slots += 1
        if self.slots <= self._burn_in_slots:
            return
        row = self._filled
        self._active[row] = info["active"]
        self._rates[row] = info["service_rates"]
        self._filled = row + 1
        if self._filled == len(self._rates):
            self._reduce()

    def result(self) -> dict[str, Any]:
        self._reduce()
        return {
            "throughputs": self._served / (self.slots - self._burn_in_slots),
            "uncovered": np.flatnonzero(~self._covered),
            "outage_share": (self._attempts - self._successes) / max(self._attempts, 1),
            "longest_wait_slots": int(self._longest_wait[self._covered].max(initial=0)),
        }

    def _reduce(self) -> None:
        rows, self._filled = self._filled, 0
        if not rows:
            return
        rates = self._rates[:rows]
        served = rates > 0
        self._attempts += int(np.count_nonzero(self._active[:rows]))
        self._successes += int(np.count_nonzero(served))
        self._served += rates.sum(axis=0)
        # The row of each UE's last service, which lies before the block until it has one here.
        row = np.arange(rows)[:, None]
        waits = row - np.maximum.accumulate(np.where(served, row, -1 - self._wait), axis=0)
        self._wait = waits[-1]
        np.maximum(self._longest_wait, waits.max(axis=0), out=self._longest_wait)
