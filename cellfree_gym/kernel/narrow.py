"""Fading to mutual information when every support is a single beam, as at the paper's sizes.

A link is then one number at one port, and its local combiner is the port itself, up to a factor
that the cluster weights absorb. A UE meets only those who share one of its ports.

Every stage takes eight UEs at a time: by place up to the fading, and from there on as *receivers*,
which are the same UEs in the order of their clusters' sizes.
"""

import math
from typing import Annotated, Any, ClassVar, TypeAlias

import numpy as np
from numpy.typing import NDArray

from cellfree_gym.base.arrays import Complexes, Floats, Indices
from cellfree_gym.config import Config
from cellfree_gym.kernel.association import BeamRadio
from cellfree_gym.kernel.compiler import (
    LANES,
    add_product,
    complex_zeros,
    conj,
    count_from,
    flat,
    from_parts,
    gather,
    imaginary,
    inline,
    larger,
    load,
    load_split,
    padded,
    real,
    root,
    scatter_add,
    short_loops,
    smaller,
    splat,
    squared,
    stage,
    store,
    store_split,
    total,
    transpose,
    where,
)
from cellfree_gym.kernel.draws import FADING, draw_pilot_noise
from cellfree_gym.kernel.solver import add_information, solve_systems
from cellfree_gym.kernel.state import DATA, IMAG, PILOT_AND_DATA, REAL, radio_axes

LARGEST_SINGLE_GAIN = 1e5
"""Of g·M. Up to there, channels of 32 bits keep I within 1e-4 of the NumPy reference."""
TILE = 5 * LANES
"""So many complex numbers of 32 bits fit the 16 registers of AVX2, beside their operands."""

_MOST_CELLS, _MOST_CELLS_PER_ENTRY = 2**15, 8
"""Beyond that, clearing a cell for every pair of ports costs more than numbering those in use."""
_PORT = 2
"""In `tiles` and `filters`, the port follows `REAL` and `IMAG` as a third real number."""
_ONE = np.uint32(1)

Reals: TypeAlias = NDArray[np.floating]
ComplexReals: TypeAlias = NDArray[np.complexfloating]
"""In the precision of the record's class."""


class NarrowRadio(BeamRadio):
    """The scratch for links of one beam, with channels of 64 bits."""

    is_narrow: ClassVar[bool] = True

    # By place
    sender_power: Annotated[Reals, "place"]
    data_amplitude: Annotated[Reals, "place"]
    link_gain: Annotated[Reals, "lane", "place"]
    link_port: Annotated[Indices, "lane", "place"]
    pilot_signal: Annotated[ComplexReals, "port", "pilot"]
    tiles: Annotated[Reals, "tile", "ru", "three_tiles"]

    # By receiver. `floor` and `weight` are in that order too.
    size_start: Annotated[Indices, "member_and_spare"]
    receiver_place: Annotated[Indices, "place"]
    receiver_size: Annotated[Indices, "place"]
    member_ru: Annotated[Indices, "member", "place"]
    member_port: Annotated[Indices, "member", "place"]
    member_link: Annotated[Indices, "member_link"]
    member_noise: Annotated[NDArray[np.complex64], "member_link"]
    cells: Annotated[Indices, "lane_group", "member", "member", "lane"]
    pair_sums: Annotated[Complexes, "cell"]
    filters: Annotated[Reals, "member", "three", "place"]
    heard_power: Annotated[Reals, "in_tile"]
    wanted_power: Annotated[Floats, "place"]
    unwanted_power: Annotated[Floats, "place"]

    # In a small network, the first cell of each port's pairs; empty otherwise
    row_start: Annotated[Indices, "small_port"]

    # In a large network; empty otherwise
    port_edge: Annotated[Indices, "large_port"]
    last_cell: Annotated[Indices, "large_port"]
    by_port: Annotated[Indices, "served_link", "two"]

    def __init__(self, config: Config) -> None:
        axes, active = radio_axes(config), min(config.max_active, config.num_ues)
        places, members, ports = axes["place"], axes["member"], axes["port"]
        pairs, entries = ports * (ports + 1) // 2, active * members * (members + 1) // 2
        small = pairs <= min(_MOST_CELLS, _MOST_CELLS_PER_ENTRY * entries)
        super().__init__(
            config,
            taps=1,
            tile=math.ceil(places / TILE),
            in_tile=TILE,
            three_tiles=3 * TILE,
            member_and_spare=members + 1,
            member_link=members * places,
            lane_group=places // LANES,
            cell=padded(LANES + (pairs if small else entries)),
            small_port=small * ports,
            large_port=(not small) * ports,
            served_link=(not small) * active * members,
        )
        self.row_start[:] = LANES + np.arange(small * ports).cumsum()


class SingleRadio(NarrowRadio, real=np.float32):
    """The same for links of ordinary strength: twice as many channels of 32 bits fit a register.

    The cluster weights keep 64 bits, since a Gram matrix squares the range of the channels.
    """


@stage
def combine(radio: NarrowRadio) -> None:
    """Steps 3 to 6: set the true channels in `tiles`, and the cluster weights in `weight`."""
    short_loops()
    _fade(radio)
    _sort_receivers(radio)
    links = _list_members(radio)
    draw_pilot_noise(radio, radio.member_link, radio.member_noise[:links])
    _estimate(radio)
    _sum_products(radio)
    for first in range(0, radio.num_senders, LANES):
        size = _largest_cluster(radio, first)
        _pose_systems(radio, first, size)
        solve_systems(radio, first, size)


@stage
def _fade(radio: NarrowRadio) -> None:
    """Set each link's h = sqrt(g·M)·ν, and add it to the pilot signal at its port.

    An RU's σ² is 1 + Σ p·g over the senders that it does not serve.
    """
    short_loops()
    signal, pilots, antennas = flat(radio.pilot_signal), radio.pilot_signal.shape[1], radio.antennas
    empty = math.ceil(radio.num_senders / LANES) * LANES
    for first in range(0, radio.num_senders, LANES):
        power = gather(radio.power[PILOT_AND_DATA], radio.sender[first:])
        store(where(count_from(first) < radio.num_senders, power, 0.0), radio.sender_power, first)
        store(root(gather(radio.power[DATA], radio.sender[first:])), radio.data_amplitude, first)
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
            amplitude = load(radio.data_amplitude, first)
            _note_channels(radio, ru, first, channel * amplitude, port)
            scatter_add(channel, signal, port * pilots + pilot)
            unknown += where(load(radio.serves, ru, first), 0.0, gain * amplitude * amplitude)
        radio.unknown_power[ru] = 1 + total(unknown)
        for first in range(empty, len(radio.tiles) * TILE, LANES):
            _note_channels(radio, ru, first, splat(0j), splat(0))


@stage
def _look_up_links(radio: NarrowRadio, ru: int) -> None:
    """The senders' gains and ports at eight RUs from `ru` on, a row for each."""
    short_loops()
    for first in range(0, radio.num_senders, LANES):
        transpose(radio.gain, radio.sender, radio.link_gain, ru, first)
        transpose(radio.first_port, radio.sender, radio.link_port, ru, first)


@stage
def _sort_receivers(radio: NarrowRadio) -> None:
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
def _list_members(radio: NarrowRadio) -> int:
    """Sort each cluster by rising RU, by insertion. The number of RUs fills it up.

    `member_link` lists the same links as indices into a flat (RU, place) array. Returns its length.
    """
    short_loops()
    members, beyond = radio.member_ru, len(radio.serves)
    for first in range(0, radio.num_senders, LANES):
        places, sizes = radio.receiver_place[first:], load(radio.receiver_size, first)
        for member in range(_largest_cluster(radio, first)):
            ru = where(sizes > member, gather(radio.cluster[member], places), beyond)
            for earlier in range(member):
                other = load(members, earlier, first)
                store(smaller(ru, other), members, earlier, first)
                ru = larger(ru, other)
            store(ru, members, member, first)
    links = 0
    for first in range(0, radio.num_senders, LANES):
        for member in range(_largest_cluster(radio, first)):
            ru = smaller(load(members, member, first), beyond - 1)
            link = ru * len(radio.sender) + load(radio.receiver_place, first)
            store(link, radio.member_link, links)
            links += LANES
    return links


@stage
def _estimate(radio: NarrowRadio) -> None:
    """ĥ is the received pilot at the link's port, with its noise. √p·ĥ goes into `weight`."""
    short_loops()
    signal, pilots, links = flat(radio.pilot_signal), radio.pilot_signal.shape[1], 0
    for first in range(0, radio.num_senders, LANES):
        places = radio.receiver_place[first:]
        ue, pilot = gather(radio.sender, places), gather(radio.pilot, places)
        amplitude = gather(radio.data_amplitude, places)
        for member in range(_largest_cluster(radio, first)):
            ru = smaller(load(radio.member_ru, member, first), len(radio.serves) - 1)
            port = gather(flat(radio.first_port), ue * radio.first_port.shape[1] + ru)
            heard = gather(signal, port * pilots + pilot)
            heard += radio.pilot_noise_std * load(radio.member_noise, links)
            is_member = load(radio.receiver_size, first) > member
            store_split(where(is_member, heard * amplitude, 0j), radio.weight, member, first)
            unknown = gather(radio.unknown_power, ru)
            store(where(is_member, unknown, 1.0), radio.floor, member, first)
            store(port, radio.member_port, member, first)
            links += LANES


# GGᴴ for all UEs at once
#
# Its entry for two ports p and q is Σ ĥ[p,j]·conj(ĥ[q,j]) over the UEs j that are served at both.
# So each pair of ports gets a *cell* in `pair_sums`. Each UE adds the products of its own estimates
# to their cells, and then reads the sums back. The first eight cells take the zeros with which
# smaller clusters are filled up, one for each lane so that none waits for another.


@inline
def _largest_cluster(radio: NarrowRadio, first: int) -> int:
    """The largest size among the eight receivers from `first` on."""
    return int(radio.receiver_size[first])


@stage
def _sum_products(radio: NarrowRadio) -> None:
    """Fill `pair_sums` from the estimates in `weight`."""
    short_loops()
    used = _number_used_pairs(radio) if len(radio.port_edge) else _number_all_pairs(radio)
    for cell in range(0, used, LANES):
        store(0j, radio.pair_sums, cell)
    for first in range(0, radio.num_senders, LANES):
        cells = radio.cells[first // LANES]
        for row in range(_largest_cluster(radio, first)):
            own = load_split(radio.weight, row, first)
            for column in range(row + 1):
                product = own * conj(load_split(radio.weight, column, first))
                scatter_add(product, radio.pair_sums, cells[row, column])


@stage
def _pose_systems(radio: NarrowRadio, first: int, size: int) -> None:
    """Fill the lower triangle of `system` for the eight receivers from `first` on."""
    short_loops()
    cells = radio.cells[first // LANES]
    for row in range(size):
        for column in range(row + 1):
            store_split(gather(radio.pair_sums, cells[row, column]), radio.system, row, column, 0)


@stage
def _number_all_pairs(radio: NarrowRadio) -> int:
    """A small network has a cell for every pair, used or not. Returns the number of cells."""
    short_loops()
    for first in range(0, radio.num_senders, LANES):
        cells = radio.cells[first // LANES]
        for row in range(_largest_cluster(radio, first)):
            is_member = load(radio.receiver_size, first) > row
            start = gather(radio.row_start, radio.member_port[row, first:])
            for column in range(row + 1):
                cell = start + load(radio.member_port, column, first)
                store(where(is_member, cell, count_from(0)), cells, row, column, 0)
    return len(radio.pair_sums)


@stage
def _number_used_pairs(radio: NarrowRadio) -> int:
    """A large one numbers the pairs that it meets, by their higher port.

    `last_cell` has each lower port's last cell. If that is older than the higher port's first
    cell, the pair is new.
    """
    short_loops()
    for first in range(0, radio.num_senders, LANES):
        for row in range(_largest_cluster(radio, first)):
            for column in range(row + 1):
                store(count_from(0), radio.cells, first // LANES, row, column, 0)
    last, ports = radio.last_cell, radio.member_port
    count = _sort_by_port(radio)
    for port in range(len(last)):
        last[port] = 0
    used = oldest = np.uint64(LANES)
    before = np.uint64(len(last))
    for link in range(count):
        receiver, row = radio.by_port[link, 0], radio.by_port[link, 1]
        oldest, before = (
            used if ports[row, receiver] != before else oldest,
            np.uint64(ports[row, receiver]),
        )
        cells = radio.cells[receiver // np.uint32(LANES), row]
        for column in range(row + 1):
            port = ports[column, receiver]
            is_new = last[port] < oldest
            cells[column, receiver % np.uint32(LANES)] = last[port] = used if is_new else last[port]
            used += np.uint64(is_new)
    return int(np.int64(used))


@inline
def _sort_by_port(radio: NarrowRadio) -> int:
    """List the served links' receivers and members in `by_port`, by a counting sort."""
    short_loops()
    edges, ports, count = radio.port_edge, radio.member_port, 0
    for port in range(len(edges)):
        edges[port] = 0
    for receiver in range(radio.num_senders):
        for member in range(radio.receiver_size[receiver]):
            edges[ports[member, receiver]] += _ONE
    for port in range(len(edges)):
        edges[port], count = count, count + edges[port]
    for receiver in range(radio.num_senders):
        for member in range(radio.receiver_size[receiver]):
            at = edges[ports[member, receiver]]
            edges[ports[member, receiver]] = at + _ONE
            radio.by_port[at, 0], radio.by_port[at, 1] = receiver, member
    return count


# Step 7: each UE's weights on the true channels
#
# A UE hears only the senders at its own ports. Masking the others is faster than sorting them out.
# The sums for a *tile* of senders stay in the CPU's registers while a UE goes through its cluster,
# and the tile's channels stay in its cache while all UEs take their turn.


@inline
def _note_channels(radio: NarrowRadio, ru: int, first: int, channel: Any, port: Any) -> None:
    """Store eight senders' h and ports. A tile's lie together, within reach of one pointer."""
    row, place = radio.tiles[np.uint32(first) // TILE, ru], np.uint32(first) % TILE
    store(real(channel), row, REAL * TILE + place)
    store(imaginary(channel), row, IMAG * TILE + place)
    store(port, row, _PORT * TILE + place)


@stage
def listen(radio: NarrowRadio) -> None:
    """SINR = |wᴴh[k]|² / (‖w‖² + Σ |wᴴh[j]|²), over the other senders j."""
    short_loops()
    set_filters(radio)
    powers, senders = radio.heard_power, radio.num_senders
    for tile in range(math.ceil(senders / TILE)):
        for receiver in range(senders):
            own = np.int64(radio.receiver_place[receiver]) - tile * TILE
            radio.unwanted_power[receiver] += hear_tile(radio, receiver, radio.tiles[tile], own)
            if 0 <= own < TILE:
                radio.wanted_power[receiver] = powers[own]
    for receiver in range(senders):
        sinr = radio.wanted_power[receiver] / radio.unwanted_power[receiver]
        add_information(radio, radio.receiver_place[receiver], sinr)


@inline
def set_filters(radio: NarrowRadio) -> None:
    """Set `filters` to conj(w) in the channels' precision, and `unwanted_power` to ‖w‖²."""
    short_loops()
    for first in range(0, radio.num_senders, LANES):
        noise = splat(0.0)
        for member in range(_largest_cluster(radio, first)):
            weight = load_split(radio.weight, member, first)
            store_split(conj(weight), radio.filters, member, first)
            store(load(radio.member_port, member, first), radio.filters, member, _PORT, first)
            noise += squared(weight)
        store(noise, radio.unwanted_power, first)


@inline
def hear_tile(radio: NarrowRadio, receiver: int, tile: Any, own: Any) -> Any:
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
