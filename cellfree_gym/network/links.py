"""What follows from a layout and a config: gains, angular supports and coverage."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cellfree_gym.base.arrays import Bools, Floats, Ints
from cellfree_gym.config import Config
from cellfree_gym.layout import Layout, offsets_m, with_ues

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
    layout: Layout

    @property
    def covered(self) -> Bools:
        """(UE,) whether any RU may serve the UE."""
        return np.logical_or.reduce(self.usable, axis=0)  # type: ignore[no-any-return]

    def with_ues(self, ues: slice) -> "Links":
        """The links of some of the UEs, in the same memory."""
        return Links(
            self.gain[:, ues],
            self.first_beam[:, ues],
            self.beam_count[:, ues],
            self.usable[:, ues],
            self.by_strength[:, ues],
            with_ues(self.layout, ues),
        )

    @cached_property
    def elevations_rad(self) -> Floats:
        """The angle by which the RU stands above the UE, or 0 if the layout has no heights."""
        rus, ues = self.layout.ru_positions_m, self.layout.ue_positions_m
        if rus is None or ues is None or min(rus.shape[1], ues.shape[1]) < 3:
            return np.zeros(self.gain.shape)
        ground_m = np.hypot(*offsets_m(rus, ues, self.layout.torus_side_m))
        return np.arctan2(rus[:, 2:] - ues[:, 2], ground_m)


def make_links(layout: Layout, config: Config) -> Links:
    gain = 10 ** (layout.snr_db / 10)
    first, count = angular_support(layout.angles_rad, config)
    if config.radio_model == "textbook":  # Its links fill all beams.
        first[:], count[:] = 0, config.num_antennas
    return Links(
        gain,
        first,
        count,
        usable=gain * config.num_antennas >= max(config.snr_threshold, _WEAKEST_USABLE_GAIN),
        by_strength=np.argsort(-layout.snr_db, axis=0, kind="stable"),
        layout=layout,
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
