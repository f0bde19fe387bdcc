"""Fading to mutual information for supports of several beams.

In the beam domain the DFT matrix drops out: a link's channel is one number per beam of its support,
and the subspace projection keeps just those beams of the received pilot.
"""

import math

from cellfree_gym.kernel.compiler import (
    LANES,
    add_product,
    conj,
    count_from,
    gather,
    greatest,
    inline,
    load,
    load_split,
    short_loops,
    splat,
    squared,
    stage,
    store,
    store_split,
    total,
    where,
)
from cellfree_gym.kernel.radio.association import beam_of
from cellfree_gym.kernel.radio.draws import FADING, PILOT_NOISE
from cellfree_gym.kernel.radio.local_lmmse import combine_locally
from cellfree_gym.kernel.radio.solver import (
    add_information,
    conjugate_weight,
    solve_systems,
)
from cellfree_gym.kernel.radio.state import IMAG, REAL, Radio


@stage
def estimate_wide(radio: Radio) -> None:
    """Set `channel`, `estimate` and σ² as `unknown_power`, RU by RU."""
    short_loops()
    signal, channel = radio.pilot_signal, radio.channel
    antennas, senders, noise_std = len(signal), radio.num_senders, radio.pilot_noise_std
    for ru in range(len(channel)):
        for beam in range(antennas):
            for first in range(0, signal.shape[1], LANES):
                store(0j, signal, beam, first)
        for tap in range(channel.shape[1]):
            for first in range(0, senders, LANES):
                store(0j, channel, ru, tap, first)
                store(0j, radio.estimate, ru, tap, first)
        unknown = 1.0
        for place in range(senders):
            ue = radio.sender[place]
            gain, radio.link_beam[ru, place] = (
                radio.gain[ue, ru] * radio.power[ue],
                beam_of(radio, ue, ru, 0),
            )
            unknown += gain * (not radio.serves[ru, place])
            amplitude = math.sqrt(gain * antennas / radio.beam_count[ue, ru])
            for tap in range(radio.beam_count[ue, ru]):
                channel[ru, tap, place] = arriving = amplitude * radio.draws[FADING, ru, tap, place]
                signal[beam_of(radio, ue, ru, tap), radio.pilot[place]] += arriving
        radio.unknown_power[ru] = unknown
        for place in range(senders):
            ue = radio.sender[place]
            for tap in range(radio.beam_count[ue, ru] * radio.serves[ru, place]):
                noise = noise_std * radio.draws[PILOT_NOISE, ru, tap, place]
                heard = signal[beam_of(radio, ue, ru, tap), radio.pilot[place]]
                radio.estimate[ru, tap, place] = heard + noise


@stage
def combine_wide(radio: Radio) -> None:
    """Add to the senders' `information`."""
    short_loops()
    combine_locally(radio)
    for first in range(0, radio.num_senders, LANES):
        lanes = min(LANES, radio.num_senders - first)
        size = greatest(where(count_from(0) < lanes, load(radio.cluster_size, first), 0))
        _blank_systems(radio, first, size)
        for lane in range(lanes):
            _respond(radio, first + lane, lane)
            _pose_system(radio, first + lane, lane)
        solve_systems(radio, first, size)
        for lane in range(lanes):
            _listen(radio, first + lane, lane)


@stage
def _respond(radio: Radio, place: int, lane: int) -> None:
    """vᴴĥ[j] and vᴴh[j] for all senders j, with this UE's local combiner v at each member."""
    short_loops()
    for member in range(radio.cluster_size[place]):
        ru = radio.cluster[member, place]
        for first in range(0, radio.num_senders, LANES):
            known, true = splat(0j), splat(0j)
            for tap in range(radio.channel.shape[1]):
                combiner = conj(
                    gather(radio.combiner[place, member, tap:], radio.link_beam[ru, first:])
                )
                known = add_product(known, combiner, load(radio.estimate, ru, tap, first))
                true = add_product(true, combiner, load(radio.channel, ru, tap, first))
            store_split(known, radio.known_response, member, first)
            store_split(true, radio.true_response, lane, member, first)


@inline
def _blank_systems(radio: Radio, first: int, size: int) -> None:
    short_loops()
    for row in range(size):
        store(1.0, radio.floor, row, first)
        store_split(0j, radio.weight, row, first)
        for column in range(row + 1):
            store_split(0j, radio.system, row, column, 0)


@inline
def _pose_system(radio: Radio, place: int, lane: int) -> None:
    short_loops()
    response, senders = radio.known_response, radio.num_senders
    for row in range(radio.cluster_size[place]):
        noise = radio.unknown_power[radio.cluster[row, place]] * radio.combiner_power[place, row]
        radio.floor[row, place] = noise
        for part in (REAL, IMAG):
            radio.weight[row, part, place] = response[row, part, place]
        for column in range(row + 1):
            entry = splat(0j)
            for first in range(0, senders, LANES):
                other = conj(load_split(response, column, first))
                entry = add_product(entry, load_split(response, row, first), other)
            summed = total(entry)
            radio.system[row, column, REAL, lane] = summed.real
            radio.system[row, column, IMAG, lane] = summed.imag


@inline
def _listen(radio: Radio, place: int, lane: int) -> None:
    """SINR = |uᴴh[k]|² / (‖u‖² + Σ |uᴴh[j]|²), over the other senders j."""
    short_loops()
    size, noise = radio.cluster_size[place], 0.0
    for member in range(size):
        weight = conjugate_weight(radio, member, place)
        noise += (weight.real**2 + weight.imag**2) * radio.combiner_power[place, member]
    signal = interference = splat(0.0)
    for first in range(0, radio.num_senders, LANES):
        heard = splat(0j)
        for member in range(size):
            response = load_split(radio.true_response, lane, member, first)
            heard = add_product(heard, conjugate_weight(radio, member, place), response)
        signal += where(count_from(first) == place, squared(heard), 0.0)
        interference += where(count_from(first) == place, 0.0, squared(heard))
    add_information(radio, place, total(signal) / (noise + total(interference)))
