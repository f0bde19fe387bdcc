"""The rate predictors for rates that follow the set, where the fading itself cannot be predicted.

They rest on the model's mean SINR, and not on the rate memory. So they follow a change of the
serving RUs at once.
"""

from dataclasses import replace

import numpy as np

from cellfree_baselines.controls import (
    LEAST_RATE,
    bounded,
    needed_rates,
    rate_at,
    reachable_rates,
    sinr_for,
)
from cellfree_baselines.greedy.rates import (
    Calibration,
    Plan,
    RatePredictor,
    active_share,
    first_rates,
    growth,
)
from cellfree_baselines.greedy.search import SuccessModel
from cellfree_gym import Config, ObservationView
from cellfree_gym.base.arrays import Bools, Floats, Floats32

# Chosen on tuning seeds.
_SMOOTHING, _LEAST_SHARE = 0.2, 0.1
_FIRST_GAIN, _TARGET_SUCCESS, _MODEL_ERROR = 0.7, 0.75, 0.2
_INERTIA_SAMPLES = 50

_SCALE = np.float32(1e3)
"""On the branch weights and thresholds. It makes θ·z so large that t is the mean SINR over θ."""
_LEAST_SINR, _LARGEST_SHARE, _NEARLY = 1e-9, 1 - 1e-6, 0.999


class MeanSinrPredictor(RatePredictor):
    """Predicts a UE's rate in a set from its mean SINR there, Σ branch_weights / z.

    The search values a UE by t / (1 + t), with thresholds that give this the slope of
    log2(1 + SINR) at the UE's recent SINR. A subclass learns `_gains`, the factors on the SINRs.
    """

    def __init__(self, config: Config, view: ObservationView) -> None:
        self._config, self._share = config, active_share(config, view)
        self._gains, self._nominal, self._ratios = np.ones((3, config.num_ues))
        """`_nominal` is the mean SINR in a random set, and `_ratios` the recent one over it."""
        self._interference: Floats32 | None = None

    def adopt(self, model: SuccessModel, covered: Bools) -> SuccessModel:
        if model.interference is not self._interference:  # Else only the weights are new.
            real = model.neighbours != np.arange(len(model.floor))[:, None]
            added = np.einsum("kn,knb->kb", real, model.interference)
            self._interference, self._usual = model.interference, model.floor + self._share * added
        self._nominal[covered] = (model.branch_weights / self._usual).sum(axis=1)
        weights = _SCALE * model.branch_weights
        return replace(model, branch_weights=weights, rates_adapt=True)

    def plan(self, view: ObservationView) -> Plan:
        sinr = np.maximum(self._nominal * self._ratios, _LEAST_SINR)
        log_sinr = np.log(self._gains * sinr)
        shares = np.maximum(1 - growth(log_sinr), _LEAST_SHARE)
        self._units = sinr * (1 / shares - 1)
        return Plan(bounded(rate_at(log_sinr)), _SCALE * self._units, 1 / shares)

    def _sinr_in_set(self, shares: Floats32) -> Floats:
        """Each UE's corrected mean SINR in the chosen set, from the search's t / (1 + t)."""
        shares = np.minimum(shares, _LARGEST_SHARE)
        sinr = self._units * (shares / (1 - shares))
        self._ratios += _SMOOTHING * (shares > 0) * (sinr / self._nominal - self._ratios)
        corrected: Floats = np.maximum(self._gains * sinr, _LEAST_SINR)
        return corrected


class OutageAdaptation(MeanSinrPredictor):
    """With the rate control, each UE sends at the rate that its set allows.

    The outages correct that rate toward a fixed success probability, like an outer loop.
    """

    def __init__(self, config: Config, view: ObservationView) -> None:
        super().__init__(config, view)
        self._gains *= _FIRST_GAIN
        self._calibration = Calibration(config.num_ues, _MODEL_ERROR)
        self._target = np.full(config.num_ues, _TARGET_SUCCESS, np.float32)

    def record(self, view: ObservationView) -> None:
        tried = self._tried & view.active
        self._calibration.record(tried, self._target, self._needs, view.service_rate > 0)
        self._gains = _FIRST_GAIN / self._calibration.factors()

    def forget(self, share: float) -> None:
        self._calibration.forget(share)

    def send(self, view: ObservationView, members: Bools, success: Floats32) -> Floats:
        sinr = self._sinr_in_set(success)
        rates = reachable_rates(np.log2(1 + sinr), view, self._config)
        self._tried: Bools = members & (rates > LEAST_RATE)
        self._needs: Floats = sinr_for(rates) / sinr
        return rates


class ErgodicPredictor(MeanSinrPredictor):
    """Without outages, a UE gets the rate that its set allows, and its service shows that rate."""

    def __init__(self, config: Config, view: ObservationView) -> None:
        super().__init__(config, view)
        self._samples = np.zeros(config.num_ues)
        self._first: Floats | None = sinr_for(first_rates(view.expected_rate, view))

    def adopt(self, model: SuccessModel, covered: Bools) -> SuccessModel:
        model = super().adopt(model, covered)
        if self._first is not None:  # The warm-up's sets were random ones, on all links.
            self._gains[covered], self._first = (self._first / self._nominal)[covered], None
        return model

    def record(self, view: ObservationView) -> None:
        rates = view.service_rate / self._config.data_share
        # A slot that empties its queue shows less than its rate.
        measured = self._members & view.active & (rates > 0) & (rates < _NEARLY * self._most)
        self._samples += measured
        steps = measured / np.minimum(self._samples + 1, _INERTIA_SAMPLES)
        self._gains *= (sinr_for(bounded(rates)) / self._sinr) ** steps

    def send(self, view: ObservationView, members: Bools, success: Floats32) -> None:
        self._members: Bools = members
        self._sinr: Floats = self._sinr_in_set(success)
        self._most: Floats = needed_rates(np.full(len(members), np.inf), view, self._config)
