"""Catches numbers that are well-formed but in the wrong unit."""

import numpy as np

from cellfree_gym import limits
from cellfree_gym.arrays import Floats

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


def check_decibels(name: str, gains: Floats) -> None:
    """Refuse gains that look linear: never negative, and tiny, huge or with a long upper tail."""
    least, most = gains.min(), gains.max()
    if least < 0 or most == np.inf:
        return
    typed_by_hand = np.array_equal(gains, np.round(gains, 1))
    long_tail = gains.size >= 4 and gains.mean() > 1.5 * np.median(gains) and least < 1
    if most > limits.MAX_SNR_DB or (not typed_by_hand and (most <= 1 or long_tail)):
        raise ValueError(
            f"{name} runs from {least:.3g} to {most:.3g}, which looks like linear gains or a "
            f"pathloss, but gains in dB are due: take 10*log10; {TRUSTED_ROUTE}"
        )
