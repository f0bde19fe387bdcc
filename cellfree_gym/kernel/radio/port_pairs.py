"""GGᴴ for all UEs at once, when every support is a single beam.

Its entry for two ports p and q is Σ ĥ[p,j]·conj(ĥ[q,j]) over the UEs j that are served at both. So
each pair of ports gets a *cell* in `pair_sums`. Each UE adds the products of its own estimates to
their cells, and then reads the sums back. The first eight cells take the zeros with which smaller
clusters are filled up, one for each lane so that none waits for another.
"""

import numpy as np

from cellfree_gym.kernel.compiler import (
    LANES,
    conj,
    count_from,
    gather,
    inline,
    load,
    load_split,
    scatter_add,
    short_loops,
    stage,
    store,
    store_split,
    where,
)
from cellfree_gym.kernel.radio.state import Radio

_ONE = np.uint32(1)


@inline
def largest_cluster(radio: Radio, first: int) -> int:
    """Among the eight receivers from `first` on."""
    return int(radio.receiver_size[first])


@stage
def sum_products(radio: Radio) -> None:
    """From the estimates in `weight`."""
    short_loops()
    used = _number_used_pairs(radio) if len(radio.port_edge) else _number_all_pairs(radio)
    for cell in range(0, used, LANES):
        store(0j, radio.pair_sums, cell)
    for first in range(0, radio.num_senders, LANES):
        cells = radio.cells[first // LANES]
        for row in range(largest_cluster(radio, first)):
            own = load_split(radio.weight, row, first)
            for column in range(row + 1):
                product = own * conj(load_split(radio.weight, column, first))
                scatter_add(product, radio.pair_sums, cells[row, column])


@stage
def pose_systems(radio: Radio, first: int, size: int) -> None:
    """Fill the lower triangle of `system` for the eight receivers from `first` on."""
    short_loops()
    cells = radio.cells[first // LANES]
    for row in range(size):
        for column in range(row + 1):
            store_split(gather(radio.pair_sums, cells[row, column]), radio.system, row, column, 0)


@stage
def _number_all_pairs(radio: Radio) -> int:
    """A small network has a cell for every pair, used or not. Returns the number of cells."""
    short_loops()
    for first in range(0, radio.num_senders, LANES):
        cells = radio.cells[first // LANES]
        for row in range(largest_cluster(radio, first)):
            is_member = load(radio.receiver_size, first) > row
            start = gather(radio.row_start, radio.member_port[row, first:])
            for column in range(row + 1):
                cell = start + load(radio.member_port, column, first)
                store(where(is_member, cell, count_from(0)), cells, row, column, 0)
    return len(radio.pair_sums)


@stage
def _number_used_pairs(radio: Radio) -> int:
    """A large one numbers the pairs that it meets, by their higher port.

    `last_cell` has each lower port's last cell. If that is older than the higher port's first
    cell, the pair is new.
    """
    short_loops()
    for first in range(0, radio.num_senders, LANES):
        for row in range(largest_cluster(radio, first)):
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
def _sort_by_port(radio: Radio) -> int:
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
