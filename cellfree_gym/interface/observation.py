"""The observation's columns: their order, their bounds and how the links are written there."""

from functools import cache
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from cellfree_gym.base.arrays import Floats32, Ints
from cellfree_gym.base.limits import MAX_RATE
from cellfree_gym.config import Config, mean_arrivals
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
_PAST = (Column("last_information", high=MAX_RATE), Column("idle_slots"))
_PILOT = (Column("pilot", -1),)
_MEMBER = (Column("cluster_ru", -1), Column("cluster_first_beam"), Column("cluster_beam_count"))

EXPECTED_RATE, ALLOCATED_RATE, THROUGHPUT, SERVICE_RATE, ACTIVE, COVERED, WAIT = range(len(_UE))
UE_COLUMNS, LINK_COLUMNS = len(_UE), len(_LINK)
_MISSING_LINK = (-1.0, -2.0, 0.0)


class Row(NamedTuple):
    """A UE's part of the observation."""

    columns: tuple[Column, ...]
    places: dict[str, int | slice]
    """Where each name stands. A slice picks it from a group that repeats, as the links do."""


def row_of(config: Config) -> Row:
    """The paper's columns, the links, and then the columns of the extensions that are on."""
    members = most_packets = 0
    if config.association == "conflict_graph":
        members = min(config.max_cluster_size, config.num_rus)
    if config.offered_bps is not None:
        # The same at all usual loads, so that a curriculum keeps the space.
        most_packets = config.deadline_slots * int(2 * max(mean_arrivals(config), 30) + 40)
    return _row(config.observed_links, config.speed_mps is not None, members, most_packets)


@cache
def _row(links: int, has_past: bool, members: int, most_packets: int) -> Row:
    queue = Column("queue_bits", high=most_packets), Column("head_bits"), Column("head_age_slots")
    groups: list[tuple[tuple[Column, ...], int | None]] = [(_UE, None), (_LINK, links)]
    groups += [(_PAST, None)] * has_past
    groups += [(_PILOT, None), (_MEMBER, members)] * (members > 0)
    groups += [(queue, None)] * (most_packets > 0)
    columns: list[Column] = []
    places: dict[str, int | slice] = {}
    for group, repeats in groups:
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


def show_clusters(rows: Floats32, pilot: Ints, cluster: Ints, links: Links, config: Config) -> None:
    """Write the pilots and (UE, member) clusters that last, with their supports as of now."""
    places, ues = row_of(config).places, np.arange(config.num_ues)[:, None]
    rows[:, places["pilot"]] = np.where(pilot < 0, -1, pilot / config.pilot_length)
    rows[:, places["cluster_ru"]] = np.where(cluster < 0, -1, cluster / config.num_rus)
    for name, beams in (("first_beam", links.first_beam), ("beam_count", links.beam_count)):
        shown = (cluster >= 0) * beams[cluster, ues] / config.num_antennas
        rows[:, places[f"cluster_{name}"]] = shown
