"""The observation's columns: their order, their bounds and a view of them by name."""

import numpy as np
from numpy.typing import ArrayLike

from cellfree_gym.base import limits
from cellfree_gym.base.arrays import Bools, Floats32, Ints
from cellfree_gym.config import Config
from cellfree_gym.layout import Layout
from cellfree_gym.network.links import Links

EXPECTED_RATE, ALLOCATED_RATE, THROUGHPUT, SERVICE_RATE, ACTIVE, COVERED, WAIT = range(7)
UE_COLUMNS = 7
"""After these, a row holds (RU, gain, direction) for each observed link."""
LINK_COLUMNS = 3

WAIT_SCALE_SLOTS = 10.0
GAIN_SCALE_DB = 40.0
MISSING_LINK = (-1.0, -2.0, 0.0)


def row_width(config: Config) -> int:
    return UE_COLUMNS + LINK_COLUMNS * config.observed_links


def observation_bounds(config: Config) -> tuple[Floats32, Floats32]:
    """The lowest and the highest flat observation."""
    low = [0.0] * UE_COLUMNS + [-1.0, -2.0, -1.0] * config.observed_links
    high = [limits.MAX_RATE] * 4 + [1.0] * 3 + [1.0, 2.0, 1.0] * config.observed_links
    rows = np.array([low, high], dtype=np.float32)
    return np.tile(rows[0], config.num_ues), np.tile(rows[1], config.num_ues)


def fixed_columns(layout: Layout, links: Links, config: Config) -> Floats32:
    """(UE, row width) rows with the columns that stay as they are for an episode."""
    strongest = links.by_strength[: config.observed_links]
    snr_db = np.take_along_axis(layout.snr_db, strongest, axis=0)
    half_turns = np.take_along_axis(layout.angles_rad, strongest, axis=0) / np.pi
    seen = np.stack(
        [
            strongest / config.num_rus,
            np.clip(snr_db / GAIN_SCALE_DB, -2, 2),
            half_turns - 2 * np.round(half_turns / 2),
        ],
        axis=-1,
    )
    seen[np.isneginf(snr_db)] = MISSING_LINK
    triples = np.full((config.num_ues, config.observed_links, LINK_COLUMNS), MISSING_LINK)
    triples[:, : len(strongest)] = seen.swapaxes(0, 1)
    rows = np.zeros((config.num_ues, row_width(config)), dtype=np.float32)
    rows[:, COVERED] = links.covered
    rows[:, UE_COLUMNS:] = triples.reshape(config.num_ues, -1)
    return rows


class ObservationView:
    """An observation's columns by name, in physical units.

    UE columns have shape (K,) and link columns (K, `observed_links`), strongest link first.
    A batch of observations gives the same with its leading axes.
    """

    __slots__ = ("_num_rus", "_rows")

    def __init__(self, observation: ArrayLike, config: Config) -> None:
        flat = np.asarray(observation, dtype=np.float32)
        width = row_width(config)
        if flat.shape[-1:] != (config.num_ues * width,):
            raise ValueError(
                f"the observation has shape {flat.shape}, but num_ues={config.num_ues} and "
                f"observed_links={config.observed_links} give {config.num_ues * width} numbers"
            )
        self._rows = flat.reshape(*flat.shape[:-1], config.num_ues, width)
        self._num_rus = config.num_rus

    @property
    def expected_rate(self) -> Floats32:
        """E[k] in bit/s/Hz, before the pilot overhead."""
        return self._rows[..., EXPECTED_RATE]

    @property
    def allocated_rate(self) -> Floats32:
        """r[k] for the coming slot, in bit/s/Hz."""
        return self._rows[..., ALLOCATED_RATE]

    @property
    def throughput(self) -> Floats32:
        """The moving average of the service rate, in bit/s/Hz."""
        return self._rows[..., THROUGHPUT]

    @property
    def service_rate(self) -> Floats32:
        """R[k] in the last slot, in bit/s/Hz."""
        return self._rows[..., SERVICE_RATE]

    @property
    def active(self) -> Bools:
        """Whether the UE was active in the last slot."""
        return self._rows[..., ACTIVE] > 0

    @property
    def covered(self) -> Bools:
        """Whether any RU can serve the UE."""
        return self._rows[..., COVERED] > 0

    @property
    def wait_slots(self) -> Ints:
        """Slots since the last service: exact up to 10,000, and rounded by float32 beyond."""
        wait = self._rows[..., WAIT].astype(np.float64)
        slots = WAIT_SCALE_SLOTS * wait / np.maximum(1 - wait, 2.0**-25)
        return np.rint(slots).astype(np.int64)

    @property
    def link_ru(self) -> Ints:
        """The RU's index, or −1 for a missing link."""
        return np.maximum(np.rint(self._link_column(0) * self._num_rus), -1).astype(np.int64)

    @property
    def link_snr_db(self) -> Floats32:
        """The receive SNR per antenna, clipped to ±80 dB, or −inf for a missing link."""
        snr_db = self._link_column(1) * np.float32(GAIN_SCALE_DB)
        return np.where(self._link_column(0) < 0, np.float32(-np.inf), snr_db)

    @property
    def link_angle_rad(self) -> Floats32:
        """The direction from the RU to the UE, within ±π."""
        return self._link_column(2) * np.float32(np.pi)

    def _link_column(self, offset: int) -> Floats32:
        return self._rows[..., UE_COLUMNS + offset :: LINK_COLUMNS]
