"""Fading to mutual information when every support is a single beam, as at the paper's sizes.

Call one beam of one RU a *port*. A link is then one number at one port, and its local combiner is
the port itself, up to a factor that the cluster weights absorb. A UE meets only those who share
one of its ports. The stages here visit all links, which is fastest in a small network; runs.py
has those for a large one.
"""

from typing import Any

import numpy as np

from cellfree_gym.kernel.compiler import (
    LANES,
    add_product,
    count_from,
    inline,
    load,
    load_split,
    root,
    short_loops,
    splat,
    squared,
    stage,
    store,
    store_split,
    total,
    where,
)
from cellfree_gym.kernel.radio.draws import FADING, PILOT_NOISE
from cellfree_gym.kernel.radio.port_pairs import chain_by_table, own_products, share_sums
from cellfree_gym.kernel.radio.solver import (
    add_information,
    conjugate_weight,
    largest_cluster,
    solve_systems,
)
from cellfree_gym.kernel.radio.state import IMAG, REAL, Radio


@stage
def receive_narrow(radio: Radio) -> None:
    """Add to the senders' `information`."""
    short_loops()
    clear_members(radio)
    for ru in range(len(radio.serves)):
        fade(radio, ru, ru)
        _estimate(radio, ru)
    for place in range(radio.num_senders):
        spare = radio.cluster_size[place]
        radio.member_estimate[spare, REAL, place] = radio.member_estimate[spare, IMAG, place] = 0
    own_products(radio)
    share_sums(radio, chain_by_table(radio))
    for first in range(0, radio.num_senders, LANES):
        solve_block(radio, first)
        for lane in range(min(LANES, radio.num_senders - first)):
            _listen(radio, first + lane, lane)


@stage
def clear_members(radio: Radio) -> None:
    """The clusters are listed anew, by rising RU, with each member's port and estimate."""
    short_loops()
    for place in range(radio.num_senders):
        radio.cluster_size[place] = 0
    for member in range(len(radio.member_estimate)):
        for first in range(0, radio.num_senders, LANES):
            store_split(0j, radio.member_estimate, member, first)
            store(1.0, radio.member_noise, member, first)


@stage
def fade(radio: Radio, ru: Any, row: Any) -> None:
    """Put the RU's h = sqrt(g·M)·ν and ports into a row of `link_channel` and `link_port`.

    Its σ² is 1 + Σ g over the senders that it does not serve.
    """
    short_loops()
    senders, gains, ru, row = radio.num_senders, radio.gains, np.uint64(ru), np.uint64(row)
    for place in range(senders):
        ue = radio.sender[place]
        gains[place] = radio.gain[ue, ru] * radio.power[ue]
        radio.link_port[row, place] = ru * np.uint64(radio.antennas) + radio.first_beam[ue, ru]
    unknown = splat(0.0)
    for first in range(0, senders, LANES):
        gain = where(count_from(first) < senders, load(gains, first), 0.0)
        channel = root(gain * radio.antennas) * load(radio.draws, FADING, ru, 0, first)
        store_split(channel, radio.link_channel, row, first)
        unknown += where(load(radio.serves, ru, first) == 0, gain, 0.0)
    radio.unknown_power[ru] = 1 + total(unknown)


@stage
def solve_block(radio: Radio, first: int) -> None:
    """Set `weight` for the eight senders from `first` on."""
    short_loops()
    size = largest_cluster(radio, first)
    for member in range(size):
        store(load(radio.member_noise, member, first), radio.floor, member, 0)
        store_split(load_split(radio.member_estimate, member, first), radio.weight, member, 0)
    solve_systems(radio, first // LANES, size)


@inline
def _estimate(radio: Radio, ru: int) -> None:
    """ĥ is the received pilot at the link's port. Only the RU's own UEs keep theirs.

    The others write theirs one past their cluster's end, which is cheaper than a branch.
    """
    short_loops()
    signal, channel, ports = radio.pilot_signal, radio.link_channel[ru], radio.link_port[ru]
    senders, noise_std, unknown = radio.num_senders, radio.pilot_noise_std, radio.unknown_power[ru]
    first_port = np.uint64(ru * radio.antennas)
    for beam in range(len(signal)):
        for first in range(0, signal.shape[1], LANES):
            store(0j, signal, beam, first)
    for place in range(senders):
        arriving = complex(channel[REAL, place], channel[IMAG, place])
        signal[ports[place] - first_port, radio.pilot[place]] += arriving
    for place in range(senders):
        member, noise = radio.cluster_size[place], radio.draws[PILOT_NOISE, ru, 0, place]
        estimate = signal[ports[place] - first_port, radio.pilot[place]]
        estimate += complex(noise_std * noise.real, noise_std * noise.imag)
        radio.cluster_size[place] = member + radio.serves[ru, place]
        radio.cluster[place, member], radio.member_port[place, member] = ru, ports[place]
        radio.member_noise[member, place] = unknown
        radio.member_estimate[member, REAL, place] = estimate.real
        radio.member_estimate[member, IMAG, place] = estimate.imag


@stage
def _listen(radio: Radio, place: int, lane: int) -> None:
    """Apply one UE's weights to the true channels of all senders, eight senders at a time."""
    short_loops()
    size, rus, ports = radio.cluster_size[place], radio.cluster[place], radio.member_port[place]
    noise, signal, interference = 0.0, splat(0.0), splat(0.0)
    for member in range(size):
        weight = radio.own_weight[member] = conjugate_weight(radio, member, lane)
        noise += weight.real**2 + weight.imag**2
    for first in range(0, radio.num_senders, LANES):
        heard = splat(0j)
        for member in range(size):
            at_port = load(radio.link_port, rus[member], first) == ports[member]
            channel = where(at_port, load_split(radio.link_channel, rus[member], first), 0j)
            heard = add_product(heard, radio.own_weight[member], channel)
        power, is_own = squared(heard), count_from(first) == place
        signal += where(is_own, power, 0.0)
        interference += where(is_own, 0.0, power)
    add_information(radio, place, total(signal) / (noise + total(interference)))
