"""A Kalman filter for what each UE's level differs by from the model's.

Its state is a *bias*, which lasts for metres, a *fade*, and the fade's slope. The fade swings like
a damped oscillator at the Doppler frequency, which is near the J0² of the fading's power. A part of
it is the fading of the interferers, and so is lost when they change.

Pilots are dealt anew in each slot, and now and then a UE gets a bad one. So a sample is either
close to the level, or a *drop* far below it, and the filter weighs both readings.
"""

import math

import numpy as np
from scipy import linalg, special

from cellfree_gym import Config
from cellfree_gym.base.arrays import Bools, Floats
from cellfree_gym.physics.doppler import doppler_phase

# Chosen for throughput on tuning seeds at 1, 3 and 8 m/s. Deviations are those of a level.
_BIAS, _FADE, _NOISE = 0.2, 0.9, 0.1
_PACE, _DAMPING = 1.15, 0.8
_FIRST_OFFSET, _BIAS_LASTS_M = 0.5, 3.0
_DROP_CHANCE, _DROP_DEPTH, _DROP_SPREAD = 0.08, 1.3, 0.6
_JOINING, _LEAVING, _LARGEST_LOSS = 1.3, 0.11, 0.6
"""How fast a change of the set spoils what is known of a fade, and how much of it at most."""
_SCALE_STEP, _OFFSET_STEP = 0.012, 0.1
_LARGEST_SURPRISE, _LARGEST_SQUARE, _LEAST_SCALE = 5.0, 6.0, 0.01


class Fades:
    """`state` is (UE, 3). Each UE's variances are multiplied by its `scale`, which adapts."""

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
        return self.offset + self.state[:, 0] + self.state[:, 1]

    def deviation(self) -> Floats:
        """Of the next sample, if it is no drop."""
        known = self._known[:, 0, 0] + 2 * self._known[:, 0, 1] + self._known[:, 1, 1]
        deviations: Floats = np.sqrt(self.scale * (_BIAS**2 + _FADE**2 + _NOISE**2 - known))
        return deviations

    def advance(self) -> None:
        """Let a slot pass."""
        self.state = self.state @ self._step.T
        self._known = (self._known.reshape(-1, 9) @ self._square_step).reshape(-1, 3, 3)

    def upset(self, joined: Floats, left: Floats) -> None:
        """These shares of each UE's load have come and gone."""
        kept = 1 + _LARGEST_LOSS * np.expm1(-_JOINING * joined - _LEAVING * left)
        self.state[:, 1:] *= kept[:, None]
        self._known[:, 1:] *= kept[:, None, None]
        self._known[:, :, 1:] *= kept[:, None, None]

    def observe(self, measured: Bools, samples: Floats) -> None:
        """`samples` are the measured levels less the model's."""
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
        drop = special.expit(special.logit(_DROP_CHANCE) + (misfits[0] - misfits[1]) / 2)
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
    """What becomes of a state while the Doppler phase grows by so much."""
    step = np.eye(3)
    step[1:, 1:] = linalg.expm(_PACE * phase * np.array([[0, 1], [-1, -2 * _DAMPING]]))
    return step
