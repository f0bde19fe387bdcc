"""The test of whether virtual queues are steady.

A UE's *drift* is the change of its mean queue from the third quarter of a run to the fourth, per
slot, as a share of the mean throughput of all UEs in those two quarters. It is the gap between
what the scheduler wants to give the UE and what it does give.
"""

from typing import NamedTuple

import numpy as np

from cellfree_gym.base.arrays import Floats

STEADY = 0.02
"""The queues are steady when no UE drifts more."""
FAR_FROM_STEADY = 0.25
"""PFS and HFS give a caution when the root mean square of the drifts is larger."""


class Totals(NamedTuple):
    """Each covered UE's sums of Q and of R over the first `slots` slots."""

    slots: int
    queues: Floats
    service: Floats


def drift(half: Totals, three_quarters: Totals, end: Totals) -> Floats:
    """The size of each UE's drift, from the totals at three moments of a run."""
    third = (three_quarters.queues - half.queues) / (three_quarters.slots - half.slots)
    fourth = (end.queues - three_quarters.queues) / (end.slots - three_quarters.slots)
    service_per_quarter = np.mean(end.service - half.service) / 2
    return np.abs(fourth - third) / max(float(service_per_quarter), 1e-30)
