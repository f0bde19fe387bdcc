"""What follows from a layout and a config: gains, angular supports and coverage."""

import math
from dataclasses import dataclass

import numpy as np

from cellfree_gym.base.arrays import Bools, Floats, Ints
from cellfree_gym.config import Config
from cellfree_gym.layout import Layout

_EDGE_TOLERANCE = 1e-9
"""In beams. A beam exactly Δ/2 away belongs to the support, whatever the rounding."""

_WEAKEST_USABLE_GAIN = 1e-15
"""Also at `snr_threshold=0`, so that a covered UE has a positive rate in 32 bits."""


@dataclass(frozen=True)
class Links:
    """All arrays are (RU, UE)."""

    gain: Floats
    """g, the linear receive SNR per antenna."""
    first_beam: Ints
    beam_count: Ints
    """The support S is `beam_count` beams from `first_beam` on, modulo M."""
    usable: Bools
    """Whether g·M ≥ η, so that the RU may serve the UE."""
    by_strength: Ints
    """Each UE's column lists the RUs by falling gain, equal ones by index."""

    @property
    def covered(self) -> Bools:
        """(UE,) whether any RU may serve the UE."""
        return np.logical_or.reduce(self.usable, axis=0)  # type: ignore[no-any-return]


def make_links(layout: Layout, config: Config) -> Links:
    gain = 10 ** (layout.snr_db / 10)
    return Links(
        gain,
        *angular_support(layout.angles_rad, config),
        usable=gain * config.num_antennas >= max(config.snr_threshold, _WEAKEST_USABLE_GAIN),
        by_strength=np.argsort(-layout.snr_db, axis=0, kind="stable"),
    )


def angular_support(angles_rad: Floats, config: Config) -> tuple[Ints, Ints]:
    """The first and the number of the DFT beams 2πm/M within Δ/2 of each angle.

    The nearest beam always counts.
    """
    centre = angles_rad * (config.num_antennas / (2 * np.pi))
    reach = config.angular_spread_rad * config.num_antennas / (4 * np.pi) + _EDGE_TOLERANCE
    nearest = np.rint(centre)
    first = np.minimum(np.ceil(centre - reach), nearest).astype(np.int64)
    last = np.maximum(np.floor(centre + reach), nearest).astype(np.int64)
    return first % config.num_antennas, np.minimum(last - first + 1, config.num_antennas)


def widest_support(config: Config) -> int:
    """The most beams in any direction, but for those in which both edges fall on a beam."""
    width = config.angular_spread_rad * config.num_antennas / (2 * np.pi)
    return min(max(1, math.ceil(width - _EDGE_TOLERANCE)), config.num_antennas)
