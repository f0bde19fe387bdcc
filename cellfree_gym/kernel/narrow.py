"""Fading to mutual information when every support is a single beam, as at the paper's sizes.

Call one beam of one RU a *port*. A link is then one number at one port, and its local combiner is
the port itself, up to a factor that the cluster weights absorb. A UE meets only those who share
one of its ports.

An entry of GGᴴ is Σ ĥ[p,j]·conj(ĥ[q,j]) over the UEs j that are served at both ports p and q. It
does not depend on whose system it stands in. So each UE adds the products of its own estimates to
a table of port pairs, and later reads its whole matrix from the same cells.
"""

import numpy as np

from cellfree_gym.kernel.draws import FADING, PILOT_NOISE
from cellfree_gym.kernel.jit import inline, short_loops, stage
from cellfree_gym.kernel.lanes import (
    LANES,
    add_product,
    count_from,
    load,
    load_split,
    root,
    splat,
    store,
    store_split,
    total,
    where,
)
from cellfree_gym.kernel.solver import (
    blank_systems,
    conjugate_weight,
    pose_entry,
    pose_row,
    report_information,
    solve_systems,
)
from cellfree_gym.kernel.state import IMAG, REAL, State


@stage
def estimate_narrow(state: State) -> None:
    """Fade every link, and list each cluster's ports and estimates, by rising RU."""
    short_loops()
    for place in range(state.num_senders):
        state.cluster_size[place] = 0
    for ru in range(len(state.serves)):
        _fade(state, ru)
        _estimate(state, ru)


@stage
def combine_narrow(state: State) -> None:
    """Set the senders' `mutual_information`."""
    short_loops()
    _sum_products(state)
    entries = 0
    for first in range(0, state.num_senders, LANES):
        lanes = min(LANES, state.num_senders - first)
        size = blank_systems(state, first)
        for lane in range(lanes):
            entries = _pose_system(state, first + lane, lane, entries)
        solve_systems(state, size)
        for lane in range(lanes):
            _listen(state, first + lane, lane)
    for entry in range(entries):
        state.pair_sum[state.entry_cell[entry]] = 0
    if len(state.pair_key):
        for entry in range(entries):
            state.pair_key[state.entry_cell[entry]] = 0


@inline
def _fade(state: State, ru: int) -> None:
    """h = sqrt(g·M)·ν, and σ² = 1 + Σ g over the senders that the RU does not serve."""
    short_loops()
    antennas, senders = len(state.pilot_signal), state.num_senders
    unknown = splat(0.0)
    for first in range(0, senders, LANES):
        gain = where(count_from(first) < senders, load(state.link_gain, ru, first), 0.0)
        channel = root(gain * antennas) * load(state.draws, FADING, ru, 0, first)
        store_split(channel, state.port_channel, ru, first)
        unknown += where(load(state.serves, ru, first) == 0, gain, 0.0)
    state.unknown_power[ru] = 1 + total(unknown)


@inline
def _estimate(state: State, ru: int) -> None:
    """ĥ is the received pilot at the link's port. Only the RU's own UEs keep theirs."""
    short_loops()
    signal, channel = state.pilot_signal, state.port_channel
    senders, noise_std = state.num_senders, state.pilot_noise_std
    for beam in range(len(signal)):
        for first in range(0, signal.shape[1], LANES):
            store(0j, signal, beam, first)
    for place in range(senders):
        arriving = complex(channel[ru, REAL, place], channel[ru, IMAG, place])
        signal[state.link_beam[ru, place], state.pilot[place]] += arriving
    for place in range(senders):
        beam, member = state.link_beam[ru, place], state.cluster_size[place]
        noise = state.draws[PILOT_NOISE, ru, 0, place]
        estimate = signal[beam, state.pilot[place]]
        estimate += complex(noise_std * noise.real, noise_std * noise.imag)
        state.cluster_size[place] = member + state.serves[ru, place]
        state.cluster[place, member] = ru
        state.member_port[place, member] = ru * len(signal) + beam
        state.member_estimate[place, member] = estimate


@stage
def _sum_products(state: State) -> None:
    short_loops()
    ports, entries = len(state.contamination), 0
    for place in range(state.num_senders):
        port, estimate = state.member_port[place], state.member_estimate[place]
        for row in range(state.cluster_size[place]):
            own, row_key = estimate[row], port[row] * ports
            for column in range(row + 1):
                cell = _cell_of(state, np.uint64(row_key + port[column]))
                state.pair_sum[cell] += own * estimate[column].conjugate()
                state.entry_cell[np.uint64(entries + column)] = cell
            entries += row + 1


@inline
def _cell_of(state: State, pair: np.uint64) -> np.uint64:
    """A small network has a cell for every pair of ports. A large one hashes the pairs in use."""
    keys = state.pair_key
    if len(keys) == 0:
        return pair
    key, last = pair + np.uint64(1), np.uint64(len(keys) - 1)
    cell = (key * np.uint64(0x9E3779B97F4A7C15) >> np.uint64(32)) & last
    while (keys[cell] != key) & (keys[cell] != 0):
        cell = (cell + np.uint64(1)) & last
    keys[cell] = key
    return cell


@stage
def _pose_system(state: State, place: int, lane: int, entries: int) -> int:
    short_loops()
    for row in range(state.cluster_size[place]):
        noise = state.unknown_power[state.cluster[place, row]]
        pose_row(state, row, lane, noise, state.member_estimate[place, row])
        for column in range(row + 1):
            entry = state.pair_sum[state.entry_cell[np.uint64(entries + column)]]
            pose_entry(state, row, column, lane, entry)
        entries += row + 1
    return entries


@stage
def _listen(state: State, place: int, lane: int) -> None:
    """Apply one UE's weights to the true channels of all senders."""
    short_loops()
    heard, senders, noise = state.heard, state.num_senders, 0.0
    for member in range(state.cluster_size[place]):
        ru, weight = state.cluster[place, member], conjugate_weight(state, member, lane)
        noise += weight.real**2 + weight.imag**2
        beam = state.link_beam[ru, place]
        for first in range(0, senders, LANES):
            at_port = load(state.link_beam, ru, first) == beam
            channel = where(at_port, load_split(state.port_channel, ru, first), 0j)
            store_split(add_product(load_split(heard, first), weight, channel), heard, first)
    report_information(state, place, noise)
