"""GGᴴ for all UEs at once, when every support is a single beam.

Its entry for two ports p and q is Σ ĥ[p,j]·conj(ĥ[q,j]) over the UEs j that are served at both. So
each UE starts with the products of its own estimates, and all entries that belong to the same pair
of ports are then replaced by their sum. Most pairs have one UE alone, and cost next to nothing.
"""

import numpy as np

from cellfree_gym.base.arrays import Indices
from cellfree_gym.kernel.compiler import (
    LANES,
    conj,
    flat,
    inline,
    load_split,
    short_loops,
    stage,
    store_split,
)
from cellfree_gym.kernel.radio.solver import largest_cluster
from cellfree_gym.kernel.radio.state import MEMBER, PLACE, Radio

_TO_REAL = np.uint64(LANES)
_ENTRY_STEP = np.uint64(2 * LANES)
"""From one column of a UE's system to the next, in the flat `system`."""


@stage
def own_products(radio: Radio) -> None:
    """Fill the lower triangles of `system` from `member_estimate`."""
    short_loops()
    estimate = radio.member_estimate
    for first in range(0, radio.num_senders, LANES):
        system = radio.system[first // LANES]
        for row in range(largest_cluster(radio, first)):
            own = load_split(estimate, row, first)
            for column in range(row + 1):
                product = own * conj(load_split(estimate, column, first))
                store_split(product, system, row, column, 0)


@stage
def chain_by_table(radio: Radio) -> int:
    """List each entry whose pair of ports came up before, with the last entry that had it.

    An entry is named by the index of its imaginary part in the flat `system`, which is never 0.
    `pair_last` has a cell for every pair of ports.
    """
    short_loops()
    later, earlier, last = radio.chain[0], radio.chain[1], radio.pair_last
    _clear(last)
    ports, links = np.uint64(len(radio.contamination)), np.uint64(0)
    for place in range(radio.num_senders):
        port = radio.member_port[place]
        for row in range(radio.cluster_size[place]):
            entry, pairs = _first_entry(radio, place, row), last[port[row] * ports :]
            for column in range(row + 1):
                previous, pairs[port[column]] = pairs[port[column]], entry
                later[links], earlier[links] = entry, previous
                links += np.uint64(previous != 0)
                entry += _ENTRY_STEP
    return int(links)


@stage
def chain_by_port(radio: Radio) -> int:
    """The same without that table, from `served_links`.

    They come port by port, so `port_last` need only hold one port's pairs: for each other port,
    the last entry, and in its high half the port that it was paired with.
    """
    short_loops()
    later, earlier, last = radio.chain[0], radio.chain[1], radio.port_last
    for port in range(len(last)):
        last[port] = 0
    links = np.uint64(0)
    for link in range(radio.num_served):
        place, row = radio.served_links[PLACE, link], radio.served_links[MEMBER, link]
        entry, ports = _first_entry(radio, place, row), radio.member_port[place]
        mark = (ports[row] + np.uint64(1)) << np.uint64(32)
        for column in range(row + 1):
            previous, last[ports[column]] = last[ports[column]], mark | entry
            later[links], earlier[links] = entry, previous
            links += np.uint64(previous >= mark)
            entry += _ENTRY_STEP
    return int(links)


@stage
def _clear(table: Indices) -> None:
    for cell in range(len(table)):
        table[cell] = 0


@inline
def _first_entry(radio: Radio, place: int, row: int) -> np.uint64:
    members, block, lane = radio.system.shape[1], place // LANES, place % LANES
    return np.uint64((block * members + row) * members * 2 * LANES + LANES + lane)


@stage
def share_sums(radio: Radio, links: int) -> None:
    """Add up along each chain, and hand the total back down it."""
    short_loops()
    values, later, earlier = flat(radio.system), radio.chain[0], radio.chain[1]
    for link in range(links):
        entry, previous = later[link], earlier[link]
        values[entry] += values[previous]
        values[entry - _TO_REAL] += values[previous - _TO_REAL]
    for link in range(links - 1, -1, -1):
        entry, previous = later[np.uint64(link)], earlier[np.uint64(link)]
        values[previous] = values[entry]
        values[previous - _TO_REAL] = values[entry - _TO_REAL]
