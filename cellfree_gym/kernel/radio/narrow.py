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
from cellfree_gym.kernel.radio.state import IMAG, REAL, Radio


@stage
def estimate_narrow(radio: Radio) -> None:
    """Fade every link, and list each cluster's ports and estimates, by rising RU."""
    short_loops()
    for place in range(radio.num_senders):
        radio.cluster_size[place] = 0
    for member in range(len(radio.member_estimate)):
        for first in range(0, radio.num_senders, LANES):
            store_split(0j, radio.member_estimate, member, first)
            store(1.0, radio.member_noise, member, first)
    for ru in range(len(radio.serves)):
        _fade(radio, ru)
        _estimate(radio, ru)
    for place in range(radio.num_senders):
        spare = radio.cluster_size[place]
        radio.member_estimate[spare, REAL, place] = radio.member_estimate[spare, IMAG, place] = 0


@stage
def combine_narrow(radio: Radio) -> None:
    """Set the senders' `information`."""
    short_loops()
    pose_gram_matrices(radio)
    for first in range(0, radio.num_senders, LANES):
        size = largest_cluster(radio, first)
        for member in range(size):
            store(load(radio.member_noise, member, first), radio.floor, member, 0)
            store_split(load_split(radio.member_estimate, member, first), radio.weight, member, 0)
        solve_systems(radio, first // LANES, size)
        for lane in range(min(LANES, radio.num_senders - first)):
            _listen(radio, first + lane, lane)


@inline
def _fade(radio: Radio, ru: int) -> None:
    """h = sqrt(g·M)·ν, and σ² = 1 + Σ g over the senders that the RU does not serve."""
    short_loops()
    antennas, senders = len(radio.pilot_signal), radio.num_senders
    unknown = splat(0.0)
    for first in range(0, senders, LANES):
        gain = where(count_from(first) < senders, load(radio.link_gain, ru, first), 0.0)
        channel = root(gain * antennas) * load(radio.draws, FADING, ru, 0, first)
        store_split(channel, radio.port_channel, ru, first)
        unknown += where(load(radio.serves, ru, first) == 0, gain, 0.0)
    radio.unknown_power[ru] = 1 + total(unknown)


@inline
def _estimate(radio: Radio, ru: int) -> None:
    """ĥ is the received pilot at the link's port. Only the RU's own UEs keep theirs.

    The others write theirs one past their cluster's end, which is cheaper than a branch.
    """
    short_loops()
    signal, channel = radio.pilot_signal, radio.port_channel
    senders, noise_std, unknown = radio.num_senders, radio.pilot_noise_std, radio.unknown_power[ru]
    for beam in range(len(signal)):
        for first in range(0, signal.shape[1], LANES):
            store(0j, signal, beam, first)
    for place in range(senders):
        arriving = complex(channel[ru, REAL, place], channel[ru, IMAG, place])
        signal[radio.link_beam[ru, place], radio.pilot[place]] += arriving
    for place in range(senders):
        beam, member = radio.link_beam[ru, place], radio.cluster_size[place]
        noise = radio.draws[PILOT_NOISE, ru, 0, place]
        estimate = signal[beam, radio.pilot[place]]
        estimate += complex(noise_std * noise.real, noise_std * noise.imag)
        radio.cluster_size[place] = member + radio.serves[ru, place]
        radio.cluster[place, member] = ru
        radio.member_port[place, member] = ru * len(signal) + beam
        radio.member_noise[member, place] = unknown
        radio.member_estimate[member, REAL, place] = estimate.real
        radio.member_estimate[member, IMAG, place] = estimate.imag


@stage
def _listen(radio: Radio, place: int, lane: int) -> None:
    """Apply one UE's weights to the true channels of all senders."""
    short_loops()
    heard, senders, noise = radio.heard, radio.num_senders, 0.0
    for member in range(radio.cluster_size[place]):
        ru, weight = radio.cluster[place, member], conjugate_weight(radio, member, lane)
        noise += weight.real**2 + weight.imag**2
        beam = radio.link_beam[ru, place]
        for first in range(0, senders, LANES):
            at_port = load(radio.link_beam, ru, first) == beam
            channel = where(at_port, load_split(radio.port_channel, ru, first), 0j)
            store_split(add_product(load_split(heard, first), weight, channel), heard, first)
    report_information(radio, place, noise)
