"""Leaders, pilots and clusters.

One table does the bookkeeping. `contamination[ru, beam, pilot]` sums g/|S| over the UEs that hold
the pilot and reach the RU in that beam, and is infinite once the RU serves one of them. Its sum
over a UE's beams is therefore that pilot's contamination, and finite just when the pilot is free.
"""

import math

import numpy as np

from cellfree_gym.kernel.jit import inline, stage
from cellfree_gym.kernel.lanes import LANES, count_from, least, load, splat, store, where
from cellfree_gym.kernel.state import State

_PER_HOLDER = 2**20
"""`pilot_rank` is holders·2²⁰ + pilot, so that one comparison applies both tie rules."""


@stage
def choose_leaders(state: State) -> None:
    """Give each active UE in turn a leader and a pilot. Those that find one are the senders."""
    _clear(state)
    place = 0
    for index in range(state.num_active):
        ue = state.order[index]
        for rank in range(state.usable_count[ue]):
            ru = state.by_strength[ue, rank]
            pilot = _best_free_pilot(state, ue, ru)
            if pilot >= 0:
                state.sender[place], state.pilot[place] = ue, pilot
                state.leader_rank[place], state.cluster[place, 0] = rank, ru
                _hold_pilot(state, ue, state.pilot[place])
                _serve(state, place, ru)
                place += 1
                break
    state.num_senders = place


@stage
def grow_clusters(state: State) -> None:
    """Add RUs by falling gain wherever the UE's pilot is free. Above the leader, none is."""
    for place in range(state.num_senders):
        ue, pilot, size = state.sender[place], state.pilot[place], 1
        for rank in range(state.leader_rank[place] + 1, state.usable_count[ue]):
            if size == state.cluster.shape[1]:
                break
            ru = state.by_strength[ue, rank]
            contamination = 0.0
            for tap in range(taps_of(state, ue, ru)):
                contamination += state.contamination[ru, beam_of(state, ue, ru, tap), pilot]
            if contamination < math.inf:
                _serve(state, place, ru)
                state.cluster[place, size] = ru
                size += 1
        state.cluster_size[place] = size


@inline
def single_beam(state: State) -> bool:
    """Whether every support is one beam. LLVM gives that case loops of its own."""
    return state.channel.shape[1] == 1  # type: ignore[no-any-return]


@inline
def taps_of(state: State, ue: int, ru: int) -> int:
    return 1 if single_beam(state) else state.beam_count[ue, ru]


@inline
def beam_of(state: State, ue: int, ru: int, tap: int) -> np.uint64:
    beam, beams = state.first_beam[ue, ru] + tap, state.contamination.shape[1]
    return np.uint64(beam if single_beam(state) or beam < beams else beam - beams)


@inline
def _clear(state: State) -> None:
    table = state.contamination
    for first in range(0, table.shape[2], LANES):
        pilots = count_from(first)
        store(pilots, state.pilot_rank, first)
        blank = where(pilots < state.num_pilots, 0.0, math.inf)
        for ru in range(table.shape[0]):
            for beam in range(table.shape[1]):
                store(blank, table, ru, beam, first)
    serves = state.serves.flat
    for index in range(state.serves.size):
        serves[index] = 0


@inline
def _best_free_pilot(state: State, ue: int, ru: int) -> int:
    """The least contaminated, then least held, then lowest free pilot, or −1."""
    best, best_rank = splat(math.inf), splat(math.inf)
    for first in range(0, len(state.pilot_rank), LANES):
        contamination = splat(0.0)
        for tap in range(taps_of(state, ue, ru)):
            contamination += load(state.contamination, ru, beam_of(state, ue, ru, tap), first)
        rank = load(state.pilot_rank, first)
        better = (contamination < best) | ((contamination == best) & (rank < best_rank))
        best, best_rank = where(better, contamination, best), where(better, rank, best_rank)
    lowest = least(best)
    if lowest == math.inf:
        return -1
    return int(least(where(best == lowest, best_rank, math.inf))) & (_PER_HOLDER - 1)


@inline
def _hold_pilot(state: State, ue: int, pilot: int) -> None:
    state.pilot_rank[pilot] += _PER_HOLDER * state.spread_pilots
    if state.avoid_contamination:
        for ru in range(len(state.contamination)):
            taps = taps_of(state, ue, ru)
            share = state.gain[ue, ru] / taps
            for tap in range(taps):
                state.contamination[ru, beam_of(state, ue, ru, tap), pilot] += share


@inline
def _serve(state: State, place: int, ru: int) -> None:
    ue, pilot = state.sender[place], state.pilot[place]
    state.serves[ru, place] = 1
    for tap in range(taps_of(state, ue, ru)):
        state.contamination[ru, beam_of(state, ue, ru, tap), pilot] = math.inf
