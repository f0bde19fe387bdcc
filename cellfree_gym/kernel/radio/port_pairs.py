"""GGᴴ for all UEs at once, when every support is a single beam.

Its entry for two ports p and q is Σ ĥ[p,j]·conj(ĥ[q,j]) over the UEs j that are served at both. So
each UE starts with the products of its own estimates, and all entries that belong to the same pair
of ports are then replaced by their sum. Most pairs have one UE alone, and cost next to nothing.
"""

import numpy as np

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
from cellfree_gym.kernel.radio.state import Radio
from cellfree_gym.kernel.words import GAMMA

_ENTRY_STEP = 2 * LANES
"""From one column of a UE's system to the next, in the flat `system`."""


@stage
def pose_gram_matrices(radio: Radio) -> None:
    """Fill the lower triangles of `system` from `member_port` and `member_estimate`."""
    _clear_table(radio)
    _own_products(radio)
    _share_sums(radio, _chain_entries(radio))


@stage
def _clear_table(radio: Radio) -> None:
    for cell in range(len(radio.pair_last)):
        radio.pair_last[cell] = 0
    for cell in range(len(radio.pair_key)):
        radio.pair_key[cell] = 0


@stage
def _own_products(radio: Radio) -> None:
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
def _chain_entries(radio: Radio) -> int:
    """List each entry whose pair of ports came up before, with the last entry that had it.

    An entry is named by the index of its imaginary part in the flat `system`, which is never 0.
    """
    short_loops()
    later, earlier, last = radio.chain[0], radio.chain[1], radio.pair_last
    ports, members, links = len(radio.contamination), radio.system.shape[1], np.uint64(0)
    for place in range(radio.num_senders):
        port = radio.member_port[place]
        corner = place // LANES * members**2 * _ENTRY_STEP + LANES + place % LANES
        for row in range(radio.cluster_size[place]):
            entry, row_pair = corner + row * members * _ENTRY_STEP, port[row] * ports
            for column in range(row + 1):
                cell = _cell_of(radio, np.uint64(row_pair + port[column]))
                previous, last[cell] = last[cell], entry
                later[links], earlier[links] = entry, previous
                links += np.uint64(previous != 0)
                entry += _ENTRY_STEP
    return int(links)


@inline
def _cell_of(radio: Radio, pair: np.uint64) -> np.uint64:
    """A small network has a cell for every pair of ports. A large one hashes the pairs in use."""
    keys = radio.pair_key
    if len(keys) == 0:
        return pair
    key, last = pair + np.uint64(1), np.uint64(len(keys) - 1)
    cell = (key * GAMMA >> np.uint64(32)) & last
    while (keys[cell] != key) & (keys[cell] != 0):
        cell = (cell + np.uint64(1)) & last
    keys[cell] = key
    return cell


@stage
def _share_sums(radio: Radio, links: int) -> None:
    """Add up along each chain, and hand the total back down it."""
    short_loops()
    values, later, earlier = flat(radio.system), radio.chain[0], radio.chain[1]
    to_real = np.uint64(LANES)
    for link in range(links):
        entry, previous = later[link], earlier[link]
        values[entry] += values[previous]
        values[entry - to_real] += values[previous - to_real]
    for link in range(links - 1, -1, -1):
        entry, previous = later[np.uint64(link)], earlier[np.uint64(link)]
        values[previous] = values[entry]
        values[previous - to_real] = values[entry - to_real]
