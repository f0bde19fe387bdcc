"""Leaders, pilots and clusters.

One table does the bookkeeping, with a row for each port. `contamination[port, pilot]`
sums g/|S| over the UEs that hold the pilot and arrive at that port, and is infinite once the RU
serves one of them. Its sum over a link's beams is therefore that pilot's contamination, and finite
just when the pilot is free.
"""

import math
from typing import Any

import numpy as np

from cellfree_gym.kernel.compiler import (
    LANES,
    count_from,
    flat,
    inline,
    least,
    load,
    short_loops,
    smaller,
    splat,
    stage,
    store,
    where,
)
from cellfree_gym.kernel.fetch import fetch_links
from cellfree_gym.kernel.radio.state import Radio

_PER_HOLDER = 2**20
"""`pilot_rank` is holders·2²⁰ + pilot, so that one comparison applies both tie rules."""


@stage
def choose_leaders(radio: Radio) -> None:
    """Give each active UE in turn a leader and a pilot. Those that find one are the senders."""
    short_loops()
    _clear(radio)
    place = 0
    for index in range(radio.num_active):
        ue = radio.order[index]
        fetch_links(radio, index)
        for rank in range(radio.usable_count[ue]):
            ru = radio.by_strength[ue, rank]
            found = _best_free_pilot(radio, ue, ru)
            if found >= 0:
                pilot = np.uint32(found)
                radio.sender[place], radio.pilot[place] = ue, pilot
                radio.leader_rank[place], radio.cluster[0, place] = rank, ru
                _hold_pilot(radio, ue, pilot)
                _take(radio, ue, ru, pilot)
                radio.serves[ru, place] = True
                place += 1
                break
    radio.num_senders = place


@stage
def grow_clusters(radio: Radio) -> None:
    """Add RUs by falling gain wherever the UE's pilot is free. Above the leader, none is."""
    short_loops()
    for place in range(radio.num_senders):
        ue, pilot, size = radio.sender[place], radio.pilot[place], 1
        for rank in range(radio.leader_rank[place] + 1, radio.usable_count[ue]):
            if size == len(radio.cluster):
                break
            ru = radio.by_strength[ue, rank]
            is_free = _is_free(radio, ue, ru, pilot)
            if is_free or is_narrow(radio):  # Taking it again is cheaper than a branch.
                _take(radio, ue, ru, pilot)
            radio.serves[ru, place], radio.cluster[size, place] = is_free, ru
            size += is_free
        radio.cluster_size[place] = size


@inline
def is_narrow(radio: Radio) -> bool:
    """Whether every support is one beam. The compiler gives that case loops of its own.

    Of a `SingleRadio` it knows the answer beforehand, and compiles no other case.
    """
    return radio.link_gain.itemsize == 4 or radio.draws.shape[2] == 1


@inline
def beam_of(radio: Radio, ue: int, ru: int, tap: int) -> np.uint64:
    beam, beams = radio.first_port[ue, ru] + tap - ru * radio.antennas, radio.antennas
    return np.uint64(beam if tap == 0 or beam < beams else beam - beams)


@inline
def _taps(radio: Radio, ue: int, ru: int) -> int:
    return 1 if is_narrow(radio) else radio.beam_count[ue, ru]


@inline
def _port(radio: Radio, ue: int, ru: int, tap: int) -> np.uint64:
    if tap == 0:
        return np.uint64(radio.first_port[ue, ru])
    return np.uint64(ru * radio.antennas) + beam_of(radio, ue, ru, tap)


@inline
def _clear(radio: Radio) -> None:
    for first in range(0, len(radio.pilot_rank), LANES):
        pilots = count_from(float(first))
        store(pilots, radio.pilot_rank, first)
        blank = where(pilots < radio.num_pilots, 0.0, math.inf)
        for port in range(len(radio.contamination)):
            store(blank, radio.contamination, port, first)
    serves = flat(radio.serves)
    for index in range(len(serves)):
        serves[index] = False


@inline
def _best_free_pilot(radio: Radio, ue: int, ru: int) -> int:
    """The least contaminated, then least held, then lowest free pilot, or −1."""
    short_loops()
    best = best_rank = splat(math.inf)
    for first in range(0, len(radio.pilot_rank), LANES):
        best = smaller(best, _contamination(radio, ue, ru, first))
    lowest = least(best)
    if lowest == math.inf:
        return -1
    for first in range(0, len(radio.pilot_rank), LANES):
        is_best = _contamination(radio, ue, ru, first) == lowest
        best_rank = smaller(best_rank, where(is_best, load(radio.pilot_rank, first), math.inf))
    return int(least(best_rank)) & (_PER_HOLDER - 1)


@inline
def _contamination(radio: Radio, ue: int, ru: int, first: int) -> Any:
    short_loops()
    contamination = load(radio.contamination, _port(radio, ue, ru, 0), first)
    for tap in range(1, _taps(radio, ue, ru)):
        contamination += load(radio.contamination, _port(radio, ue, ru, tap), first)
    return contamination


@inline
def _hold_pilot(radio: Radio, ue: int, pilot: np.uint32) -> None:
    """Contaminate the pilot everywhere."""
    short_loops()
    radio.pilot_rank[pilot] += _PER_HOLDER * radio.spread_pilots
    for ru in range(len(radio.serves) * radio.avoids_contamination):
        for tap in range(_taps(radio, ue, ru)):
            share = radio.gain[ue, ru] / _taps(radio, ue, ru)
            radio.contamination[_port(radio, ue, ru, tap), pilot] += share


@inline
def _is_free(radio: Radio, ue: int, ru: int, pilot: np.uint32) -> bool:
    short_loops()
    contamination: float = radio.contamination[_port(radio, ue, ru, 0), pilot]
    for tap in range(1, _taps(radio, ue, ru)):
        contamination += radio.contamination[_port(radio, ue, ru, tap), pilot]
    return contamination < math.inf


@inline
def _take(radio: Radio, ue: int, ru: int, pilot: np.uint32) -> None:
    short_loops()
    radio.contamination[_port(radio, ue, ru, 0), pilot] = math.inf
    for tap in range(1, _taps(radio, ue, ru)):
        radio.contamination[_port(radio, ue, ru, tap), pilot] = math.inf
