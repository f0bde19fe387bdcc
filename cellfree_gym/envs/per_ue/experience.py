"""What each UE's past slots say: the rate that it usually has, and the formula's error for it."""

import math

import numpy as np

from cellfree_gym.base.arrays import Bools, Floats32

LEAST_RATE, _LARGEST_RATE = 1e-4, 40.0
"""In bit/s/Hz. Between them, the SINR that a rate needs is safe in 32 bits."""
_RATE_INERTIA_SAMPLES = 40
_SLOPE = 3.0
"""About how far the logit of a chance falls when the SINR needed grows e-fold."""
_DOUBT = 0.3
"""The formula's likely error for one UE, in ln SINR."""
_MOST_INFORMATION, _LARGEST_ERROR = 100.0, 8.0
_TINY = 1e-30


class Experience:
    """Arrays are (network, UE)."""

    def __init__(self, rates: Floats32) -> None:
        self.usual_rates = bounded(rates)
        """An allocated rate wanders with the luck of its samples. Sets that chase it do worse."""
        self._sinr = _sinr_for(self.usual_rates)
        self._errors = np.zeros_like(self._sinr)
        self._information = np.full_like(self._sinr, (_SLOPE * _DOUBT) ** -2)

    def follow(self, rates: Floats32, active: Bools) -> None:
        usual = self.usual_rates
        step = np.where(usual > LEAST_RATE, np.float32(1 / _RATE_INERTIA_SAMPLES), np.float32(1))
        usual += active * step * (bounded(rates) - usual)
        self._sinr = _sinr_for(bounded(usual))

    def thresholds(self) -> Floats32:
        """The SINR that the usual rate needs, corrected for the formula's error."""
        return self._sinr * np.exp(self._errors)

    def correct(self, chances: Floats32, tried: Bools, rates: Floats32, served: Bools) -> None:
        """Some UEs `tried` some `rates`, and had these `chances` at their usual ones.

        It is a Newton step of a logistic regression, on one error for each UE and a common one.
        """
        ratio = np.minimum(_sinr_for(bounded(rates)) / self._sinr, 100)
        expected = tried * chances / (chances + (1 - chances) * ratio * ratio * ratio + _TINY)
        surprise = (expected - (served & tried)) / _SLOPE
        information = np.minimum(self._information + expected * (1 - expected), _MOST_INFORMATION)
        common = surprise.sum(axis=1, keepdims=True) / information.sum(axis=1, keepdims=True)
        errors = self._errors + surprise / information + common
        self._errors = np.minimum(np.maximum(errors, -_LARGEST_ERROR), _LARGEST_ERROR)
        self._information = information


def bounded(rates: Floats32) -> Floats32:
    return np.minimum(np.maximum(rates, LEAST_RATE), _LARGEST_RATE)


def _sinr_for(rates: Floats32) -> Floats32:
    return np.expm1(math.log(2) * rates)
