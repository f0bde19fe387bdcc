"""Makes a `Radio` for a config, and fills in its network."""

import math

import numpy as np

from cellfree_gym.base.arrays import Ints
from cellfree_gym.config import Config
from cellfree_gym.kernel.compiler import LANES, padded
from cellfree_gym.kernel.radio.state import TILE, Radio, SingleRadio
from cellfree_gym.network.links import Links
from cellfree_gym.physics.doppler import KNOTS, PHASES, doppler_filter, knots_per_slot

LARGEST_SINGLE_GAIN = 1e5
"""Of g·M. Up to there, channels of 32 bits keep I within 1e-4 of the NumPy reference."""

_WORDS_AT_ONCE = 480
_MOST_CELLS, _MOST_CELLS_PER_ENTRY = 2**15, 8
"""Beyond that, clearing a cell for every pair of ports costs more than numbering those in use."""
_PILOT_RULES = {"least_contaminated": (1, 1), "least_used": (0, 1), "first_free": (0, 0)}
"""Whether a rule looks at the contamination, and at the number of holders."""


def new_radio(config: Config, taps: int, peak_gain: float) -> Radio:
    """Room for links of up to `taps` beams and up to `peak_gain`. `set_links` fills it."""
    max_active = min(config.max_active, config.num_ues)
    lasts, has_past = config.association == "conflict_graph", config.speed_mps is not None
    # An unused pilot is free and clean, so n UEs never get beyond the first n pilots.
    num_pilots = config.pilot_length if lasts else min(config.pilot_length, max_active)
    narrow, wide = taps == 1, taps > 1
    places, members = padded(max_active), min(config.max_cluster_size, config.num_rus)
    ports, entries = config.num_rus * config.num_antennas, max_active * members * (members + 1) // 2
    pairs = ports * (ports + 1) // 2
    small = narrow and pairs <= min(_MOST_CELLS, _MOST_CELLS_PER_ENTRY * entries)
    large = narrow and not small
    single = narrow and peak_gain * config.num_antennas <= LARGEST_SINGLE_GAIN
    radio = (SingleRadio if single else Radio)(
        ue=config.num_ues,
        ru=config.num_rus,
        beam=config.num_antennas,
        port=ports,
        tap=taps,
        place=places,
        pilot=padded(num_pilots),
        member=members,
        kind=1 + wide,
        padded_ru=padded(config.num_rus),
        tile=TILE,
        three=3,
        three_tiles=3 * TILE,
        narrow_tile=narrow * math.ceil(places / TILE),
        member_and_spare=members + 1,
        member_link=narrow * members * places,
        signal_beam=ports if narrow else config.num_antennas,
        narrow_place=narrow * places,
        narrow_block=narrow * places // LANES,
        cell=narrow * padded(LANES + (pairs if small else entries)),
        small_port=small * ports,
        large_port=large * ports,
        served_link=large * max_active * members,
        wide_place=wide * places,
        wide_beam=wide * config.num_antennas,
        wrapped_beam=config.num_antennas + taps,
        lasting_ue=lasts * config.num_ues,
        fading_ue=has_past * config.num_ues,
        resource_block=config.resource_blocks,
        phase=has_past * (PHASES + 1),
        knot=KNOTS,
        part=2,
        lane=LANES,
        word=_WORDS_AT_ONCE,
        pair=2,
    )
    radio.antennas = config.num_antennas
    radio.num_pilots = num_pilots
    radio.pilot_noise_std = config.pilot_length**-0.5
    radio.blocks = config.resource_blocks
    radio.information_per_nat = 1 / math.log(2) / config.resource_blocks
    radio.power[:] = 1
    radio.row_start[:] = LANES + np.arange(small * ports).cumsum()
    if has_past:
        radio.knots_per_slot, radio.doppler_filter = knots_per_slot(config), doppler_filter()
    return radio


def set_pilot_rule(radio: Radio, name: str) -> None:
    if name not in _PILOT_RULES:
        raise ValueError(f"the compiled path lacks pilot_choice={name!r}: pass backend='numpy'")
    radio.avoids_contamination, radio.spread_pilots = _PILOT_RULES[name]


def set_links(radio: Radio, links: Links) -> None:
    rus = len(links.gain)
    ports = links.first_beam.T + radio.antennas * np.arange(rus)
    if len(radio.knots):  # A tap that moves to another beam needs that beam's knots.
        radio.knots_drawn[(radio.first_port[:, :rus] != ports).any(axis=1)] = 0
    radio.gain[:, :rus], radio.first_port[:, :rus] = links.gain.T, ports
    radio.beam_count[:] = np.minimum(links.beam_count.T, radio.draws.shape[2])
    radio.by_strength[:] = links.by_strength.T
    radio.usable_count = links.usable.sum(axis=0)


def set_lasting(radio: Radio, pilot: Ints, cluster: Ints) -> None:
    """After `set_links`, since who conflicts follows the beams."""
    radio.lasting_pilot[:] = np.maximum(pilot, 0)
    radio.lasting_cluster[:] = np.maximum(cluster, 0)
    radio.lasting_size = (cluster >= 0).sum(axis=1)
    taps = np.take_along_axis(radio.beam_count, radio.lasting_cluster, axis=1) * (cluster >= 0)
    ue, member, tap = np.nonzero(np.arange(radio.draws.shape[2]) < taps[..., None])
    ru = cluster[ue, member]
    port = ru * radio.antennas + (radio.first_port[ue, ru] + tap) % radio.antennas
    claims = port * radio.num_pilots + pilot[ue]
    _, claim, claimants = np.unique(claims, return_inverse=True, return_counts=True)
    radio.has_rival = np.bincount(ue, claimants[claim] > 1, len(pilot)) > 0
