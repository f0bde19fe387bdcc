"""The rates that sets are planned for, and the calibration of the model from their outages."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from cellfree_baselines.controls import LEAST_RATE, bounded, sinr_for
from cellfree_baselines.greedy.search import SuccessModel
from cellfree_gym import Config, ObservationView
from cellfree_gym.base.arrays import Bools, Floats, Floats32
from cellfree_gym.interface.interference import LARGEST_ERROR, outage_evidence, prior_information
from cellfree_gym.kernel.compiler import entry, inline

_COMMON_INFORMATION = prior_information(0.5)
_FIRST_INERTIA_SAMPLES, _LAST_INERTIA_SAMPLES = 40.0, 400.0
_PATIENCE_TURNS, _DECAY = 10, 0.97
_outage_evidence = inline(outage_evidence)


class Plan(NamedTuple):
    """What a slot's set is chosen by."""

    rates: Floats
    thresholds: Floats
    """The SINRs at which the model is read."""
    factors: Floats | float = 1.0
    """On the values that the weights give to these rates."""


class RatePredictor(ABC):
    """Says which rate each UE can have in the coming slot.

    A slot calls the methods in this order. Arrays hold all UEs, covered or not.
    """

    @abstractmethod
    def record(self, view: ObservationView) -> None:
        """Learn from the last slot."""

    def forget(self, share: float) -> None:
        """Drop a share of the past, once the episode has run for long."""
        return

    def adopt(self, model: SuccessModel, covered: Bools) -> SuccessModel:
        """Note a new model of the `covered` UEs, and return the one that the search is to use."""
        return model

    @abstractmethod
    def plan(self, view: ObservationView) -> Plan:
        """The rates and thresholds by which the set is chosen."""

    @abstractmethod
    def send(self, view: ObservationView, members: Bools, success: Floats32) -> Floats | None:
        """Note the chosen set, and return its rates, or None for the allocated ones."""


class MeanRatePredictor(RatePredictor):
    """UEs send at their allocated rates, and sets are planned for the means over their last turns.

    A rate wanders with the luck of its samples, and sets that chase it do worse. A rate that is
    too high falls only if its UE transmits, so the mean sinks while a hopeless UE is left out.
    """

    def __init__(
        self, config: Config, view: ObservationView, model_error: float, steadiness: float = 1.0
    ) -> None:
        """`model_error` is as for `Calibration`. The means move `steadiness` times as slowly."""
        self._calibration = Calibration(config.num_ues, model_error)
        self._means = first_rates(view.allocated_rate, view)
        self._inertia = steadiness * _FIRST_INERTIA_SAMPLES
        self._patience_slots = steadiness * _PATIENCE_TURNS / active_share(config, view)
        self._idle_slots = np.zeros(config.num_ues)
        _ = _follow.compiled  # Now, as all decisions but the first are timed.

    def record(self, view: ObservationView) -> None:
        active, served = view.active, view.service_rate > 0
        self._calibration.record(self._tried & active, self._success, self._ratios, served)
        slot = active, view.covered, bounded(view.allocated_rate), self._success
        _follow.compiled(self._means, self._idle_slots, self._inertia, self._patience_slots, *slot)

    def forget(self, share: float) -> None:
        """Also average over more turns, now that the rates have left those of the warm-up."""
        self._calibration.forget(share)
        self._inertia = min(self._inertia + share * _FIRST_INERTIA_SAMPLES, _LAST_INERTIA_SAMPLES)

    def plan(self, view: ObservationView) -> Plan:
        rates = np.maximum(self._means, LEAST_RATE)
        self._planned = sinr_for(rates)
        return Plan(rates, self._planned * self._calibration.factors())

    def send(self, view: ObservationView, members: Bools, success: Floats32) -> None:
        rates = bounded(view.allocated_rate)
        self._success: Floats32 = success
        self._ratios: Floats = sinr_for(rates) / self._planned
        # At rate 0, the lack of service says nothing about the model.
        self._tried: Bools = members & (rates > LEAST_RATE)


@entry("void(f8[::1], f8[::1], f8, f8, b1[::1], b1[::1], f8[::1], f4[::1])")
def _follow(
    means: Floats,
    idle_slots: Floats,
    inertia: float,
    patience_slots: float,
    active: Bools,
    covered: Bools,
    rates: Floats,
    success: Floats32,
) -> None:
    for ue in range(len(means)):
        if active[ue]:
            means[ue] += (rates[ue] - means[ue]) / inertia
            idle_slots[ue] = 0
        elif covered[ue]:
            idle_slots[ue] += 1
            if idle_slots[ue] > patience_slots and success[ue] < 0.5:
                means[ue] *= _DECAY


class Calibration:
    """Tracks the model's error in log-SINR, as one part for all UEs and one for each.

    Each part is a one-parameter logistic regression, with a Gaussian prior and Newton updates.
    """

    def __init__(self, num_ues: int, model_error: float) -> None:
        """`model_error` is the prior standard deviation of a UE's own part."""
        self._errors = np.zeros(num_ues)
        self._prior = prior_information(model_error)
        self._information, self._common = np.full(num_ues, self._prior), _COMMON_INFORMATION
        _ = _learn.compiled  # Now, as all decisions but the first are timed.

    def record(self, tried: Bools, success: Floats32, ratios: Floats, served: Bools) -> None:
        """Learn from the UEs that `tried`. The other arguments are those of `outage_evidence`."""
        slot = tried, success, ratios, served
        self._common = _learn.compiled(self._errors, self._information, self._common, *slot)

    def forget(self, share: float) -> None:
        """Drop a share of the evidence, so that the errors can follow as the sets change."""
        self._information -= share * (self._information - self._prior)
        self._common -= share * (self._common - _COMMON_INFORMATION)

    def factors(self) -> Floats:
        """What each UE's threshold must be multiplied by."""
        return np.exp(self._errors)


@entry("f8(f8[::1], f8[::1], f8, b1[::1], f4[::1], f8[::1], b1[::1])")
def _learn(
    errors: Floats,
    information: Floats,
    common: float,
    tried: Bools,
    success: Floats32,
    ratios: Floats,
    served: Bools,
) -> float:
    """Take one Newton step, and return the new information on the `common` part."""
    surprises = 0.0
    for ue in range(len(errors)):
        if tried[ue]:
            surprise, gained = _outage_evidence(success[ue], ratios[ue], served[ue])
            information[ue] += gained
            common += gained
            errors[ue] += surprise / information[ue]
            surprises += surprise
    for ue in range(len(errors)):
        errors[ue] = min(max(errors[ue] + surprises / common, -LARGEST_ERROR), LARGEST_ERROR)
    return common


def first_rates(column: Floats32, view: ObservationView) -> Floats:
    """A column of rates. An uncovered UE gets the lowest, as it would enter at a cell's edge."""
    rates = bounded(column)
    return np.where(view.covered, rates, rates[view.covered].min())


def active_share(config: Config, view: ObservationView) -> float:
    """The share of the covered UEs that a full slot holds."""
    return min(1.0, config.max_active / np.count_nonzero(view.covered))


def growth(log_sinr: Floats) -> Floats:
    """The share by which a rate grows with its log-SINR."""
    nats = np.maximum(np.logaddexp(0, log_sinr), 1e-12)
    shares: Floats = -np.expm1(-nats) / nats
    return shares
