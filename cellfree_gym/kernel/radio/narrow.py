"""Fading to mutual information when every support is a single beam, as at the paper's sizes.

Call one beam of one RU a *port*. A link is then one number at one port, and its local combiner is
the port itself, up to a factor that the cluster weights absorb. A UE meets only those who share
one of its ports.
"""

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
    stage,
    store,
    store_split,
    total,
    where,
)
from cellfree_gym.kernel.radio.draws import FADING, PILOT_NOISE
from cellfree_gym.kernel.radio.port_pairs import pose_gram_matrices
from cellfree_gym.kernel.radio.solver import (
    conjugate_weight,
    largest_cluster,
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
    for member in range(len(state.member_estimate)):
        for first in range(0, state.num_senders, LANES):
            store_split(0j, state.member_estimate, member, first)
            store(1.0, state.member_noise, member, first)
    for ru in range(len(state.serves)):
        _fade(state, ru)
        _estimate(state, ru)
    for place in range(state.num_senders):
        spare = state.cluster_size[place]
        state.member_estimate[spare, REAL, place] = state.member_estimate[spare, IMAG, place] = 0


@stage
def combine_narrow(state: State) -> None:
    """Set the senders' `mutual_information`."""
    short_loops()
    pose_gram_matrices(state)
    for first in range(0, state.num_senders, LANES):
        size = largest_cluster(state, first)
        for member in range(size):
            store(load(state.member_noise, member, first), state.floor, member, 0)
            store_split(load_split(state.member_estimate, member, first), state.weight, member, 0)
        solve_systems(state, first // LANES, size)
        for lane in range(min(LANES, state.num_senders - first)):
            _listen(state, first + lane, lane)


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
    """ĥ is the received pilot at the link's port. Only the RU's own UEs keep theirs.

    The others write theirs one past their cluster's end, which is cheaper than a branch.
    """
    short_loops()
    signal, channel = state.pilot_signal, state.port_channel
    senders, noise_std, unknown = state.num_senders, state.pilot_noise_std, state.unknown_power[ru]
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
        state.member_noise[member, place] = unknown
        state.member_estimate[member, REAL, place] = estimate.real
        state.member_estimate[member, IMAG, place] = estimate.imag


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
