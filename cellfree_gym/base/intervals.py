"""95% confidence intervals over layouts and, for a method with several models, over those too.

Values come as (model, layout) arrays. Each source of spread gives a Student half-width, from the
means along its axis, and the half-widths add in squares. That is Banerjee's interval: it keeps
its level with as few as two models, where Satterthwaite's degrees of freedom do not.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from cellfree_gym.base.arrays import Floats


class Estimate(NamedTuple):
    """A mean, and half the width of its 95% interval. One episode gives none: that is infinite."""

    mean: float
    half_width: float

    @property
    def low(self) -> float:
        return self.mean - self.half_width

    @property
    def high(self) -> float:
        return self.mean + self.half_width


def mean_interval(values: ArrayLike) -> Estimate:
    table = _table(values)
    return difference_interval(table, np.zeros((1, table.shape[1])))


def difference_interval(values: ArrayLike, reference: ArrayLike) -> Estimate:
    """Paired by layout. The two methods' models are independent of each other."""
    ours, theirs = _table(values), _table(reference)
    by_layout = ours.mean(axis=0) - theirs.mean(axis=0)
    widths = [_student(table.mean(axis=1)) for table in (ours, theirs) if len(table) > 1]
    return Estimate(float(by_layout.mean()), math.hypot(_student(by_layout), *widths))


def gain_interval(values: ArrayLike, reference: ArrayLike) -> Estimate | None:
    """mean / reference's mean − 1, by the delta method. None unless the latter is positive."""
    ours, theirs = _table(values), _table(reference)
    base = float(theirs.mean())
    if base < 1e-12:
        return None
    ratio = float(ours.mean()) / base
    return Estimate(ratio - 1, difference_interval(ours, ratio * theirs).half_width / base)


def _table(values: ArrayLike) -> Floats:
    return np.atleast_2d(np.asarray(values, dtype=np.float64))


def _student(samples: Floats) -> float:
    from scipy.special import stdtrit

    count = len(samples)
    if count < 2:
        return math.inf
    return float(stdtrit(count - 1, 0.975) * samples.std(ddof=1) / math.sqrt(count))
