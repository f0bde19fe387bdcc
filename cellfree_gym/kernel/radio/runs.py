"""What narrow.py does, for a large network.

A UE hears only the senders at its own ports, a small share of all. So each RU sorts its links by
beam, which makes a port's links one *run*, and only served links get pilot noise and an estimate.
"""

import numpy as np

from cellfree_gym.kernel.compiler import (
    LANES,
    count_from,
    load,
    load_split,
    scatter_add,
    short_loops,
    splat,
    stage,
    total,
    where,
)
from cellfree_gym.kernel.radio.draws import draw_pilot_noise
from cellfree_gym.kernel.radio.narrow import clear_members, fade, solve_block
from cellfree_gym.kernel.radio.port_pairs import chain_by_port, own_products, share_sums
from cellfree_gym.kernel.radio.solver import conjugate_weight, report_information
from cellfree_gym.kernel.radio.state import IMAG, MEMBER, PLACE, REAL, Radio

_ONE = np.uint32(1)


@stage
def receive_by_runs(radio: Radio) -> None:
    """Add to the senders' `information`."""
    short_loops()
    clear_members(radio)
    for port in range(len(radio.edges)):
        radio.edges[port] = 0
    radio.num_served = 0
    for ru in range(len(radio.serves)):
        fade(radio, ru, 0)
        _sort_by_beam(radio, ru)
        _estimate(radio, ru)
    own_products(radio)
    share_sums(radio, chain_by_port(radio))
    for first in range(0, radio.num_senders, LANES):
        solve_block(radio, first)
        for lane in range(min(LANES, radio.num_senders - first)):
            _listen(radio, first + lane, lane)


@stage
def _sort_by_beam(radio: Radio, ru: int) -> None:
    """A counting sort. Port p's run then lies from `edges[p]` to `edges[p + 1]`."""
    short_loops()
    ports, channel, ends = radio.link_port[0], radio.link_channel[0], radio.edges[1:]
    for place in range(radio.num_senders):
        ends[ports[place]] += _ONE
    start = ru * radio.num_senders
    for port in range(ru * radio.antennas, (ru + 1) * radio.antennas):
        ends[port], start = start, start + ends[port]
    for place in range(radio.num_senders):
        at = ends[ports[place]]
        ends[ports[place]] = at + _ONE
        radio.run_place[at] = place
        radio.run_channel[REAL, at] = channel[REAL, place]
        radio.run_channel[IMAG, at] = channel[IMAG, place]


@stage
def _estimate(radio: Radio, ru: int) -> None:
    """ĥ is the received pilot at the link's port: its run's channels on that pilot, and noise.

    The RU's links join `served_links`, in the order of their ports.
    """
    short_loops()
    served, senders, pilots = radio.served_links, radio.num_senders, radio.run_pilot
    places, serves = radio.run_place[ru * senders :], radio.serves[ru]
    known = count = np.uint64(radio.num_served)
    for at in range(senders):
        # Written in any case, which is cheaper than a branch.
        served[PLACE, count], pilots[at] = places[at], radio.pilot[places[at]]
        count += serves[places[at]]
    radio.num_served = int(count)
    draw_pilot_noise(radio, ru, served[PLACE, known:count])
    for link in range(known, count):
        place = served[PLACE, link]
        port, member = radio.link_port[0, place], radio.cluster_size[place]
        heard, pilot, end = splat(0j), radio.pilot[place], np.int64(radio.edges[port + _ONE])
        for first in range(np.int64(radio.edges[port]), end, LANES):
            counts = (load(pilots, first - ru * senders) == pilot) & (count_from(first) < end)
            heard += where(counts, load_split(radio.run_channel, first), 0j)
        estimate = total(heard) + radio.pilot_noise_std * radio.served_noise[link - known]
        served[MEMBER, link], radio.cluster_size[place] = member, member + _ONE
        radio.member_port[place, member] = port
        radio.member_noise[member, place] = radio.unknown_power[ru]
        radio.member_estimate[member, REAL, place] = estimate.real
        radio.member_estimate[member, IMAG, place] = estimate.imag


@stage
def _listen(radio: Radio, place: int, lane: int) -> None:
    """Apply one UE's weights to the true channels of the senders at its ports."""
    short_loops()
    noise = 0.0
    for member in range(radio.cluster_size[place]):
        port, weight = radio.member_port[place, member], conjugate_weight(radio, member, lane)
        noise += weight.real**2 + weight.imag**2
        first, end = np.int64(radio.edges[port]), np.int64(radio.edges[port + _ONE])
        while first + LANES < end:
            heard = weight * load_split(radio.run_channel, first)
            scatter_add(heard, radio.heard, radio.run_place, first)
            first += LANES
        last = where(count_from(first) < end, load_split(radio.run_channel, first), 0j)
        scatter_add(weight * last, radio.heard, radio.run_place, first)
    report_information(radio, place, noise)
