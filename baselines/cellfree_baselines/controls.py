"""Rates, SINRs and powers, and how they are written into an action."""

import math

import numpy as np
from numpy.typing import ArrayLike

from cellfree_gym import Config, ObservationView
from cellfree_gym.base.arrays import Floats, Floats32
from cellfree_gym.interface.action import POWER_RANGE_DB, RATE_RANGE, checked_action
from cellfree_gym.interface.observation import GAIN_SCALE_DB, row_of

LEAST_RATE, LARGEST_RATE = 1e-9, 40.0
"""In bit/s/Hz. Between them, the SINR that a rate needs is safe in 32 bits."""

_ROUNDING = 1 + 1e-5


def bounded(rates: Floats32 | Floats) -> Floats:
    return np.minimum(np.maximum(rates.astype(np.float64), LEAST_RATE), LARGEST_RATE)


def sinr_for(rates: Floats) -> Floats:
    return np.expm1(math.log(2) * rates)


def level_for(rates: Floats32 | Floats) -> Floats:
    """A *level* is the natural logarithm of an SINR."""
    return np.log(sinr_for(bounded(rates)))


def rate_at(levels: Floats) -> Floats:
    rates: Floats = np.logaddexp(0, levels) / math.log(2)
    return rates


def can_track(config: Config) -> bool:
    """Whether rates can follow the fading: it has a past, and the rate control is offered."""
    return config.speed_mps is not None and "rate" in config.controls


def action_rows(action: ArrayLike, config: Config) -> Floats:
    """Any valid action as a new (UE, control) array."""
    width = len(config.controls)
    flat = checked_action(action, (config.num_ues * width,), config)
    return flat.astype(np.float64).reshape(-1, width)


def set_rates(rows: Floats, rates: Floats, view: ObservationView, config: Config) -> None:
    """Ask for these rates, as far as the control reaches. None is higher than its queue needs."""
    if config.offered_bps is not None:
        symbols = config.data_share * config.bandwidth_hz * config.slot_seconds
        rates = np.minimum(rates, _ROUNDING / symbols * view.queue_bits)
    steps = np.log(bounded(rates) / bounded(view.allocated_rate)) / math.log(RATE_RANGE)
    rows[:, config.controls.index("rate")] = np.minimum(np.maximum(steps, -1), 1)


def set_powers(rows: Floats, powers_db: Floats, config: Config) -> None:
    rows[:, config.controls.index("power")] = powers_db / POWER_RANGE_DB


def fractional_powers_db(view: ObservationView, fraction: float) -> Floats:
    """Each UE gives up this fraction of its lead in summed gain over the weakest covered UE."""
    powers_db, covered = np.zeros(len(view.covered)), view.covered
    if covered.any():
        gains = (10 ** (view.link_snr_db[covered].astype(np.float64) / 10)).sum(axis=1)
        powers_db[covered] = fraction * 10 * np.log10(gains.min() / gains)
    return np.maximum(powers_db, -POWER_RANGE_DB)


def at_powers(observation: Floats32, powers_db: Floats, config: Config) -> Floats32:
    """A copy of the observation, with the links' SNRs at these powers."""
    rows = np.array(observation, np.float32).reshape(config.num_ues, -1)
    snrs = rows[:, row_of(config).places["link_snr_db"]]
    np.maximum(snrs + powers_db[:, None] / GAIN_SCALE_DB, -2, out=snrs, casting="same_kind")
    return rows.ravel()
