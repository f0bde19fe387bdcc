"""Rates, SINRs and powers, and how they are written into an action."""

import math

import numpy as np
from numpy.typing import ArrayLike

from cellfree_gym import Config, ObservationView
from cellfree_gym.base.arrays import Floats, Floats32
from cellfree_gym.extensions.controls import POWER_RANGE_DB, RATE_RANGE
from cellfree_gym.interface.action import action_rows, checked_action

LEAST_RATE, LARGEST_RATE = 1e-9, 40.0
"""In bit/s/Hz. Between them, the SINR that a rate needs is safe in 32 bits."""

_ROUNDING = 1 + 1e-5


def bounded(rates: Floats32 | Floats) -> Floats:
    return np.minimum(np.maximum(rates.astype(np.float64), LEAST_RATE), LARGEST_RATE)


def sinr_for(rates: Floats) -> Floats:
    return np.expm1(math.log(2) * rates)


def log_sinr_for(rates: Floats32 | Floats) -> Floats:
    """The natural logarithm of the SINR that each rate needs."""
    return np.log(sinr_for(bounded(rates)))


def rate_at(log_sinr: Floats) -> Floats:
    rates: Floats = np.logaddexp(0, log_sinr) / math.log(2)
    return rates


def can_track(config: Config) -> bool:
    """Whether rates can follow the fading: it is correlated in time, and rates are a control."""
    return config.speed_mps is not None and "rate" in config.controls


def whole_action(action: ArrayLike, config: Config) -> Floats:
    """Any valid action as a new flat array with all columns, and the RUs' rows."""
    return np.array(checked_action(action, (action_rows(config).size,), config), np.float64)


def reachable_rates(rates: Floats, view: ObservationView, config: Config) -> Floats:
    """The rates at which the UEs send after `set_rates` has asked for these."""
    allocated = bounded(view.allocated_rate)
    rates = np.maximum(needed_rates(rates, view, config), allocated / RATE_RANGE)
    return bounded(np.minimum(rates, allocated * RATE_RANGE))


def needed_rates(rates: Floats, view: ObservationView, config: Config) -> Floats:
    """The rates, cut to those that would empty the queues."""
    if config.offered_bps is None:
        return rates
    symbols = config.data_share * config.bandwidth_hz * config.slot_seconds
    needed: Floats = np.minimum(rates, _ROUNDING / symbols * view.queue_bits)
    return needed


def set_rates(action: Floats, rates: Floats, view: ObservationView, config: Config) -> None:
    """Ask for these rates, as far as the control reaches. None is higher than its queue needs."""
    rates = needed_rates(rates, view, config)
    steps = np.log(bounded(rates) / bounded(view.allocated_rate)) / math.log(RATE_RANGE)
    action_rows(config).column(action, "rate")[:] = np.minimum(np.maximum(steps, -1), 1)


def set_powers(action: Floats, powers_db: Floats, config: Config) -> None:
    """Ask for these powers, in dB from the full one. In the downlink they are weights."""
    action_rows(config).column(action, "power")[:] = powers_db / POWER_RANGE_DB
