"""Leaders, pilots and clusters.

One table does the bookkeeping, with a row for each beam of each RU. `contamination[port, pilot]`
sums g/|S| over the UEs that hold the pilot and arrive at that port, and is infinite once the RU
serves one of them. Its sum over a link's beams is therefore that pilot's contamination, and finite
just when the pilot is free.
"""

import math

import numpy as np

from cellfree_gym.kernel.compiler import (
    LANES,
    count_from,
    flat,
    inline,
    least,
    load,
    short_loops,
    splat,
    stage,
    store,
    where,
)
from cellfree_gym.kernel.state import State

_PER_HOLDER = 2**20
"""`pilot_rank` is holders·2²⁰ + pilot, so that one comparison applies both tie rules."""


@stage
def choose_leaders(state: State) -> None:
    """Give each active UE in turn a leader and a pilot. Those that find one are the senders."""
    short_loops()
    _clear(state)
    place = 0
    for index in range(state.num_active):
        ue = state.order[index]
        for rank in range(state.usable_count[ue]):
            ru = state.by_strength[ue, rank]
            found = _best_free_pilot(state, ue, ru)
            if found >= 0:
                pilot = np.uint32(found)
                state.sender[place], state.pilot[place] = ue, pilot
                state.leader_rank[place], state.cluster[place, 0] = rank, ru
                _hold_pilot(state, place, ue, pilot)
                _take(state, ue, ru, pilot)
                state.serves[ru, place] = 1
                place += 1
                break
    state.num_senders = place


@stage
def grow_clusters(state: State) -> None:
    """Add RUs by falling gain wherever the UE's pilot is free. Above the leader, none is."""
    short_loops()
    for place in range(state.num_senders):
        ue, pilot, size = state.sender[place], state.pilot[place], 1
        for rank in range(state.leader_rank[place] + 1, state.usable_count[ue]):
            if size == len(state.floor):
                break
            ru = state.by_strength[ue, rank]
            if _is_free(state, ue, ru, pilot):
                _take(state, ue, ru, pilot)
                state.serves[ru, place] = 1
                state.cluster[place, size] = ru
                size += 1
        state.cluster_size[place] = size


@inline
def is_narrow(state: State) -> bool:
    """Whether every support is one beam. The compiler gives that case loops of its own."""
    return state.draws.shape[2] == 1  # type: ignore[no-any-return]


@inline
def beam_of(state: State, ue: int, ru: int, tap: int) -> np.uint64:
    beam, beams = state.first_beam[ue, ru] + tap, len(state.pilot_signal)
    return np.uint64(beam if tap == 0 or beam < beams else beam - beams)


@inline
def _taps(state: State, ue: int, ru: int) -> int:
    return 1 if is_narrow(state) else state.beam_count[ue, ru]


@inline
def _port(state: State, ue: int, ru: int, tap: int) -> np.uint64:
    return np.uint64(ru * len(state.pilot_signal)) + beam_of(state, ue, ru, tap)


@inline
def _clear(state: State) -> None:
    for first in range(0, len(state.pilot_rank), LANES):
        pilots = count_from(first)
        store(pilots, state.pilot_rank, first)
        blank = where(pilots < state.num_pilots, 0.0, math.inf)
        for port in range(len(state.contamination)):
            store(blank, state.contamination, port, first)
    serves = flat(state.serves)
    for index in range(len(serves)):
        serves[index] = 0


@inline
def _best_free_pilot(state: State, ue: int, ru: int) -> int:
    """The least contaminated, then least held, then lowest free pilot, or −1."""
    short_loops()
    best, best_rank = splat(math.inf), splat(math.inf)
    for first in range(0, len(state.pilot_rank), LANES):
        contamination = load(state.contamination, _port(state, ue, ru, 0), first)
        for tap in range(1, _taps(state, ue, ru)):
            contamination += load(state.contamination, _port(state, ue, ru, tap), first)
        rank = load(state.pilot_rank, first)
        better = (contamination < best) | ((contamination == best) & (rank < best_rank))
        best, best_rank = where(better, contamination, best), where(better, rank, best_rank)
    lowest = least(best)
    if lowest == math.inf:
        return -1
    return int(least(where(best == lowest, best_rank, math.inf))) & (_PER_HOLDER - 1)


@inline
def _hold_pilot(state: State, place: int, ue: int, pilot: np.uint32) -> None:
    """Contaminate the pilot everywhere, and copy the UE's links to its place on the way."""
    short_loops()
    state.pilot_rank[pilot] += _PER_HOLDER * state.spread_pilots
    weight = state.contamination_weight
    for ru in range(len(state.serves)):
        gain, beam = state.gain[ue, ru], state.first_beam[ue, ru]
        state.link_gain[ru, place], state.link_beam[ru, place] = gain, beam
        if is_narrow(state):
            state.contamination[np.uint64(ru * len(state.pilot_signal) + beam), pilot] += (
                weight * gain
            )
        else:
            for tap in range(state.beam_count[ue, ru]):
                share = weight * gain / state.beam_count[ue, ru]
                state.contamination[_port(state, ue, ru, tap), pilot] += share


@inline
def _is_free(state: State, ue: int, ru: int, pilot: np.uint32) -> bool:
    short_loops()
    contamination: float = state.contamination[_port(state, ue, ru, 0), pilot]
    for tap in range(1, _taps(state, ue, ru)):
        contamination += state.contamination[_port(state, ue, ru, tap), pilot]
    return contamination < math.inf


@inline
def _take(state: State, ue: int, ru: int, pilot: np.uint32) -> None:
    short_loops()
    state.contamination[_port(state, ue, ru, 0), pilot] = math.inf
    for tap in range(1, _taps(state, ue, ru)):
        state.contamination[_port(state, ue, ru, tap), pilot] = math.inf
