"""Finds the side of the square that a network wraps around, which its directions depend on."""

import math

import numpy as np

from cellfree_gym.base.arrays import Floats
from cellfree_gym.files.fit import CLEARLY, Fit
from cellfree_gym.files.options import how_to_say
from cellfree_gym.layout import offsets_m

_TEXTBOOK_SIDE_M = 1000.0
_GIVE_THE_SIDE = (
    f"save it as squareLength, or give it (0 if flat) as in {how_to_say(torus_side_m=1000)}"
)


def torus_of_textbook(fit: Fit, assumptions: list[str]) -> float | None:
    """The side that the gains show. The textbook's code wraps, so little evidence will do."""
    best_m, extent = fit.best_torus_m(), fit.extent_m
    wrapped, flat = fit.evidence(best_m), fit.evidence(None)
    if best_m and wrapped > max(flat, 0) + CLEARLY / 2:
        close = extent <= _TEXTBOOK_SIDE_M and math.isclose(best_m, _TEXTBOOK_SIDE_M, rel_tol=0.05)
        if not (close and fit.evidence(_TEXTBOOK_SIDE_M) > wrapped - CLEARLY):
            raise ValueError(
                f"the gains wrap around a square of about {best_m:.0f} m, and the directions need "
                f"its exact side: {_GIVE_THE_SIDE}"
            )
        assumptions.append(
            f"the gains fit the textbook's 1000 m wrap-around, so that side is used: to be sure, "
            f"{_GIVE_THE_SIDE}"
        )
        return _TEXTBOOK_SIDE_M
    if extent and flat < fit.evidence(1.1 * extent) + CLEARLY:
        assumptions.append(
            f"the gains don't show if the area wraps around, so it is read as flat: if it has a "
            f"side, {_GIVE_THE_SIDE}"
        )
    return None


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
