"""Holds gains against positions: are they of one setup, in one axis order, and does it wrap?

Gains in dB fall roughly in a line with the logarithm of distance. Each reading of a file gives
other distances, and the reading whose line fits clearly best is the true one.
"""

import math
from dataclasses import dataclass

import numpy as np

from cellfree_gym.base.arrays import Floats
from cellfree_gym.layout import offsets_m

CLEARLY = 10.0
"""A difference of log-likelihoods. Chance reaches it in fewer than one file in 10,000."""

_MOST_PER_AXIS = 120
_USUAL_HEIGHT_GAP_M = 5.0


def directions(rus: Floats, ues: Floats, torus_side_m: float | None) -> Floats:
    """(RU, UE) angles of the shortest paths."""
    east, north = offsets_m(rus, ues, torus_side_m)
    return np.arctan2(north, east)


def extent_m(rus: Floats, ues: Floats) -> float:
    """The side of the smallest square around all positions."""
    return float(np.ptp(np.concatenate([rus[:, :2], ues[:, :2]]), axis=0).max())


@dataclass(frozen=True)
class Fit:
    """Gains (RU, UE) with their positions, thinned so that a large network is as quick."""

    gains_db: Floats
    rus: Floats
    ues: Floats

    @classmethod
    def of(cls, gains_db: Floats, rus: Floats, ues: Floats) -> "Fit":
        rows, columns = (slice(None, None, math.ceil(n / _MOST_PER_AXIS)) for n in gains_db.shape)
        return cls(gains_db[rows, columns], rus[rows], ues[columns])

    def evidence(self, torus_side_m: float | None) -> float:
        """The log-likelihood that the line gains over a constant; negative if the line rises."""
        linked = np.abs(self.gains_db) < 1e3
        squares = sum(offset**2 for offset in offsets_m(self.rus, self.ues, torus_side_m))
        log_distances = np.log(squares + _USUAL_HEIGHT_GAP_M**2)[linked]
        gains = self.gains_db[linked]
        if len(gains) < 6 or min(np.ptp(gains), np.ptp(log_distances)) < 1e-6:
            return 0.0
        correlation = float(np.corrcoef(gains, log_distances)[0, 1])
        unexplained = max(1 - correlation**2, 1e-3)
        return math.copysign((len(gains) - 2) / 2 * math.log(unexplained), -correlation)

    def best_torus_m(self) -> float | None:
        """The side that fits best. From twice the extent on, no path wraps."""
        extent = extent_m(self.rus, self.ues)
        if extent == 0:
            return None
        coarse = max(extent * np.geomspace(1, 2, 36), key=self.evidence)
        return float(max(coarse * np.linspace(0.98, 1.02, 21), key=self.evidence))

    def best_evidence(self) -> float:
        """Whether flat or wrapped."""
        return max(self.evidence(None), self.evidence(self.best_torus_m()))


def torus_of_distances(distances_m: Floats, rus: Floats, ues: Floats) -> float | None:
    """The side, or None for a flat site, at which positions give these (RU, UE) 3-D distances.

    All RUs stand equally far above all UEs, as in the textbook.
    """
    east, north = np.abs(offsets_m(rus, ues, None))
    gap_squared = (distances_m**2 - east**2 - north**2).max()  # Some path does not wrap.
    ground_squared = distances_m**2 - gap_squared
    link = np.unravel_index(np.argmax(east**2 + north**2 - ground_squared), east.shape)
    x, y, square = east[link], north[link], ground_squared[link]
    # The path that gains most by wrapping does so in x, in y or in both.
    sides = [
        x + math.sqrt(max(square - y**2, 0)),
        y + math.sqrt(max(square - x**2, 0)),
        (x + y + math.sqrt(max(2 * square - (x - y) ** 2, 0))) / 2,
    ]
    for side in [None, *(float(f"{side:.6g}") for side in sides if side > 0)]:
        expected = sum(offset**2 for offset in offsets_m(rus, ues, side)) + max(gap_squared, 0)
        if np.allclose(np.sqrt(expected), distances_m, rtol=0, atol=1e-4 * distances_m.max()):
            return side
    raise ValueError(
        "distances does not fit the positions, flat or wrapped, so they are not of one setup: save "
        "them from one run, or leave distances out"
    )
