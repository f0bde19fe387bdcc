"""Corrects a chance model from the outages that it did not expect."""

import numpy as np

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
