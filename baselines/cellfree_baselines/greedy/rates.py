"""The rates that sets are planned for, and those that the UEs send at."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from cellfree_baselines.controls import LEAST_RATE, bounded, sinr_for
from cellfree_baselines.greedy.search import SuccessModel
from cellfree_gym import Config, ObservationView
from cellfree_gym.base.arrays import Bools, Floats, Floats32
from cellfree_gym.kernel.compiler import entry

_SLOPE = 3.0
"""About how far the logit of a chance falls when its threshold grows e-fold."""
_COMMON_DOUBT = 0.5
_COMMON_INFORMATION = (_SLOPE * _COMMON_DOUBT) ** -2
_LARGEST_ERROR = 8.0


class Calibration:
    """Tracks the model's error in ln SINR, as one part for all UEs and one for each.

    Each part is a one-parameter logistic regression, with a Gaussian prior and Newton updates.
    """

    def __init__(self, num_ues: int, doubt: float) -> None:
        """`doubt` is the prior standard deviation of a UE's own part."""
        self._errors = np.zeros(num_ues)
        self._prior_information = (_SLOPE * doubt) ** -2
        self._information = np.full(num_ues, self._prior_information)
        self._common_information = _COMMON_INFORMATION
        _ = _learn.compiled  # Now, as all decisions but the first are timed.

    def record(self, tried: Bools, expected: Floats, served: Bools) -> None:
        """Learn from the UEs that `tried`, and were `expected` to be served with these chances."""
        self._common_information = _learn.compiled(
            self._errors, self._information, self._common_information, tried, expected, served
        )

    def forget(self, share: float) -> None:
        """Drop a share of the evidence, so that the errors can follow as the sets change."""
        self._information -= share * (self._information - self._prior_information)
        self._common_information -= share * (self._common_information - _COMMON_INFORMATION)

    def factors(self) -> Floats:
        """What each UE's threshold must be multiplied by."""
        return np.exp(self._errors)


@entry("f8(f8[::1], f8[::1], f8, b1[::1], f8[::1], b1[::1])")
def _learn(
    errors: Floats,
    information: Floats,
    common_information: float,
    tried: Bools,
    expected: Floats,
    served: Bools,
) -> float:
    """Returns the new `common_information`."""
    surprises = 0.0
    for ue in range(len(errors)):
        if tried[ue]:
            surprise = (expected[ue] - served[ue]) / _SLOPE
            variance = expected[ue] * (1 - expected[ue])
            information[ue] += variance
            common_information += variance
            errors[ue] += surprise / information[ue]
            surprises += surprise
    for ue in range(len(errors)):
        error = errors[ue] + surprises / common_information
        errors[ue] = min(max(error, -_LARGEST_ERROR), _LARGEST_ERROR)
    return common_information


def at_other_thresholds(chances: Floats32, ratios: Floats) -> Floats:
    """Roughly, the chances at thresholds that are `ratios` times as high."""
    return chances / (chances + (1 - chances) * ratios**_SLOPE)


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


class Plan(NamedTuple):
    """What a slot's set is chosen by."""

    rates: Floats
    thresholds: Floats
    """The SINRs at which the model is read."""
    factors: Floats | float = 1.0
    """On what the weights say that the rates are worth."""


class RatePredictor(ABC):
    """A slot calls the methods in this order. Arrays hold all UEs, covered or not."""

    @abstractmethod
    def record(self, view: ObservationView) -> None:
        """Learn from the last slot."""

    @abstractmethod
    def forget(self, share: float) -> None:
        """Drop a share of the past, once the episode has run for long."""

    @abstractmethod
    def adopt(self, model: SuccessModel, view: ObservationView) -> SuccessModel:
        """Note the model of new links, and return the one that the search is to use."""

    @abstractmethod
    def plan(self, view: ObservationView) -> Plan:
        """For the coming slot."""

    @abstractmethod
    def send(self, view: ObservationView, members: Bools, chances: Floats32) -> Floats | None:
        """Note the chosen set. Returns the rates to send at, or None for the allocated ones."""


class MeanRatePredictor(RatePredictor):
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

    def adopt(self, model: SuccessModel, view: ObservationView) -> SuccessModel:
        return model

    def plan(self, view: ObservationView) -> Plan:
        rates = self._rates.planned()
        return Plan(rates, self._forecast.thresholds(rates))

    def send(self, view: ObservationView, members: Bools, chances: Floats32) -> None:
        self._chances: Floats32 = chances
        self._forecast.expect(members, chances, self._rates.sent(view))
