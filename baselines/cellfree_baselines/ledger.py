"""Which UEs can still reach the target throughput, judged by the service that they get."""

import math

import numpy as np

from cellfree_gym import Config, ObservationView
from cellfree_gym.base.arrays import Bools, Floats

# Chosen on tuning seeds.
_MEMORY = 100
"""Rates are averaged over about so many turns, and the capacity over so many slots."""
_RESERVE = 1.0
"""Times the root of the slots left: those that are kept for bad luck."""
_HOPE = 1.0
"""At first, a UE's rate may yet grow by this share as others are rejected."""

_ROUNDING = 1 + 1e-6
"""The observation shows the service in 32 bits."""
_LEAST_RATE = 1e-9


class Ledger:
    """Keeps what each UE is still `owed` of the target, and admits the cheapest debts that fit.

    A debt *costs* the turns that would pay it, at the UE's mean service in a turn. The *capacity*
    is the cost that a slot has lately paid off. Both are measured, so they follow the interference
    and the scheduler. After `episode_slots`, all begins anew.
    """

    def __init__(self, config: Config, view: ObservationView) -> None:
        self._slots = self.slots_left = config.episode_slots
        self._debts: Floats = np.where(
            view.covered, _ROUNDING * config.target_throughput * self._slots, 0
        )
        self.owed: Floats = self._debts.copy()
        self._rates = config.data_share * view.expected_rate.astype(np.float64)
        self._capacity = float(min(config.max_active, config.num_ues))

    def record(self, view: ObservationView) -> None:
        """Note the last slot's service."""
        service, rates = view.service_rate, self._rates
        self.owed -= service
        self.slots_left -= 1
        if self.slots_left == 0:
            self.owed, self.slots_left = self._debts.copy(), self._slots
        rates += view.active * (service - rates) / _MEMORY
        paid = np.sum(service / np.maximum(rates, _LEAST_RATE))
        self._capacity += (paid - self._capacity) / _MEMORY

    def admitted(self, view: ObservationView) -> Bools:
        """At least one UE that is owed something, or else all covered UEs."""
        waiting = np.flatnonzero(view.covered & (self.owed > 0))
        if len(waiting) == 0:
            return view.covered
        costs = self.owed[waiting] / np.maximum(self._rates[waiting], _LEAST_RATE)
        order = np.argsort(costs)
        costs, left = costs[order], self.slots_left
        together = self._capacity * left / (1 + _RESERVE / math.sqrt(left))
        alone = left * (1 + _HOPE * left / self._slots)
        count = np.count_nonzero((np.cumsum(costs) <= together) & (costs <= alone))
        admitted = np.zeros(len(self.owed), np.bool_)
        admitted[waiting[order[: max(count, 1)]]] = True
        return admitted
