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

_MOST_LINKS = 2_000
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
    """A sample of the links that have a gain, so that a large network is as quick."""

    gains_db: Floats
    offsets_m: Floats
    """(2, link) the distances in x and in y."""
    extent_m: float

    @classmethod
    def of(cls, gains_db: Floats, rus: Floats, ues: Floats) -> "Fit":
        links = np.flatnonzero(np.abs(gains_db) < 1e3)
        if len(links) > _MOST_LINKS:
            links = np.random.default_rng(0).choice(links, _MOST_LINKS, replace=False)
        ru, ue = np.unravel_index(links, gains_db.shape)
        gains = gains_db[ru, ue]
        # A ray tracer marks a missing path by a floor, or by a gain far below all real ones.
        real = np.ones(len(gains), dtype=bool)
        if len(gains) and (floor := gains == gains.min()).sum() > 2:
            real = ~floor
        if real.any():
            real &= gains > np.percentile(gains[real], 90) - 100
        offsets = np.abs(ues[ue[real], :2] - rus[ru[real], :2]).T
        return cls(gains[real], offsets, extent_m(rus, ues))

    @property
    def count(self) -> int:
        return len(self.gains_db)

    def fall(self, torus_side_m: float | None) -> float:
        """The correlation of gain and nearness: 1 if the gains fall in a line, −1 if they rise."""
        offsets = self.offsets_m
        if torus_side_m:
            offsets = np.minimum(offsets, torus_side_m - offsets)
        log_distances = np.log(offsets[0] ** 2 + offsets[1] ** 2 + _USUAL_HEIGHT_GAP_M**2)
        if self.count < 6:
            return 0.0
        x, y = log_distances - log_distances.mean(), self.gains_db - self.gains_db.mean()
        spread = math.sqrt((x @ x) * (y @ y))
        return -float(x @ y) / spread if spread > 1e-9 else 0.0

    def evidence(self, torus_side_m: float | None) -> float:
        """The log-likelihood that the line gains over a constant; negative if the line rises."""
        fall = self.fall(torus_side_m)
        return math.copysign((self.count - 2) / 2 * math.log(max(1 - fall**2, 1e-3)), fall)

    def is_far_better(self, side_m: float | None, *, than: float | None) -> bool:
        """Beyond chance, and beyond the few per cent by which buildings may favour a wrong side."""
        gain = self.evidence(side_m) - max(self.evidence(than), 0)
        return gain > max(CLEARLY, 0.1 * self.count)

    def best_torus_m(self) -> float | None:
        """The side that fits best. From twice the extent on, no path wraps."""
        if self.extent_m == 0:
            return None
        coarse = max(self.extent_m * np.geomspace(1, 2, 36), key=self.evidence)
        return float(max(coarse * np.linspace(0.98, 1.02, 21), key=self.evidence))

    def best_evidence(self) -> float:
        """Whether flat or wrapped."""
        return max(self.evidence(None), self.evidence(self.best_torus_m()))
