"""What the set search asks of its weights."""

from typing import Protocol

from cellfree_gym import ObservationView
from cellfree_gym.base.arrays import Floats


class Weights(Protocol):
    """Arrays hold all UEs, covered or not."""

    def values(self, view: ObservationView, rates: Floats) -> Floats:
        """What a slot without outage at these rates is worth to each UE, in any one unit.

        No value is negative, and a UE whose value is 0 does not transmit.
        """

    def record(self, view: ObservationView) -> None:
        """Note the last slot's outcome. Called before `values`, in each slot but the first."""

    def forget(self, share: float) -> None:
        """Drop a share of the past. Called after `record`, once the episode has run for long."""
