"""The SINR when every support is a single beam: each UE's weights on the true channels.

A UE hears only the senders at its own ports. Masking the others is faster than sorting them out.
The sums for a *tile* of senders stay in the CPU's registers while a UE goes through its cluster,
and the tile's channels stay in its cache while all UEs take their turn.
"""

import math
from typing import Any

import numpy as np

from cellfree_gym.kernel.compiler import (
    LANES,
    add_product,
    complex_zeros,
    conj,
    count_from,
    from_parts,
    imaginary,
    inline,
    load,
    load_split,
    real,
    short_loops,
    splat,
    squared,
    stage,
    store,
    store_split,
    total,
    where,
)
from cellfree_gym.kernel.radio.port_pairs import largest_cluster
from cellfree_gym.kernel.radio.solver import add_information
from cellfree_gym.kernel.radio.state import IMAG, REAL, TILE, Radio

_PORT = 2
"""In `tiles` and `filters`, the port follows `REAL` and `IMAG` as a third real number."""


@inline
def note_channels(radio: Radio, ru: int, first: int, channel: Any, port: Any) -> None:
    """Eight senders' h and ports. A tile's lie together, so that one pointer reaches them all."""
    row, place = radio.tiles[np.uint32(first) // TILE, ru], np.uint32(first) % TILE
    store(real(channel), row, REAL * TILE + place)
    store(imaginary(channel), row, IMAG * TILE + place)
    store(port, row, _PORT * TILE + place)


@stage
def listen(radio: Radio) -> None:
    """SINR = |wᴴh[k]|² / (‖w‖² + Σ |wᴴh[j]|²), over the other senders j.

    `filters` gets conj(w) in the channels' precision.
    """
    short_loops()
    filters, powers, senders = radio.filters, radio.heard_power, radio.num_senders
    for first in range(0, senders, LANES):
        noise = splat(0.0)
        for member in range(largest_cluster(radio, first)):
            weight = load_split(radio.weight, member, first)
            store_split(conj(weight), filters, member, first)
            store(load(radio.member_port, member, first), filters, member, _PORT, first)
            noise += squared(weight)
        store(noise, radio.unwanted_power, first)
    for tile in range(math.ceil(senders / TILE)):
        for receiver in range(senders):
            own = np.int64(radio.receiver_place[receiver]) - tile * TILE
            radio.unwanted_power[receiver] += _hear_tile(radio, receiver, radio.tiles[tile], own)
            if 0 <= own < TILE:
                radio.wanted_power[receiver] = powers[own]
    for receiver in range(senders):
        sinr = radio.wanted_power[receiver] / radio.unwanted_power[receiver]
        add_information(radio, radio.receiver_place[receiver], sinr)


@inline
def _hear_tile(radio: Radio, receiver: int, tile: Any, own: Any) -> Any:
    """Set `heard_power`, and return its sum without the receiver's `own` place.

    Only variables can stay in registers, and no array: hence the five.
    """
    short_loops()
    filters, powers = radio.filters, radio.heard_power
    a = b = c = d = e = complex_zeros(filters)
    for member in range(radio.receiver_size[receiver]):
        row, port = tile[radio.member_ru[member, receiver]], filters[member, _PORT, receiver]
        weight = complex(filters[member, REAL, receiver], filters[member, IMAG, receiver])
        a = add_product(a, weight, _at_port(row, port, 0))
        b = add_product(b, weight, _at_port(row, port, LANES))
        c = add_product(c, weight, _at_port(row, port, 2 * LANES))
        d = add_product(d, weight, _at_port(row, port, 3 * LANES))
        e = add_product(e, weight, _at_port(row, port, 4 * LANES))
    others = _note_power(powers, a, 0, own) + _note_power(powers, b, LANES, own)
    others += _note_power(powers, c, 2 * LANES, own) + _note_power(powers, d, 3 * LANES, own)
    return total(others + _note_power(powers, e, 4 * LANES, own))


@inline
def _at_port(row: Any, port: Any, first: int) -> Any:
    channel = from_parts(load(row, REAL * TILE + first), load(row, IMAG * TILE + first))
    return where(load(row, _PORT * TILE + first) == port, channel, 0j)


@inline
def _note_power(powers: Any, heard: Any, first: int, own: int) -> Any:
    store(squared(heard), powers, first)
    return where(count_from(first) == own, 0.0, squared(heard))
