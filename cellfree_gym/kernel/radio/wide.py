"""Fading to mutual information for supports of several beams.

In the beam domain the DFT matrix drops out: a link's channel is one number per beam of its support,
and the subspace projection keeps just those beams of the received pilot.
"""

import math

from cellfree_gym.kernel.compiler import (
    LANES,
    add_product,
    conj,
    gather,
    inline,
    load,
    load_split,
    short_loops,
    splat,
    stage,
    store,
    store_split,
    total,
)
from cellfree_gym.kernel.radio.association import beam_of
from cellfree_gym.kernel.radio.draws import FADING, PILOT_NOISE
from cellfree_gym.kernel.radio.local_lmmse import combine_locally
from cellfree_gym.kernel.radio.solver import (
    conjugate_weight,
    largest_cluster,
    report_information,
    solve_systems,
)
from cellfree_gym.kernel.state import IMAG, REAL, State


@stage
def estimate_wide(state: State) -> None:
    """Set `channel`, `estimate` and σ² as `unknown_power`, RU by RU."""
    short_loops()
    signal, channel = state.pilot_signal, state.channel
    antennas, senders, noise_std = len(signal), state.num_senders, state.pilot_noise_std
    for ru in range(len(channel)):
        for beam in range(antennas):
            for first in range(0, signal.shape[1], LANES):
                store(0j, signal, beam, first)
        for tap in range(channel.shape[1]):
            for first in range(0, senders, LANES):
                store(0j, channel, ru, tap, first)
                store(0j, state.estimate, ru, tap, first)
        unknown = 1.0
        for place in range(senders):
            ue, gain = state.sender[place], state.link_gain[ru, place]
            unknown += gain * (1 - state.serves[ru, place])
            amplitude = math.sqrt(gain * antennas / state.beam_count[ue, ru])
            for tap in range(state.beam_count[ue, ru]):
                channel[ru, tap, place] = arriving = amplitude * state.draws[FADING, ru, tap, place]
                signal[beam_of(state, ue, ru, tap), state.pilot[place]] += arriving
        state.unknown_power[ru] = unknown
        for place in range(senders):
            ue = state.sender[place]
            for tap in range(state.beam_count[ue, ru] * state.serves[ru, place]):
                noise = noise_std * state.draws[PILOT_NOISE, ru, tap, place]
                heard = signal[beam_of(state, ue, ru, tap), state.pilot[place]]
                state.estimate[ru, tap, place] = heard + noise


@stage
def combine_wide(state: State) -> None:
    """Set the senders' `mutual_information`."""
    short_loops()
    combine_locally(state)
    for first in range(0, state.num_senders, LANES):
        lanes = min(LANES, state.num_senders - first)
        size = largest_cluster(state, first)
        _blank_systems(state, size)
        for lane in range(lanes):
            _respond(state, first + lane, lane)
            _pose_system(state, first + lane, lane)
        solve_systems(state, 0, size)
        for lane in range(lanes):
            _listen(state, first + lane, lane)


@stage
def _respond(state: State, place: int, lane: int) -> None:
    """vᴴĥ[j] and vᴴh[j] for all senders j, with this UE's local combiner v at each member."""
    short_loops()
    for member in range(state.cluster_size[place]):
        ru = state.cluster[place, member]
        for first in range(0, state.num_senders, LANES):
            known, true = splat(0j), splat(0j)
            for tap in range(state.channel.shape[1]):
                combiner = conj(
                    gather(state.combiner[place, member, tap:], state.link_beam[ru, first:])
                )
                known = add_product(known, combiner, load(state.estimate, ru, tap, first))
                true = add_product(true, combiner, load(state.channel, ru, tap, first))
            store_split(known, state.known_response, member, first)
            store_split(true, state.true_response, lane, member, first)


@inline
def _blank_systems(state: State, size: int) -> None:
    short_loops()
    for row in range(size):
        store(1.0, state.floor, row, 0)
        store_split(0j, state.weight, row, 0)
        for column in range(row + 1):
            store_split(0j, state.system, 0, row, column, 0)


@inline
def _pose_system(state: State, place: int, lane: int) -> None:
    short_loops()
    response, senders = state.known_response, state.num_senders
    for row in range(state.cluster_size[place]):
        noise = state.unknown_power[state.cluster[place, row]] * state.combiner_power[place, row]
        state.floor[row, lane] = noise
        for part in (REAL, IMAG):
            state.weight[row, part, lane] = response[row, part, place]
        for column in range(row + 1):
            entry = splat(0j)
            for first in range(0, senders, LANES):
                other = conj(load_split(response, column, first))
                entry = add_product(entry, load_split(response, row, first), other)
            summed = total(entry)
            state.system[0, row, column, REAL, lane] = summed.real
            state.system[0, row, column, IMAG, lane] = summed.imag


@inline
def _listen(state: State, place: int, lane: int) -> None:
    """Apply one UE's weights to the true channels of all senders."""
    short_loops()
    size, noise = state.cluster_size[place], 0.0
    for member in range(size):
        weight = conjugate_weight(state, member, lane)
        noise += (weight.real**2 + weight.imag**2) * state.combiner_power[place, member]
    for first in range(0, state.num_senders, LANES):
        heard = splat(0j)
        for member in range(size):
            response = load_split(state.true_response, lane, member, first)
            heard = add_product(heard, conjugate_weight(state, member, lane), response)
        store_split(heard, state.heard, first)
    report_information(state, place, noise)
