"""Pathloss models of 3GPP TR 38.901, tables 7.4.1-1 and 7.4.2-1, and the textbook's microcell.

Notation: d is the ground distance and D the 3-D distance in metres, f the carrier in GHz,
hB and hU the heights of RU and UE. The formulas are extrapolated below their 10 m limit, down to
D = 1 m.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from scipy.constants import speed_of_light

from cellfree_gym.base.arrays import Floats

MIN_DISTANCE_M = 1.0


@dataclass(frozen=True)
class Paths:
    """The geometry of some links. The arrays broadcast against each other."""

    ground_m: Floats
    ru_height_m: Floats | float
    ue_height_m: Floats | float
    carrier_ghz: float

    @cached_property
    def log_distance(self) -> Floats:
        """lg D."""
        direct = np.sqrt(self.ground_m**2 + (self.ru_height_m - self.ue_height_m) ** 2)
        return np.log10(np.maximum(direct, MIN_DISTANCE_M))


@dataclass(frozen=True)
class PathlossModel:
    """One scenario: its formulas in dB, its shadowing and its usual RU height."""

    los_db: Callable[[Paths], Floats]
    nlos_formula_db: Callable[[Paths], Floats]
    los_probability: Callable[[Floats], Floats]
    los_shadowing_db: float
    nlos_shadowing_db: float
    shadowing_m: tuple[float, float]
    los_state_m: float
    """Correlation distances: of the shadowing with and without line of sight, and of that state."""
    ru_height_m: float
    clutter_height_m: float = -math.inf
    """The formulas hold for antennas above this height, where the breakpoint is positive."""
    highest_ue_m: float = math.inf

    def losses_db(self, paths: Paths) -> tuple[Floats, Floats]:
        """The pathloss with and without line of sight. The second is never the smaller."""
        los = self.los_db(paths)
        return los, np.maximum(los, self.nlos_formula_db(paths))


def _two_slopes(paths: Paths, *, offset: float, near_slope: float) -> Floats:
    """Urban LOS: `near_slope` up to the breakpoint b = 4 (hB − 1)(hU − 1) f / c, then 40."""
    clearance = (paths.ru_height_m - 1) * (paths.ue_height_m - 1)
    break_m = 4 * clearance * paths.carrier_ghz * 1e9 / speed_of_light
    loss: Floats = near_slope * paths.log_distance
    if (is_far := paths.ground_m > break_m).any():
        at_break = np.log10(break_m**2 + (paths.ru_height_m - paths.ue_height_m) ** 2)
        loss = np.where(is_far, 40 * paths.log_distance - (40 - near_slope) / 2 * at_break, loss)
    loss += offset + 20 * np.log10(paths.carrier_ghz)
    return loss


def _one_slope(
    paths: Paths, *, offset: float, slope: float, carrier_slope: float, per_ue_metre: float = 0
) -> Floats:
    loss = offset + slope * paths.log_distance + carrier_slope * float(np.log10(paths.carrier_ghz))
    return loss - per_ue_metre * (paths.ue_height_m - 1.5)


def _urban_los_probability(ground_m: Floats, *, decay_m: float) -> Floats:
    near_share = 18 / np.maximum(ground_m, 18)
    return near_share + np.exp(-ground_m / decay_m) * (1 - near_share)


def _office_los_probability(ground_m: Floats) -> Floats:
    near = np.exp(-np.maximum(ground_m - 1.2, 0) / 4.7)
    return np.where(ground_m < 6.5, near, 0.32 * np.exp(-(ground_m - 6.5) / 32.6))


_microcell_db = partial(_one_slope, offset=30.5, slope=36.7, carrier_slope=0)
"""Demir, Björnson and Sanguinetti (2021). It has no line of sight, and ignores the carrier."""

MODELS = {
    "umi": PathlossModel(
        partial(_two_slopes, offset=32.4, near_slope=21),
        partial(_one_slope, offset=22.4, slope=35.3, carrier_slope=21.3, per_ue_metre=0.3),
        partial(_urban_los_probability, decay_m=36),
        los_shadowing_db=4,
        nlos_shadowing_db=7.82,
        shadowing_m=(10, 13),
        los_state_m=50,
        ru_height_m=10,
        clutter_height_m=1,
        highest_ue_m=22.5,
    ),
    "uma": PathlossModel(
        partial(_two_slopes, offset=28, near_slope=22),
        partial(_one_slope, offset=13.54, slope=39.08, carrier_slope=20, per_ue_metre=0.6),
        partial(_urban_los_probability, decay_m=63),
        los_shadowing_db=4,
        nlos_shadowing_db=6,
        shadowing_m=(37, 50),
        los_state_m=50,
        ru_height_m=25,
        clutter_height_m=1,
        highest_ue_m=13,
    ),
    "indoor": PathlossModel(
        partial(_one_slope, offset=32.4, slope=17.3, carrier_slope=20),
        partial(_one_slope, offset=17.3, slope=38.3, carrier_slope=24.9),
        _office_los_probability,
        los_shadowing_db=3,
        nlos_shadowing_db=8.03,
        shadowing_m=(10, 6),
        los_state_m=10,
        ru_height_m=3,
    ),
    "microcell": PathlossModel(
        _microcell_db,
        _microcell_db,
        np.zeros_like,
        los_shadowing_db=4,
        nlos_shadowing_db=4,
        shadowing_m=(13, 13),
        los_state_m=math.inf,
        ru_height_m=11.5,
    ),
}
