"""The rate predictors for time-correlated fading, which follow each UE's log-SINR.

A log-SINR is the sum of what the model says for the set (`ModelSinr`) and of a fade
(`FadeFilter`). The stored weights of the agent `tracker` rest on every number here.
"""

import math
from dataclasses import replace

import numpy as np
from scipy import linalg, special

from cellfree_baselines.controls import bounded, log_sinr_for, rate_at
from cellfree_baselines.greedy.rates import (
    MeanRatePredictor,
    Plan,
    RatePredictor,
    first_rates,
    growth,
)
from cellfree_baselines.greedy.search import SuccessModel
from cellfree_gym import Config, ObservationView
from cellfree_gym.base.arrays import Bools, Floats, Floats32
from cellfree_gym.extensions.mobility.fading import doppler_phase

# Chosen for throughput on tuning seeds at 1, 3 and 8 m/s. Deviations are those of a log-SINR.
_BIAS, _FADE, _NOISE = 0.2, 0.9, 0.1
_PACE, _DAMPING = 1.15, 0.8
_FIRST_OFFSET, _BIAS_LASTS_M = 0.5, 3.0
_DROP_PROBABILITY, _DROP_DEPTH, _DROP_SPREAD = 0.08, 1.3, 0.6
_JOINING, _LEAVING, _LARGEST_LOSS = 1.3, 0.11, 0.6
"""How fast a change of the set spoils what is known of a fade, and how much of it at most."""
_SCALE_STEP, _OFFSET_STEP = 0.012, 0.1
_LARGEST_SURPRISE, _LARGEST_SQUARE, _LEAST_SCALE = 5.0, 6.0, 0.01


class FadeFilter:
    """A Kalman filter for what each UE's log-SINR differs by from the model's.

    Its (UE, 3) `state` is a *bias*, which lasts for metres, a *fade*, and the fade's slope. The
    fade swings like a damped oscillator at the Doppler frequency, near the J0² of Clarke's model. A
    part of it is the fading of the interferers, and so is lost when they change. Each UE's
    variances are multiplied by its `scale`, which adapts.

    Pilots are dealt anew in each slot, and now and then a UE gets a bad one. So a sample is either
    close to the log-SINR, or a *drop* far below it, and the filter weighs both readings.
    """

    def __init__(self, config: Config) -> None:
        self.state = np.zeros((config.num_ues, 3))
        self.scale = np.full(config.num_ues, config.resource_blocks**-0.5)
        self.offset = _FIRST_OFFSET
        """The bias that all UEs share."""
        self._prior = np.diag([_BIAS**2, _FADE**2, _FADE**2])
        self._known = np.zeros((config.num_ues, 3, 3))
        """The prior covariance less the current one."""
        self._step = transition(doppler_phase(config))
        if config.link_period_slots is not None:
            metres = (config.speed_mps or 0) * config.slot_seconds
            self._step[0, 0] = math.exp(-metres / _BIAS_LASTS_M)
        self._square_step = np.kron(self._step, self._step).T

    def mean(self) -> Floats:
        """The predicted difference."""
        return self.offset + self.state[:, 0] + self.state[:, 1]

    def deviation(self) -> Floats:
        """The standard deviation of the next sample, if it is no drop."""
        known = self._known[:, 0, 0] + 2 * self._known[:, 0, 1] + self._known[:, 1, 1]
        deviations: Floats = np.sqrt(self.scale * (_BIAS**2 + _FADE**2 + _NOISE**2 - known))
        return deviations

    def advance(self) -> None:
        """Let a slot pass."""
        self.state = self.state @ self._step.T
        self._known = (self._known.reshape(-1, 9) @ self._square_step).reshape(-1, 3, 3)

    def upset(self, joined: Floats, left: Floats) -> None:
        """Forget a part of each fade, as these shares of its interference have come and gone."""
        kept = 1 + _LARGEST_LOSS * np.expm1(-_JOINING * joined - _LEAVING * left)
        self.state[:, 1:] *= kept[:, None]
        self._known[:, 1:] *= kept[:, None, None]
        self._known[:, :, 1:] *= kept[:, None, None]

    def observe(self, measured: Bools, samples: Floats) -> None:
        """Take in the `samples`: the measured log-SINRs less the model's."""
        covariance = self._prior - self._known
        reach = covariance[:, 0] + covariance[:, 1]
        variance = reach[:, 0] + reach[:, 1]
        surprise = (samples - self.mean()) / np.sqrt(self.scale)
        surprise = np.minimum(np.maximum(surprise, -_LARGEST_SURPRISE), _LARGEST_SURPRISE)
        # The first row reads the sample as it stands, and the second as a drop.
        errors = surprise + np.array([[0], [_DROP_DEPTH]])
        variances = variance + np.array([[_NOISE**2], [_DROP_SPREAD**2]])
        pulls = errors / variances
        misfits = errors * pulls + np.log(variances)
        drop = special.expit(special.logit(_DROP_PROBABILITY) + (misfits[0] - misfits[1]) / 2)
        odds = np.array([1 - drop, drop]) * measured
        pull = (odds * pulls).sum(axis=0)
        gain = (odds * (1 / variances - (pulls - pull) ** 2)).sum(axis=0)
        self.state += reach * (pull * np.sqrt(self.scale))[:, None]
        self._known += reach[:, None] * (reach * gain[:, None])[..., None]
        square = np.minimum((odds * errors * pulls).sum(axis=0), _LARGEST_SQUARE)
        self.scale = np.maximum(self.scale * (1 + _SCALE_STEP * (square - measured)), _LEAST_SCALE)
        shared = _OFFSET_STEP * self.state[:, 0].sum() / len(pull)
        self.offset += shared
        self.state[:, 0] -= shared


def transition(phase: float) -> Floats:
    """The matrix that moves a state on while the Doppler phase grows by so much."""
    step = np.eye(3)
    step[1:, 1:] = linalg.expm(_PACE * phase * np.array([[0, 1], [-1, -2 * _DAMPING]]))
    return step


_MARGIN, _MOST_OF_MARGIN = 1.3, 0.6
"""A log-SINR is read where the model's margin t is this, or this share of all that it can reach."""
_NEWTON_STEPS, _LARGEST_STEP = 3, 3.0
_LOWEST, _HIGHEST = -25.0, 28.0
_INERTIA_TURNS = 40
_LARGEST_GAP = 3.0
"""From the usual log-SINR to the current one. A UE with a wrong one would never get its turn."""


class ModelSinr:
    """The log-SINR that the model gives each UE in the current set, and how that set has changed.

    Arrays hold all UEs. An idle UE's numbers are those that it would have as a member.
    """

    def __init__(self, first: Floats) -> None:
        self.now, self.usual = first.copy(), first.copy()
        """In the current set, and the mean over the UE's last turns."""
        self.joined, self.left = np.zeros((2, len(first)))
        """The shares of the UE's interference that came and went as the set last changed."""
        self.members: Bools = np.zeros(len(first), np.bool_)
        self._turns = np.zeros(len(first))

    def adopt(self, model: SuccessModel, covered: Bools) -> None:
        """Go on with a model of the `covered` UEs."""
        self.ues = np.flatnonzero(covered)
        used = model.branch_weights.any(axis=0)
        real = model.neighbours != np.arange(len(self.ues))[:, None]
        self._floor, self._weights = model.floor[:, used], model.branch_weights[:, used]
        self._interference = np.ascontiguousarray(model.interference[..., used] * real[..., None])
        self.neighbours = self.ues[model.neighbours]
        self._margin = np.minimum(_MARGIN, _MOST_OF_MARGIN * self._weights.sum(axis=1))
        self._is_new = True

    def move_to(self, members: Bools) -> None:
        """Work out the log-SINRs for a slot's set."""
        self.joined[:] = self.left[:] = 0
        if self._is_new or (members != self.members).any():
            self._renew(members)
        self.members, self._is_new = members, False
        self._turns += members
        inertia = np.minimum(self._turns + 1, _INERTIA_TURNS)
        self.usual += members * (self.now - self.usual) / inertia

    def _renew(self, members: Bools) -> None:
        groups = np.array([members, members & ~self.members, self.members & ~members], np.float32)
        sums = groups[:, self.neighbours].swapaxes(0, 1) @ self._interference
        inverse, log_sinr = self._floor + sums[:, 0], self.now[self.ues]
        for _ in range(_NEWTON_STEPS):
            needs = np.exp(log_sinr)[:, None] * inverse
            parts = self._weights / (1 + needs)
            slopes = parts * needs / (1 + needs)
            margin, slope = parts.sum(axis=1), slopes.sum(axis=1)
            step = np.log(margin / self._margin) * margin / slope
            step = np.minimum(np.maximum(step, -_LARGEST_STEP), _LARGEST_STEP)
            log_sinr = np.minimum(np.maximum(log_sinr + step, _LOWEST), _HIGHEST)
        self.now[self.ues] = log_sinr
        self.usual = self.now + np.clip(self.usual - self.now, -_LARGEST_GAP, _LARGEST_GAP)
        self.shares: Floats = slopes / slope[:, None]
        """(covered UE, branch): how much of the log-SINR rests on each branch."""
        self._stakes = self.shares / (inverse + sums[:, 2])
        changes = np.vecdot(sums[:, 1:], self._stakes[:, None])
        self.joined[self.ues], self.left[self.ues] = changes.T

    def exposure(self) -> Floats32:
        """(covered UE, neighbour): about what the neighbour's sending takes off the log-SINR."""
        stakes = self._stakes.astype(np.float32)[..., None]
        exposure: Floats32 = (self._interference @ stakes)[..., 0]
        return exposure


_MARGIN_FACTORS = 0.8 * 1.2 ** np.arange(-4, 8)[:, None]
_FIRST, _MEMORY_SAMPLES = 4, 10_000
_HEAD_START = 1.0


class RateMargins:
    """Sets how far below its predicted log-SINR a UE sends.

    It is the margin that would be best for a normal log-SINR, times a factor that all UEs share.
    A measured I tells how every factor would have done, and the one that has done best is used.
    """

    def __init__(self) -> None:
        self._scores = -_HEAD_START * np.abs(np.arange(len(_MARGIN_FACTORS)) - _FIRST)

    def rates(self, members: Bools, log_sinr: Floats, deviations: Floats) -> Floats:
        """The `members`' rates, and 0 for the others."""
        log_sinr, deviations = log_sinr[members], deviations[members]
        # r·P(I > r) peaks about where the log-SINR's density equals the rate's growth.
        densities = np.minimum(deviations * growth(log_sinr) * math.sqrt(2 * math.pi), 0.9)
        margins = np.sqrt(-2 * np.log(densities)) * deviations
        self._members, self._options = members, rate_at(log_sinr - _MARGIN_FACTORS * margins)
        rates = np.zeros(len(members))
        rates[members] = self._options[self._scores.argmax()]
        return rates

    def record(self, measured: Bools, information: Floats32) -> None:
        """Score the factors on the slot of the last `rates`."""
        seen = (information * measured)[self._members]
        self._scores *= math.exp(-len(seen) / _MEMORY_SAMPLES)
        self._scores += (self._options * (self._options < seen)) @ (1 / self._options[0])


# Chosen for throughput on tuning seeds.
_HEADROOM = 0.7
"""A UE's usual log-SINR above that of its allocated rate, before the model has been read."""
_LOOK_AHEAD = 0.3
"""In Doppler phase. A UE that joins stays for a while, so it is judged by its log-SINR then."""
_LOYALTY = 0.06
"""A member's bonus. A swap spoils what is known of its neighbours' fades."""
_THRESHOLD_OFFSET, _GROWTH, _LEAST_SHARE = 0.5, 1.3, 0.1
"""These bend t / (1 + t) to the shape of the rate log2(1 + SINR), around a UE's usual log-SINR."""
_TRUST = 0.7
"""In a fade, where the rate cannot follow it."""


class SinrTracker:
    """Each UE's log-SINR: the model's part and the fade."""

    def __init__(self, config: Config, view: ObservationView) -> None:
        self.log_sinr = ModelSinr(log_sinr_for(first_rates(view.allocated_rate, view)) + _HEADROOM)
        self.fades = FadeFilter(config)
        step = transition(_LOOK_AHEAD if doppler_phase(config) else 0)
        self._ahead: Floats = step[0] + step[1]

    def record(self, view: ObservationView) -> None:
        measured = view.active & self.log_sinr.members
        self.fades.observe(measured, log_sinr_for(view.last_information) - self.log_sinr.now)
        self.fades.advance()

    def move_to(self, members: Bools) -> None:
        self.log_sinr.move_to(members)
        self.fades.upset(self.log_sinr.joined, self.log_sinr.left)

    def fades_ahead(self) -> Floats:
        """Each UE's predicted difference from the model, a little ahead."""
        return self.fades.offset + self.fades.state @ self._ahead


class LinkAdaptation(RatePredictor):
    """With the rate control, each UE sends just below its predicted log-SINR.

    A rate then follows its set, so a neighbour costs a share of the rate rather than an outage.
    """

    def __init__(self, config: Config, view: ObservationView) -> None:
        self.tracks, self._margins = SinrTracker(config, view), RateMargins()

    def record(self, view: ObservationView) -> None:
        self._margins.record(view.active, view.last_information)
        self.tracks.record(view)

    def adopt(self, model: SuccessModel, covered: Bools) -> SuccessModel:
        self.tracks.log_sinr.adopt(model, covered)
        shares = np.maximum(1 - _GROWTH * growth(self.tracks.log_sinr.usual), _LEAST_SHARE)
        self._shares = shares
        """Of t / (1 + t) at a UE's usual log-SINR. A high rate gains less from a higher one."""
        odds = (shares / (1 - shares))[covered, None].astype(np.float32)
        return replace(model, branch_weights=model.branch_weights * odds, rates_adapt=True)

    def plan(self, view: ObservationView) -> Plan:
        usual = self.tracks.log_sinr.usual
        rates = bounded(rate_at(usual + self.tracks.fades_ahead()))
        factors = (1 + _LOYALTY * view.active) / self._shares
        return Plan(rates, np.exp(usual + _THRESHOLD_OFFSET), factors)

    def send(self, view: ObservationView, members: Bools, success: Floats32) -> Floats:
        self.tracks.move_to(members)
        fades = self.tracks.fades
        return self._margins.rates(
            members, self.tracks.log_sinr.now + fades.mean(), fades.deviation()
        )


class FadePredictor(MeanRatePredictor):
    """Without the rate control, a UE in a fade waits until its allocated rate is safe again."""

    def __init__(self, config: Config, view: ObservationView, model_error: float) -> None:
        super().__init__(config, view, model_error)
        self._tracks = SinrTracker(config, view)

    def record(self, view: ObservationView) -> None:
        super().record(view)
        self._tracks.record(view)

    def adopt(self, model: SuccessModel, covered: Bools) -> SuccessModel:
        self._tracks.log_sinr.adopt(model, covered)
        return model

    def plan(self, view: ObservationView) -> Plan:
        rates, thresholds, _ = super().plan(view)
        return Plan(rates, thresholds * np.exp(-_TRUST * self._tracks.fades.state[:, 1]))

    def send(self, view: ObservationView, members: Bools, success: Floats32) -> None:
        super().send(view, members, success)
        self._tracks.move_to(members)
