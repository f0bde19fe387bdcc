"""What a set scheduler expects of each UE's next slot."""

from abc import ABC, abstractmethod
from typing import NamedTuple

from cellfree_baselines.greedy.forecast import Forecast
from cellfree_baselines.greedy.model import ChanceModel
from cellfree_baselines.greedy.rates import UsualRates
from cellfree_gym import Config, ObservationView
from cellfree_gym.base.arrays import Bools, Floats, Floats32


class Plan(NamedTuple):
    """What a slot's set is chosen by."""

    rates: Floats
    thresholds: Floats
    """The SINRs at which the model is read."""
    factors: Floats | float = 1.0
    """On what the weights say that the rates are worth."""


class Outlook(ABC):
    """A slot calls the methods in this order. Arrays hold all UEs, covered or not."""

    @abstractmethod
    def record(self, view: ObservationView) -> None:
        """Learn from the last slot."""

    @abstractmethod
    def forget(self, share: float) -> None:
        """Drop a share of the past, once the episode has run for long."""

    @abstractmethod
    def adopt(self, model: ChanceModel, view: ObservationView) -> ChanceModel:
        """Note the model of new links, and return the one that the search is to use."""

    @abstractmethod
    def plan(self, view: ObservationView) -> Plan:
        """For the coming slot."""

    @abstractmethod
    def send(self, view: ObservationView, members: Bools, chances: Floats32) -> Floats | None:
        """Note the chosen set. Returns the rates to send at, or None for the allocated ones."""


class BlindOutlook(Outlook):
    """For the paper's fading, of which the past says nothing. UEs keep their allocated rates."""

    def __init__(
        self, config: Config, view: ObservationView, doubt: float, steadiness: float = 1.0
    ) -> None:
        """`doubt` is the model's likely error for one UE, in ln SINR."""
        self._rates, self._forecast = UsualRates(config, view, steadiness), Forecast(config, doubt)

    def record(self, view: ObservationView) -> None:
        self._forecast.record(view)
        self._rates.record(view, self._chances)

    def forget(self, share: float) -> None:
        self._forecast.forget(share)
        self._rates.forget(share)

    def adopt(self, model: ChanceModel, view: ObservationView) -> ChanceModel:
        return model

    def plan(self, view: ObservationView) -> Plan:
        rates = self._rates.planned()
        return Plan(rates, self._forecast.thresholds(rates))

    def send(self, view: ObservationView, members: Bools, chances: Floats32) -> None:
        self._chances: Floats32 = chances
        self._forecast.expect(members, chances, self._rates.sent(view))
