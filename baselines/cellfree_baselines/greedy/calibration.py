"""Corrects a chance model from the outages that it did not expect."""

import numpy as np

from cellfree_gym.internal import Bools, Floats, Floats32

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

    def record(self, tried: Bools, expected: Floats, served: Bools) -> None:
        """Learn from the UEs that `tried`, and were `expected` to be served with these chances."""
        expected = expected * tried
        surprise = (expected - (served & tried)) / _SLOPE
        variance = expected * (1 - expected)
        self._information += variance
        self._common_information += variance.sum()
        self._errors += surprise / self._information + surprise.sum() / self._common_information
        self._errors = np.minimum(np.maximum(self._errors, -_LARGEST_ERROR), _LARGEST_ERROR)

    def forget(self, share: float) -> None:
        """Drop a share of the evidence, so that the errors can follow as the sets change."""
        self._information -= share * (self._information - self._prior_information)
        self._common_information -= share * (self._common_information - _COMMON_INFORMATION)

    def factors(self) -> Floats:
        """What each UE's threshold must be multiplied by."""
        return np.exp(self._errors)


def at_other_thresholds(chances: Floats32, ratios: Floats) -> Floats:
    """Roughly, the chances at thresholds that are `ratios` times as high."""
    return chances / (chances + (1 - chances) * ratios**_SLOPE)
