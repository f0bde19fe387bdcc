"""Admission control: hard fairness among the UEs that can still reach the target throughput."""

import math

import numpy as np

from cellfree_baselines.controls import LEAST_RATE
from cellfree_baselines.ranking import RankingScheduler
from cellfree_gym import Config, ObservationView
from cellfree_gym.base.arrays import Bools, Floats, Ints

# Chosen on tuning seeds.
_MEMORY = 100
"""Rates are averaged over about so many turns, and the capacity over so many slots."""
_RESERVE = 1.0
"""Times the root of the slots left: those that are kept for bad luck."""
_HOPE = 1.0
"""At first, a UE's rate may yet grow by this share as others are rejected."""

_ROUNDING = 1 + 1e-6
"""The observation shows the service in 32 bits."""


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
        paid = np.sum(service / np.maximum(rates, LEAST_RATE))
        self._capacity += (paid - self._capacity) / _MEMORY

    def admitted(self, view: ObservationView) -> Bools:
        """At least one UE that is owed something, or else all covered UEs."""
        waiting = np.flatnonzero(view.covered & (self.owed > 0))
        if len(waiting) == 0:
            return view.covered
        costs = self.owed[waiting] / np.maximum(self._rates[waiting], LEAST_RATE)
        order = np.argsort(costs)
        costs, left = costs[order], self.slots_left
        together = self._capacity * left / (1 + _RESERVE / math.sqrt(left))
        alone = left * (1 + _HOPE * left / self._slots)
        count = np.count_nonzero((np.cumsum(costs) <= together) & (costs <= alone))
        admitted = np.zeros(len(self.owed), np.bool_)
        admitted[waiting[order[: max(count, 1)]]] = True
        return admitted


class Admission(RankingScheduler):
    """Brings as many UEs as it can to `target_throughput` by the episode's end.

    In each slot it rejects the UEs that cost most, until the others' debts fit into the slots that
    are left. Of these it serves the ones that are owed most, which is hard fairness among them.
    """

    @classmethod
    def suits(cls, config: Config) -> bool:
        """Whether `compare` lists it without being asked."""
        return config.objective == "admission"

    def _rank(self, view: ObservationView, config: Config) -> Ints:
        if self._slot == 0:
            self._ledger = Ledger(config, view)
        else:
            self._ledger.record(view)
        admitted = self._rng.permutation(np.flatnonzero(self._ledger.admitted(view)))
        return admitted[np.argsort(-self._ledger.owed[admitted], kind="stable")]
