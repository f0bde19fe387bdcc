"""Fading with a past: ν(t) is Gaussian, with the correlation J0(2π·f·τ).

Each process is white noise, 2.5 *knots* for each Doppler cycle, under a filter whose square has
the Doppler spectrum. A knot is a function of its process and its number, so ν at any time follows
from 64 knots alone. It runs on at no cost while its UE is idle, and no policy can change it.
"""

from functools import cache

import numpy as np
from scipy import constants, special

from cellfree_gym.base.arrays import Complexes, Floats, Ints
from cellfree_gym.config import Config
from cellfree_gym.physics.streams import complex_normals, random_words

KNOTS = 64
PHASES = 64
"""The filter is tabulated at this many points from one knot to the next."""
_KNOTS_PER_CYCLE = 2.5
_TAPER_CYCLES = 12.0
"""J0 never dies out, but a filter must. J0 is tapered by a Gaussian with this deviation."""


def _doppler_hz(config: Config) -> float:
    """f = v × carrier / c."""
    return float((config.speed_mps or 0) * config.carrier_ghz * 1e9 / constants.speed_of_light)


def doppler_phase(config: Config) -> float:
    """2π·f·τ for one slot, so that fading has the correlation J0(n × this) over n slots."""
    return 2 * np.pi * _doppler_hz(config) * config.slot_seconds


def knots_per_slot(config: Config) -> float:
    return _KNOTS_PER_CYCLE * _doppler_hz(config) * config.slot_seconds


@cache
def doppler_filter() -> Floats:
    """(PHASES + 1, KNOTS): the weights of the knots n, n + 1, ... at the times from n to n + 1."""
    points = 8 * KNOTS * PHASES
    cycles = np.fft.fftfreq(points, 1 / points) / (PHASES * _KNOTS_PER_CYCLE)
    correlation = special.j0(2 * np.pi * cycles) * np.exp(-((cycles / _TAPER_CYCLES) ** 2) / 2)
    pulse = np.fft.irfft(np.sqrt(np.maximum(np.fft.rfft(correlation).real, 0)))
    lags = np.arange(PHASES + 1)[:, None] + PHASES * (KNOTS // 2 - 1 - np.arange(KNOTS))
    weights: Floats = pulse[lags] / np.linalg.norm(pulse[lags], axis=1, keepdims=True)
    return weights


class DopplerFading:
    """The processes of all UEs, RUs, beams and blocks."""

    def __init__(self, config: Config, key: int) -> None:
        shape = config.num_ues, config.num_rus, config.num_antennas, config.resource_blocks
        self._keys = random_words(key, np.arange(np.prod(shape))).reshape(*shape, 1)
        self._pace = knots_per_slot(config)
        self._knots, self._first = np.zeros((*shape, 0), np.complex128), 0

    def at(self, slot: int, ues: Ints) -> Complexes:
        """ν as (block, RU, UE, beam). The slots must not go back."""
        first, phase = divmod(slot * self._pace, 1)
        kept = self._knots[..., int(first) - self._first :]
        if kept.shape[-1] < KNOTS:
            self._first = int(first)
            words = random_words(self._keys, self._first + np.arange(kept.shape[-1], KNOTS))
            self._knots = np.concatenate([kept, complex_normals(words)], axis=-1)
        row, beyond = divmod(phase * PHASES, 1)
        weights = np.array([1 - beyond, beyond]) @ doppler_filter()[int(row) : int(row) + 2]
        fading: Complexes = (self._knots[ues] @ weights).transpose(3, 1, 0, 2)
        return fading
