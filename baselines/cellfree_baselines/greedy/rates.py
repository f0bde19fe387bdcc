"""The rates that sets are planned for, and those that the UEs send at."""

import numpy as np

from cellfree_baselines.controls import LEAST_RATE, bounded
from cellfree_gym import Config, ObservationView
from cellfree_gym.base.arrays import Bools, Floats, Floats32
from cellfree_gym.kernel.compiler import entry

_FIRST_INERTIA_SAMPLES, _LAST_INERTIA_SAMPLES = 40.0, 400.0
_PATIENCE_TURNS = 10
_DECAY = 0.97


class UsualRates:
    """UEs send at their allocated rates. Sets are planned for the means over their last turns.

    A rate wanders with the luck of its samples, and sets that chase it do worse. A rate that is
    too high falls only if its UE transmits, so the mean sinks while a hopeless UE is left out.
    """

    def __init__(self, config: Config, view: ObservationView, steadiness: float = 1.0) -> None:
        """The means move `steadiness` times as slowly."""
        self._means = first_rates(view.allocated_rate, view)
        self._inertia = steadiness * _FIRST_INERTIA_SAMPLES
        self._patience_slots = steadiness * _PATIENCE_TURNS / active_share(config, view)
        self._idle_slots = np.zeros(config.num_ues)
        _ = _follow.compiled  # Now, as all decisions but the first are timed.

    def planned(self) -> Floats:
        """The rates by which the coming slot's set is chosen."""
        return np.maximum(self._means, LEAST_RATE)

    def sent(self, view: ObservationView) -> Floats:
        """The rates at which the UEs would send in the coming slot."""
        return bounded(view.allocated_rate)

    def record(self, view: ObservationView, chances: Floats32) -> None:
        """`chances` are those at the planned rates, in the last slot's set."""
        slot = view.active, view.covered, self.sent(view), chances
        _follow.compiled(self._means, self._idle_slots, self._inertia, self._patience_slots, *slot)

    def forget(self, share: float) -> None:
        """Average over more turns, now that the rates have left those of the start-up phase."""
        self._inertia = min(self._inertia + share * _FIRST_INERTIA_SAMPLES, _LAST_INERTIA_SAMPLES)


@entry("void(f8[::1], f8[::1], f8, f8, b1[::1], b1[::1], f8[::1], f4[::1])")
def _follow(
    means: Floats,
    idle_slots: Floats,
    inertia: float,
    patience_slots: float,
    active: Bools,
    covered: Bools,
    rates: Floats,
    chances: Floats32,
) -> None:
    for ue in range(len(means)):
        if active[ue]:
            means[ue] += (rates[ue] - means[ue]) / inertia
            idle_slots[ue] = 0
        elif covered[ue]:
            idle_slots[ue] += 1
            if idle_slots[ue] > patience_slots and chances[ue] < 0.5:
                means[ue] *= _DECAY


def first_rates(column: Floats32, view: ObservationView) -> Floats:
    """A column of rates. An uncovered UE gets the lowest, as it would enter at a cell's edge."""
    rates = bounded(column)
    return np.where(view.covered, rates, rates[view.covered].min())


def active_share(config: Config, view: ObservationView) -> float:
    """The share of the covered UEs that a full slot holds."""
    return min(1.0, config.max_active / np.count_nonzero(view.covered))
