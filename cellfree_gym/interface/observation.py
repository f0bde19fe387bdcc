"""The observation: its rows, its space, and how the paper's columns are written."""

from typing import Any

import gymnasium as gym
import numpy as np

from cellfree_gym.base.arrays import Floats32
from cellfree_gym.base.limits import MAX_RATE
from cellfree_gym.config import Config
from cellfree_gym.interface.extension import extensions_of, per_config
from cellfree_gym.interface.rows import Block, Column, Rows
from cellfree_gym.kernel.compiler import stage
from cellfree_gym.kernel.state import Service
from cellfree_gym.network.links import Links

WAIT_SCALE_SLOTS = 10.0
GAIN_SCALE_DB = 40.0

_UE = (
    Column("expected_rate", high=MAX_RATE),
    Column("allocated_rate", high=MAX_RATE),
    Column("throughput", high=MAX_RATE),
    Column("service_rate", high=MAX_RATE),
    Column("active"),
    Column("covered"),
    Column("wait_slots"),
)
_LINK = (Column("link_ru", -1), Column("link_snr_db", -2, 2), Column("link_angle_rad", -1))

EXPECTED_RATE, ALLOCATED_RATE, THROUGHPUT, SERVICE_RATE, ACTIVE, COVERED, WAIT = range(len(_UE))
UE_COLUMNS, LINK_COLUMNS = len(_UE), len(_LINK)
_MISSING_LINK = (-1.0, -2.0, 0.0)


@per_config
def observation_rows(config: Config) -> Rows:
    """The paper's columns, the links, and then the columns of the extensions that are on."""
    blocks = [block for each in extensions_of(config) for block in each.observation_blocks()]
    return Rows([Block(_UE), Block(_LINK, config.observed_links), *blocks], config)


def observation_space(config: Config) -> gym.Space[Any]:
    return gym.spaces.Box(*observation_rows(config).bounds(), dtype=np.float32)


@stage
def observe(service: Service) -> None:
    """Write the columns that change in each slot, and clear the reward for its terms."""
    service.reward[0] = 0
    rows = service.ue_observation
    for ue in range(len(rows)):
        wait = service.wait_slots[ue]
        rows[ue, EXPECTED_RATE] = service.expected_rate[ue]
        rows[ue, ALLOCATED_RATE] = service.rate[ue]
        rows[ue, THROUGHPUT] = service.throughput[ue]
        rows[ue, SERVICE_RATE] = service.service_rates[ue]
        rows[ue, ACTIVE] = service.active[ue]
        rows[ue, WAIT] = wait / (wait + WAIT_SCALE_SLOTS)


def show_links(rows: Floats32, links: Links, config: Config) -> None:
    """Write each UE's strongest links into its row."""
    strongest, places = links.by_strength[: config.observed_links], observation_rows(config).places
    cells = strongest * config.num_ues + np.arange(config.num_ues)
    snr_db, half_turns = (
        links.layout.snr_db.take(cells),
        links.layout.angles_rad.take(cells) / np.pi,
    )
    seen = (
        strongest / config.num_rus,
        np.minimum(np.maximum(snr_db / GAIN_SCALE_DB, -2), 2),
        half_turns - 2 * np.rint(half_turns / 2),
    )
    is_missing = snr_db == -np.inf
    for column, values, missing in zip(_LINK, seen, _MISSING_LINK, strict=True):
        values[is_missing] = missing
        shown = rows[:, places[column.name]].T
        shown[: len(values)], shown[len(values) :] = values, missing
