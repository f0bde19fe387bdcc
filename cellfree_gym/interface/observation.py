"""The observation's columns: their order, their bounds and how the links are written there."""

from functools import cache
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from cellfree_gym.base.arrays import Floats32
from cellfree_gym.base.limits import MAX_RATE
from cellfree_gym.config import Config
from cellfree_gym.layout import Layout
from cellfree_gym.network.links import Links

WAIT_SCALE_SLOTS = 10.0
GAIN_SCALE_DB = 40.0


class Column(NamedTuple):
    name: str
    low: float = 0.0
    high: float = 1.0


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


class Row(NamedTuple):
    """A UE's part of the observation."""

    columns: tuple[Column, ...]
    places: dict[str, int | slice]
    """Where each name stands. A slice picks it from a group that repeats, as the links do."""


def row_of(config: Config) -> Row:
    return _row(config.observed_links)


@cache
def _row(links: int) -> Row:
    columns: list[Column] = []
    places: dict[str, int | slice] = {}
    for group, repeats in ((_UE, None), (_LINK, links)):
        start = len(columns)
        columns += group * (1 if repeats is None else repeats)
        for index, column in enumerate(group, start):
            repeated = slice(index, len(columns), len(group))
            places[column.name] = index if repeats is None else repeated
    return Row(tuple(columns), places)


def row_width(config: Config) -> int:
    return len(row_of(config).columns)


def observation_space(config: Config) -> gym.Space[Any]:
    bounds = np.array([(c.low, c.high) for c in row_of(config).columns], dtype=np.float32)
    low, high = np.tile(bounds.T, config.num_ues)
    return gym.spaces.Box(low, high, dtype=np.float32)


def show_links(rows: Floats32, layout: Layout, links: Links, config: Config) -> None:
    """Write each UE's strongest links into its row."""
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
    seen[np.isneginf(snr_db)] = _MISSING_LINK
    triples = np.full((config.num_ues, config.observed_links, LINK_COLUMNS), _MISSING_LINK)
    triples[:, : len(strongest)] = seen.swapaxes(0, 1)
    rows[:, UE_COLUMNS : UE_COLUMNS + triples[0].size] = triples.reshape(config.num_ues, -1)
