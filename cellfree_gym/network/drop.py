"""Draws an episode's network: positions, line of sight, shadowing and transmit power."""

import math
from typing import NamedTuple

import numpy as np

from cellfree_gym.base import limits
from cellfree_gym.base.arrays import Bools, Floats
from cellfree_gym.config import Config
from cellfree_gym.layout import (
    Layout,
    LayoutSet,
    Site,
    at_power,
    check_snr,
    find_masts,
    offsets_m,
    site_rectangle,
)
from cellfree_gym.network.pathloss import MODELS, Paths


class Geometry(NamedTuple):
    """What follows for each link from the positions alone. It is too large for a drop to keep."""

    paths: Paths
    angles_rad: Floats
    sight_chance: Floats


class Drop:
    """Positions, and each link's draws for its line of sight and its shadowing."""

    in_sight: Bools
    """Which links had a line of sight in the latest `layout`."""

    def __init__(self, config: Config, site: Site | None, rng: np.random.Generator) -> None:
        self._config, self.model = config, MODELS[config.pathloss_model]
        self.torus_side_m = config.area_side_m if site is None else None
        if site is None:
            rus = _place_rus(config, rng)
            self.corner, self.sides = np.zeros(2), np.full(2, config.area_side_m)
        else:
            rus = site.ru_positions_m
            self.corner, self.sides = site_rectangle(site, config.area_side_m)
        if site is None or site.ue_positions_m is None:
            ues = self.corner + self.sides * rng.random((config.num_ues, 2))
        else:
            ues = site.ue_positions_m.copy()
        self.rus = _with_heights(rus, _ru_height_m(config))
        self.ues = _with_heights(ues, config.ue_height_m)
        _check_heights(config.pathloss_model, self.rus[:, 2], self.ues[:, 2])
        power_dbm = config.tx_power_dbm
        if power_dbm is None:
            heights = float(self.rus[:, 2].mean()), float(self.ues[:, 2].mean())
            masts = config.num_rus if site is None else len(find_masts(site))
            power_dbm = rule_power_dbm(config, float(self.sides.prod()), masts, *heights)
        self._power_dbm = power_dbm
        self.sight_draw = rng.random((len(rus), len(ues)))
        self.shadow_draw = rng.standard_normal(self.sight_draw.shape) if config.shadowing else None

    def geometry(self) -> Geometry:
        east, north = offsets_m(self.rus, self.ues, self.torus_side_m)
        ground_m = np.sqrt(east**2 + north**2)  # `np.hypot` takes five times as long.
        paths = Paths(ground_m, self.rus[:, 2:], self.ues[:, 2], self._config.carrier_ghz)
        return Geometry(paths, np.arctan2(north, east), self.model.los_probability(ground_m))

    def layout(self, geometry: Geometry | None = None, clip: bool = False) -> Layout:
        """The gains and directions that follow. An SNR beyond the limit is refused, or clipped."""
        config, model = self._config, self.model
        paths, angles_rad, sight_chance = geometry or self.geometry()
        self.in_sight = self.sight_draw < sight_chance
        loss_db = np.where(self.in_sight, *model.losses_db(paths))
        if self.shadow_draw is not None:
            spread_db = np.where(self.in_sight, model.los_shadowing_db, model.nlos_shadowing_db)
            loss_db += spread_db * self.shadow_draw
        snr_db = self._power_dbm - noise_dbm(config) - loss_db
        return Layout(
            np.minimum(snr_db, limits.MAX_SNR_DB) if clip else check_snr(snr_db),
            angles_rad,
            ru_positions_m=self.rus,
            ue_positions_m=self.ues,
            torus_side_m=self.torus_side_m,
            tx_power_dbm=self._power_dbm,
        )

    def peak_gain(self) -> float:
        """What a UE that walks may come to: in sight below an RU, with shadowing of +4σ."""
        config, rus = self._config, self.rus
        below = Paths(np.zeros(1), rus[:, 2:], np.unique(self.ues[:, 2]), config.carrier_ghz)
        loss_db = self.model.los_db(below).min() - 4 * self.model.los_shadowing_db
        return float(10 ** ((self._power_dbm - noise_dbm(config) - loss_db) / 10))


def draw_network(config: Config, rng: np.random.Generator) -> Layout | Drop:
    """The config's fixed layout, or a new drop on its site or on the paper's torus."""
    site = config.layout.pick(rng) if isinstance(config.layout, LayoutSet) else config.layout
    if isinstance(site, Layout):
        return at_power(site, config.tx_power_dbm)
    return Drop(config, site, rng)


def draw_layout(config: Config, rng: np.random.Generator) -> Layout:
    network = draw_network(config, rng)
    return network.layout() if isinstance(network, Drop) else network


def _place_rus(config: Config, rng: np.random.Generator) -> Floats:
    if config.ru_placement == "random":
        return config.area_side_m * rng.random((config.num_rus, 2))
    return ru_grid(config.num_rus, config.area_side_m)


def ru_grid(num_rus: int, side_m: float) -> Floats:
    """(L, 2) cell centres of a grid whose rows are the largest divisor of L up to √L."""
    rows = max(n for n in range(1, math.isqrt(num_rus) + 1) if num_rus % n == 0)
    columns = num_rus // rows
    row, column = np.divmod(np.arange(num_rus), columns)
    return side_m * np.stack([(column + 0.5) / columns, (row + 0.5) / rows], axis=1)


def noise_dbm(config: Config) -> float:
    return config.noise_dbm_per_hz + 10 * math.log10(config.bandwidth_hz)


def rule_power_dbm(
    config: Config, area_m2: float, masts: int, ru_height_m: float, ue_height_m: float
) -> float:
    """The transmit power by the paper's rule, β̄·M·SNR = 1.

    β̄ is the mean of the linear LOS and NLOS gains, without shadowing, at the distance
    3·sqrt(area / (πL)). L counts the masts, since further sectors bring no UE nearer to an RU.
    """
    model = MODELS[config.pathloss_model]
    distance = np.array([3 * math.sqrt(area_m2 / (math.pi * masts))])
    los_db, nlos_db = model.losses_db(Paths(distance, ru_height_m, ue_height_m, config.carrier_ghz))
    los_share = model.los_probability(distance)
    mean_gain = los_share * 10 ** (-los_db / 10) + (1 - los_share) * 10 ** (-nlos_db / 10)
    return noise_dbm(config) - 10 * math.log10(mean_gain[0] * config.num_antennas)


def _ru_height_m(config: Config) -> float:
    usual = MODELS[config.pathloss_model].ru_height_m
    return usual if config.ru_height_m is None else config.ru_height_m


def _with_heights(positions: Floats, height_m: float) -> Floats:
    if positions.shape[1] == 3:
        return positions
    return np.column_stack([positions, np.full(len(positions), height_m)])


def _check_heights(name: str, ru_heights: Floats, ue_heights: Floats) -> None:
    model = MODELS[name]
    for kind, heights, highest in (
        ("RU", ru_heights, math.inf),
        ("UE", ue_heights, model.highest_ue_m),
    ):
        wrong = np.flatnonzero((heights <= model.clutter_height_m) | (heights > highest))
        if len(wrong):
            top = f" and at most {highest:g} m" if highest < math.inf else ""
            raise ValueError(
                f"{kind} {wrong[0]} is {heights[wrong[0]]:g} m high, but pathloss_model={name!r} "
                f"needs more than {model.clutter_height_m:g} m{top} above the ground: change "
                f"{kind.lower()}_height_m, the site's z or the model"
            )
