"""Catches numbers that are well-formed but in the wrong unit."""

from collections.abc import Callable

import numpy as np

from cellfree_gym.base import limits
from cellfree_gym.base.arrays import Floats

TRUSTED_ROUTE = "if they are right, pass them to cellfree_gym.Layout and save that with save_layout"


def check_not_degrees(positions: list[Floats], *, unit_stated: bool = False) -> None:
    """Refuse a site under a metre wide (a decimetre, with a unit) that fits on the globe."""
    points = np.concatenate([group[:, :2] for group in positions])
    width = np.ptp(points, axis=0).max()
    reach = np.abs(points).max(axis=0)
    if 0 < width < (0.1 if unit_stated else 1) and reach.min() <= 90 and reach.max() <= 360:
        raise ValueError(
            f"all positions lie within {width:.2g} of ({points[0, 0]:g}, {points[0, 1]:g}), so "
            "they look like latitude and longitude, or kilometres: convert them to metres"
        )


def check_decibels(name: str, gains: Floats, warn: Callable[[str], None]) -> None:
    """Refuse gains that look linear: never negative, and tiny, huge or with a long upper tail."""
    least, most = gains.min(), gains.max()
    typed_by_hand = most < 100 and np.array_equal(gains, np.round(gains, 1))
    if least < 0 or most == np.inf or typed_by_hand:
        return
    span = f"{name} runs from {least:.3g} to {most:.3g}"
    tail = _log_normal_advantage(gains[gains > 0]) if 1 < most <= limits.MAX_SNR_DB else np.inf
    if tail > 0.2 + 2 / gains.size:
        raise ValueError(
            f"{span}, which looks like linear gains or a pathloss, but gains in dB are due: take "
            f"10*log10; {TRUSTED_ROUTE}"
        )
    if tail > 0.1:
        warn(f"{span}, and is read as dB: if it is linear, take 10*log10")


def _log_normal_advantage(values: Floats) -> float:
    """How much better a bell curve fits the logarithms, as a log-likelihood per value."""
    logs = np.log(values)
    return float(np.log(values.std() / logs.std()) - logs.mean()) if logs.std() > 1e-6 else 0.0
