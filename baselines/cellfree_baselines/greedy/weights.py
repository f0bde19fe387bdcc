"""The marginal utility of service to each UE, for the objectives that count throughput."""

import math
from typing import Protocol

import numpy as np

from cellfree_baselines.admission import Ledger
from cellfree_baselines.greedy.rates import active_share, first_rates
from cellfree_gym import Config, ObservationView
from cellfree_gym.base.arrays import Bools, Floats
from cellfree_gym.interface.objectives import LONGEST_HORIZON, capped_alpha
from cellfree_gym.kernel.compiler import entry


class UtilityWeights(Protocol):
    """Values a slot for each UE. Arrays hold all UEs, covered or not."""

    def values(self, view: ObservationView, rates: Floats) -> Floats:
        """The marginal utility of a slot without outage at these rates, in any one unit.

        No value is negative, and a UE whose value is 0 does not transmit.
        """

    def record(self, view: ObservationView) -> None:
        """Note the last slot's outcome. Called before `values`, in each slot but the first."""

    def forget(self, share: float) -> None:
        """Drop a share of the past. Called after `record`, once the episode has run for long."""


_CREDIT_SHARE = 0.1
"""Of the episode. The credit steadies the first slots' weights, and so the sets and the rates."""
_STEEPNESS, _HASTE = 2.0, 0.7
_TILT = 2.0
_LEAST_LOG_WEIGHT = -30.0
_LARGEST_FORGETFUL_ALPHA = 4.0
"""A larger α needs the exact totals to even them out."""


class FairWeights:
    """The gradient x^(−α) of the α-fair utility, at x = a credit + the service so far.

    Where α is capped, UEs with low rates get a fixed head start in its place.
    """

    def __init__(self, config: Config, view: ObservationView) -> None:
        self._alpha, self._episode_slots = config.alpha, config.episode_slots
        # What each UE would get per slot under random scheduling.
        share = np.float32(config.data_share) * np.float32(active_share(config, view))
        logs = np.log(share * first_rates(view.expected_rate, view))
        typical = logs[view.covered].mean()
        self._strength = logs - typical
        self._credit_slots = _CREDIT_SHARE * min(config.episode_slots, LONGEST_HORIZON)
        fair_rates = np.exp(typical + self._strength / max(self._alpha, 1))
        self._totals = self._credit_slots * fair_rates
        self._slot = 0

    def record(self, view: ObservationView) -> None:
        self._totals += view.service_rate
        self._slot += 1

    def forget(self, share: float) -> None:
        """Drop a share of the past, or the weights would freeze and UEs wait ever longer."""
        if self._alpha <= _LARGEST_FORGETFUL_ALPHA:
            self._totals *= 1 - share

    def values(self, view: ObservationView, rates: Floats) -> Floats:
        """Weight × rate. The largest weight of a covered UE is 1."""
        counted = _STEEPNESS * (self._slot + self._credit_slots)
        alpha, rest = capped_alpha(self._alpha, counted, self._episode_slots - self._slot)
        logs = -alpha * np.log(self._totals)
        if rest:
            logs -= _TILT * rest * self._strength
        _exponentiate.compiled(logs, view.covered)
        values: Floats = logs * rates
        return values


@entry("void(f8[::1], b1[::1])")
def _exponentiate(logs: Floats, covered: Bools) -> None:
    """In place, and scaled so that the largest of a covered UE is 1. The others get the least."""
    largest = -math.inf
    for ue in range(len(logs)):
        if covered[ue] and logs[ue] > largest:
            largest = logs[ue]
    for ue in range(len(logs)):
        log = logs[ue] - largest if covered[ue] else _LEAST_LOG_WEIGHT
        logs[ue] = math.exp(max(log, _LEAST_LOG_WEIGHT))


_LOG_WEIGHTS = -8.0, 2.0
"""The upper limit keeps one lagging UE from clearing the air for itself at all others' cost."""


class AdmissionWeights:
    """For the share of UEs that reach the target.

    A rejected UE's weight is 0. An admitted one's grows with its lag, the faster near the end.
    """

    def __init__(self, config: Config, view: ObservationView) -> None:
        self._ledger, self._target = Ledger(config, view), config.target_throughput

    def record(self, view: ObservationView) -> None:
        self._ledger.record(view)

    def forget(self, share: float) -> None:
        """A debt stays until it is paid."""

    def values(self, view: ObservationView, rates: Floats) -> Floats:
        """Weight × rate. The median admitted UE has the weight 1."""
        ledger, values = self._ledger, np.zeros(len(rates))
        if (admitted := ledger.admitted(view)).any():
            owed = ledger.owed[admitted]
            lag_slots = (owed - np.sort(owed)[len(owed) // 2]) / self._target
            logs = _STEEPNESS * lag_slots / (ledger.slots_left + 2) ** _HASTE
            values[admitted] = np.exp(logs.clip(*_LOG_WEIGHTS)) * rates[admitted]
        return values
