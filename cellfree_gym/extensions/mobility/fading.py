"""Time-correlated fading by Clarke's model: ν(t) is Gaussian, with the correlation J0(2π·f·τ).

R. H. Clarke, "A statistical theory of mobile-radio reception", Bell Syst. Tech. J. 47(6), 1968.

Each process is white noise, 2.5 *knots* for each Doppler cycle, under a filter whose square has
the Doppler spectrum. A knot is a function of its process and its number, so ν at any time follows
from 64 knots alone. It runs on at no cost while its UE is idle, and no policy can change it.
"""

from functools import cache
from typing import Annotated

import numpy as np
from numpy.typing import NDArray
from scipy import constants, special

from cellfree_gym.base.arrays import Complexes, Floats, Floats32, Indices, Ints
from cellfree_gym.config import Config
from cellfree_gym.kernel.compiler import (
    LANES,
    Record,
    complex_zeros,
    load,
    load_split,
    stage,
    store_split,
    total,
)
from cellfree_gym.kernel.draws import (
    FADING,
    GAMMA,
    complex_normal,
    complex_normals,
    random_word,
    random_words,
)
from cellfree_gym.kernel.state import Radio, beam_of, radio_axes

KNOTS = 64
RING = KNOTS + LANES
"""Compiled code draws eight knots at a time, and so needs room for some ahead."""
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
    """The processes of all UEs, RUs, beams and blocks, in NumPy."""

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


class Knots(Record):
    """The same processes for compiled code, which follows only the UEs that transmit.

    Each tap keeps its latest knots in a ring. The ring's position depends on the time alone,
    so one set of weights serves all links, and a UE that was idle fills in what it missed.
    """

    key: np.uint64
    clock: int
    block: int
    knots_per_slot: float
    doppler_filter: Annotated[Floats, "phase", "knot"]
    weights: Annotated[Floats32, "ring"]
    knots: Annotated[Floats32, "ue", "block", "ru", "tap", "part", "ring"]
    news: Annotated[NDArray[np.complex64], "lane"]
    drawn: Annotated[Ints, "ue", "padded_ru"]
    first_port: Annotated[Indices, "ue", "padded_ru"]
    """Those of the `Radio`, when the knots were drawn."""

    def __init__(self, config: Config, key: int, taps: int) -> None:
        super().__init__(
            **radio_axes(config),
            block=config.resource_blocks,
            tap=taps,
            phase=PHASES + 1,
            knot=KNOTS,
            ring=RING,
        )
        self.key = np.uint64(key)
        self.knots_per_slot, self.doppler_filter = knots_per_slot(config), doppler_filter()

    def follow_beams(self, radio: Radio) -> None:
        """Forget the knots of a link whose taps have moved to other beams."""
        self.drawn[self.first_port != radio.first_port] = 0
        self.first_port = radio.first_port


@stage
def advance_time(fading: Knots, radio: Radio) -> None:
    """Set this slot's `weights`, and bring the senders' knots up to date."""
    time = fading.clock * fading.knots_per_slot
    fading.clock, fading.block = fading.clock + 1, 0
    first = int(time)
    row = int((time - first) * PHASES)
    beyond, table = (time - first) * PHASES - row, fading.doppler_filter
    for knot in range(RING):
        weight = 0.0
        if knot < KNOTS:
            weight = (1 - beyond) * table[row, knot] + beyond * table[row + 1, knot]
        fading.weights[(first + knot) % RING] = weight
    for place in range(radio.num_senders):
        ue = radio.sender[place]
        for ru in range(len(radio.serves)):
            while fading.drawn[ue, ru] < first + KNOTS:
                _draw_knots(fading, radio, ue, ru, max(fading.drawn[ue, ru], first - first % LANES))


@stage
def filter_knots(fading: Knots, radio: Radio) -> None:
    """Put the next block's ν into the fading half of `draws`."""
    weights, block = fading.weights, fading.block
    fading.block = block + 1
    for place in range(radio.num_senders):
        knots = fading.knots[radio.sender[place], block]
        for ru in range(knots.shape[0]):
            for tap in range(knots.shape[1]):
                value = complex_zeros(weights)
                for first in range(0, RING, LANES):
                    value += load_split(knots, ru, tap, first) * load(weights, first)
                radio.draws[FADING, ru, tap, place] = total(value)


@stage
def _draw_knots(fading: Knots, radio: Radio, ue: int, ru: int, start: int) -> None:
    """Draw a link's eight knots from `start` on."""
    knots, beams = fading.knots[ue], radio.antennas
    blocks, rus, taps = knots.shape[:3]
    for block in range(blocks):
        for tap in range(taps):
            beam = np.int64(beam_of(radio, ue, ru, tap))
            process = ((ue * rus + ru) * beams + beam) * blocks + block
            key = random_word(fading.key + np.uint64(process) * GAMMA)
            for lane in range(LANES):
                fading.news[lane] = complex_normal(
                    random_word(key + np.uint64(start + lane) * GAMMA)
                )
            store_split(load(fading.news, 0), knots, block, ru, tap, start % RING)
    fading.drawn[ue, ru] = start + LANES
