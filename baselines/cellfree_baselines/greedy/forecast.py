"""Turns rates into the model's thresholds, and holds each slot's outages against its chances."""

from cellfree_baselines.controls import LEAST_RATE, sinr_for
from cellfree_baselines.greedy.calibration import Calibration, at_other_thresholds
from cellfree_gym import Config, ObservationView
from cellfree_gym.base.arrays import Bools, Floats, Floats32


class Forecast:
    """It holds all UEs and no links, so it outlives a model."""

    def __init__(self, config: Config, doubt: float) -> None:
        """`doubt` is the model's likely error for one UE, in ln SINR."""
        self._calibration = Calibration(config.num_ues, doubt)

    def thresholds(self, rates: Floats) -> Floats:
        """The SINRs that the planned rates need, corrected for the model's errors so far."""
        self._planned = sinr_for(rates)
        return self._planned * self._calibration.factors()

    def expect(self, members: Bools, chances: Floats32, rates: Floats) -> None:
        """The `members` had these `chances` at the last thresholds, and now send at `rates`."""
        self._expected = at_other_thresholds(chances, sinr_for(rates) / self._planned)
        # At rate 0, the lack of service says nothing about the model.
        self._tried = members & (rates > LEAST_RATE)

    def record(self, view: ObservationView) -> None:
        """Learn from how the expected slot went."""
        self._calibration.record(self._tried & view.active, self._expected, view.service_rate > 0)

    def forget(self, share: float) -> None:
        """Drop a share of the evidence."""
        self._calibration.forget(share)
