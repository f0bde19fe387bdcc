"""Holds gains against positions: are they of one setup, in one axis order, and does it wrap?

Gains in dB fall roughly in a line with the logarithm of distance. Each reading of a file gives
other distances, and the reading whose line fits clearly best is the true one.
"""

import math
from dataclasses import dataclass

import numpy as np

from cellfree_gym.base.arrays import Floats
from cellfree_gym.files.options import how_to_say
from cellfree_gym.layout import offsets_m

CLEARLY = 10.0
"""A difference of log-likelihoods. Chance reaches it in fewer than one file in 10,000."""

_MOST_LINKS = 2_000
_USUAL_HEIGHT_GAP_M = 5.0
_TEXTBOOK_SIDE_M = 1000.0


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


def torus_of_textbook(fit: Fit, assumptions: list[str]) -> float | None:
    """The side that the gains show. The textbook's code wraps, so little evidence will do."""
    best_m, extent = fit.best_torus_m(), fit.extent_m
    wrapped, flat = fit.evidence(best_m), fit.evidence(None)
    if best_m and wrapped > max(flat, 0) + CLEARLY / 2:
        close = extent <= _TEXTBOOK_SIDE_M and math.isclose(best_m, _TEXTBOOK_SIDE_M, rel_tol=0.05)
        if not (close and fit.evidence(_TEXTBOOK_SIDE_M) > wrapped - CLEARLY):
            likely_m = max(float(f"{best_m:.2g}"), math.ceil(extent))
            raise ValueError(
                f"the gains wrap around a square of about {best_m:.0f} m, and the directions need "
                f"its exact side: {_give_the_side(likely_m)}"
            )
        assumptions.append(
            f"the gains fit the textbook's 1000 m wrap-around, so that side is used: to be sure, "
            f"{_give_the_side(_TEXTBOOK_SIDE_M)}"
        )
        return _TEXTBOOK_SIDE_M
    if extent and flat < fit.evidence(1.1 * extent) + CLEARLY:
        assumptions.append(
            f"the gains don't show if the area wraps around, so it is read as flat: if it has a "
            f"side, {_give_the_side(_TEXTBOOK_SIDE_M)}"
        )
    return None


def _give_the_side(side_m: float) -> str:
    say = how_to_say(torus_side_m=round(side_m))
    return f"save it as squareLength, or give it (0 if flat) as in {say}"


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
        if height_gap_m(distances_m, rus, ues, side) is not None:
            return side
    raise ValueError(
        "distances does not fit the positions, flat or wrapped, so they are not of one setup: save "
        "them from one run, or leave distances out"
    )


def height_gap_m(
    distances_m: Floats, rus: Floats, ues: Floats, torus_side_m: float | None
) -> float | None:
    """How far all RUs stand above all UEs, by the (RU, UE) 3-D distances. None if no gap fits."""
    ground_m = np.hypot(*offsets_m(rus, ues, torus_side_m))
    nearest = np.argmin(distances_m)  # Rounding hides the gap least there.
    gap_m = math.sqrt(max(distances_m.flat[nearest] ** 2 - ground_m.flat[nearest] ** 2, 0))
    fits = np.allclose(
        np.hypot(ground_m, gap_m), distances_m, rtol=0, atol=1e-4 * distances_m.max()
    )
    return float(f"{gap_m:.6g}") if fits else None
