"""Fading to mutual information when every support is a single beam, as at the paper's sizes.

A link is then one number at one port, and its local combiner is the port itself, up to a factor
that the cluster weights absorb. A UE meets only those who share one of its ports.

Every stage takes eight UEs at a time: by place up to the fading, and from there on as *receivers*,
which are the same UEs in the order of their clusters' sizes.
"""

import math

import numpy as np

from cellfree_gym.kernel.compiler import (
    LANES,
    complex_zeros,
    count_from,
    flat,
    gather,
    larger,
    load,
    real,
    root,
    scatter_add,
    short_loops,
    smaller,
    splat,
    stage,
    store,
    store_split,
    total,
    transpose,
    where,
)
from cellfree_gym.kernel.radio.draws import FADING, draw_pilot_noise
from cellfree_gym.kernel.radio.listening import listen, note_channels
from cellfree_gym.kernel.radio.port_pairs import largest_cluster, pose_systems, sum_products
from cellfree_gym.kernel.radio.solver import solve_systems
from cellfree_gym.kernel.radio.state import TILE, Radio

_ONE = np.uint32(1)


@stage
def receive_narrow(radio: Radio) -> None:
    """Add to the senders' `information`."""
    short_loops()
    _fade(radio)
    _sort_receivers(radio)
    _list_members(radio)
    draw_pilot_noise(radio)
    _estimate(radio)
    sum_products(radio)
    for first in range(0, radio.num_senders, LANES):
        size = largest_cluster(radio, first)
        pose_systems(radio, first, size)
        solve_systems(radio, first, size)
    listen(radio)


@stage
def _fade(radio: Radio) -> None:
    """Set each link's h = sqrt(g·M)·ν, and add it to the pilot signal at its port.

    An RU's σ² is 1 + Σ g over the senders that it does not serve.
    """
    short_loops()
    signal, pilots, antennas = flat(radio.pilot_signal), radio.pilot_signal.shape[1], radio.antennas
    empty = math.ceil(radio.num_senders / LANES) * LANES
    for first in range(0, radio.num_senders, LANES):
        power = gather(radio.power, radio.sender[first:])
        store(where(count_from(first) < radio.num_senders, power, 0.0), radio.sender_power, first)
    for ru in range(len(radio.serves)):
        if ru % LANES == 0:
            _look_up_links(radio, ru)
        for first in range(ru * antennas * pilots, (ru + 1) * antennas * pilots, LANES):
            store(0j, signal, first)
        unknown = real(complex_zeros(radio.link_gain))
        for first in range(0, radio.num_senders, LANES):
            gain = load(radio.link_gain, ru % LANES, first) * load(radio.sender_power, first)
            channel = root(gain * antennas) * load(radio.draws, FADING, ru, 0, first)
            port, pilot = load(radio.link_port, ru % LANES, first), load(radio.pilot, first)
            note_channels(radio, ru, first, channel, port)
            scatter_add(channel, signal, port * pilots + pilot)
            unknown += where(load(radio.serves, ru, first), 0.0, gain)
        radio.unknown_power[ru] = 1 + total(unknown)
        for first in range(empty, len(radio.tiles) * TILE, LANES):
            note_channels(radio, ru, first, splat(0j), splat(0))


@stage
def _look_up_links(radio: Radio, ru: int) -> None:
    """The senders' gains and ports at eight RUs from `ru` on, a row for each."""
    short_loops()
    for first in range(0, radio.num_senders, LANES):
        transpose(radio.gain, radio.sender, radio.link_gain, ru, first)
        transpose(radio.first_port, radio.sender, radio.link_port, ru, first)


@stage
def _sort_receivers(radio: Radio) -> None:
    """By falling cluster size, so that eight clusters side by side need little filling up."""
    short_loops()
    starts, sizes, count = radio.size_start, radio.cluster_size, 0
    for size in range(len(starts)):
        starts[size] = 0
    for place in range(radio.num_senders):
        starts[sizes[place]] += _ONE
    for size in range(len(starts) - 1, -1, -1):
        starts[size], count = count, count + starts[size]
    for first in range(0, radio.num_senders, LANES):
        store(0, radio.receiver_size, first)
    for place in range(radio.num_senders):
        receiver = starts[sizes[place]]
        starts[sizes[place]] = receiver + _ONE
        radio.receiver_place[receiver], radio.receiver_size[receiver] = place, sizes[place]


@stage
def _list_members(radio: Radio) -> None:
    """Sort each cluster by rising RU, by insertion. The number of RUs fills it up.

    `member_link` lists the same links as indices into a flat (RU, place) array.
    """
    short_loops()
    members, beyond = radio.member_ru, len(radio.serves)
    for first in range(0, radio.num_senders, LANES):
        places, sizes = radio.receiver_place[first:], load(radio.receiver_size, first)
        for member in range(largest_cluster(radio, first)):
            ru = where(sizes > member, gather(radio.cluster[member], places), beyond)
            for earlier in range(member):
                other = load(members, earlier, first)
                store(smaller(ru, other), members, earlier, first)
                ru = larger(ru, other)
            store(ru, members, member, first)
    links = 0
    for first in range(0, radio.num_senders, LANES):
        for member in range(largest_cluster(radio, first)):
            ru = smaller(load(members, member, first), beyond - 1)
            link = ru * len(radio.sender) + load(radio.receiver_place, first)
            store(link, radio.member_link, links)
            links += LANES
    radio.num_member_links = links


@stage
def _estimate(radio: Radio) -> None:
    """ĥ is the received pilot at the link's port, with its noise. It goes into `weight`."""
    short_loops()
    signal, pilots, links = flat(radio.pilot_signal), radio.pilot_signal.shape[1], 0
    for first in range(0, radio.num_senders, LANES):
        places = radio.receiver_place[first:]
        ue, pilot = gather(radio.sender, places), gather(radio.pilot, places)
        for member in range(largest_cluster(radio, first)):
            ru = smaller(load(radio.member_ru, member, first), len(radio.serves) - 1)
            port = gather(flat(radio.first_port), ue * radio.first_port.shape[1] + ru)
            heard = gather(signal, port * pilots + pilot)
            heard += radio.pilot_noise_std * load(radio.member_noise, links)
            is_member = load(radio.receiver_size, first) > member
            store_split(where(is_member, heard, 0j), radio.weight, member, first)
            unknown = gather(radio.unknown_power, ru)
            store(where(is_member, unknown, 1.0), radio.floor, member, first)
            store(port, radio.member_port, member, first)
            links += LANES
