"""The test of whether virtual queues are steady.

A UE's *drift* is the change of its mean queue from the third quarter of a run to the fourth, per
slot, as a share of the mean throughput of all UEs in those two quarters. It is the gap between
what the scheduler wants to give the UE and what it does give. A run's drift is the root mean
square of its UEs' drifts.
"""

import math
from typing import NamedTuple

import numpy as np

from cellfree_gym.arrays import Floats

STEADY = 0.01
"""Up to this drift the queues are steady."""
FAR_FROM_STEADY = 0.25
"""Above this drift PFS and HFS give a caution."""


class Totals(NamedTuple):
    """Each covered UE's sums of Q and of R over the first `slots` slots."""

    slots: int
    queues: Floats
    service: Floats


def drift(half: Totals, three_quarters: Totals, end: Totals) -> float:
    """The drift of a run, from its totals at three moments."""
    third = (three_quarters.queues - half.queues) / (three_quarters.slots - half.slots)
    fourth = (end.queues - three_quarters.queues) / (end.slots - three_quarters.slots)
    change_per_half = 2 * math.sqrt(np.mean((fourth - third) ** 2))
    service_per_half = float(np.mean(end.service - half.service))
    return change_per_half / service_per_half if service_per_half > 0 else math.inf
