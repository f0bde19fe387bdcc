"""Steps 1 and 2 of the paper's radio model: leaders, pilots and clusters.

One table does the bookkeeping, with a row for each port. `contamination[port, pilot]`
sums g/|S| over the UEs that hold the pilot and arrive at that port, and is infinite once the RU
serves one of them. Its sum over a link's beams is therefore that pilot's contamination, and finite
just when the pilot is free.
"""

import math
from typing import Annotated, Any, ClassVar

import numpy as np

from cellfree_gym.base.arrays import Floats, Indices
from cellfree_gym.config import Config
from cellfree_gym.kernel.compiler import (
    LANES,
    count_from,
    flat,
    inline,
    least,
    load,
    padded,
    prefetch,
    short_loops,
    smaller,
    splat,
    stage,
    store,
    where,
)
from cellfree_gym.kernel.state import Radio, beam_of, prefetch_row, upcoming_ue

_PER_HOLDER = 2**20
"""`pilot_rank` is holders·2²⁰ + pilot, so that one comparison applies both tie rules."""
_PILOT_RULES = {"least_contaminated": (1, 1), "least_used": (0, 1), "first_free": (0, 0)}
"""Whether a rule looks at the contamination, and at the number of holders."""


class BeamRadio(Radio):
    """The paper's radio model in the beam domain: what narrow.py and wide.py have in common."""

    is_narrow: ClassVar[bool]
    """Whether every support is one beam. The compiler gives that case loops of its own."""

    # The choice of pilots and clusters
    contamination: Annotated[Floats, "port", "pilot"]
    pilot_rank: Annotated[Floats, "pilot"]
    leader_rank: Annotated[Indices, "place"]

    # The cluster weights
    unknown_power: Annotated[Floats, "ru"]
    system: Annotated[Floats, "member", "member", "part", "lane"]
    floor: Annotated[Floats, "member", "place"]
    weight: Annotated[Floats, "member", "part", "place"]

    def __init__(self, config: Config, taps: int, **lengths: int) -> None:
        if config.pilot_choice not in _PILOT_RULES:
            raise ValueError(
                f"the compiled path lacks pilot_choice={config.pilot_choice!r}: "
                "pass backend='numpy'"
            )
        super().__init__(config, taps, pilot=padded(pilots_in_use(config)), **lengths)
        self.num_pilots = pilots_in_use(config)
        self.avoids_contamination, self.spread_pilots = _PILOT_RULES[config.pilot_choice]


def pilots_in_use(config: Config) -> int:
    """An unused pilot is free and clean, so n UEs of one slot never get beyond the first n."""
    if config.association != "per_slot":
        return config.pilot_length
    return min(config.pilot_length, config.max_active, config.num_ues)


@stage
def associate(radio: BeamRadio) -> None:
    """Steps 1 and 2 for the UEs in `order`."""
    _choose_leaders(radio)
    _grow_clusters(radio)


@stage
def _choose_leaders(radio: BeamRadio) -> None:
    """Give each active UE in turn a leader and a pilot. Those that find one are the senders."""
    short_loops()
    _clear(radio)
    place = 0
    for index in range(radio.num_active):
        ue = radio.order[index]
        upcoming = upcoming_ue(radio, index)
        prefetch(radio.candidates, upcoming, 0)
        prefetch_row(radio.first_port, upcoming)
        prefetch_row(radio.gain, upcoming)
        for rank in range(radio.num_candidates[ue]):
            ru = radio.candidates[ue, rank]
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
def _grow_clusters(radio: BeamRadio) -> None:
    """Add RUs by falling gain wherever the UE's pilot is free. Above the leader, none is."""
    short_loops()
    for place in range(radio.num_senders):
        ue, pilot, size = radio.sender[place], radio.pilot[place], 1
        for rank in range(radio.leader_rank[place] + 1, radio.num_candidates[ue]):
            if size == len(radio.cluster):
                break
            ru = radio.candidates[ue, rank]
            is_free = _is_free(radio, ue, ru, pilot)
            if is_free or radio.is_narrow:  # Taking it again is cheaper than a branch.
                _take(radio, ue, ru, pilot)
            radio.serves[ru, place], radio.cluster[size, place] = is_free, ru
            size += is_free
        radio.cluster_size[place] = size


@inline
def _taps(radio: BeamRadio, ue: int, ru: int) -> int:
    return 1 if radio.is_narrow else radio.beam_count[ue, ru]


@inline
def _port(radio: BeamRadio, ue: int, ru: int, tap: int) -> np.uint64:
    if tap == 0:
        return np.uint64(radio.first_port[ue, ru])
    return np.uint64(ru * radio.antennas) + beam_of(radio, ue, ru, tap)


@inline
def _clear(radio: BeamRadio) -> None:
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
def _best_free_pilot(radio: BeamRadio, ue: int, ru: int) -> int:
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
def _contamination(radio: BeamRadio, ue: int, ru: int, first: int) -> Any:
    short_loops()
    contamination = load(radio.contamination, _port(radio, ue, ru, 0), first)
    for tap in range(1, _taps(radio, ue, ru)):
        contamination += load(radio.contamination, _port(radio, ue, ru, tap), first)
    return contamination


@inline
def _hold_pilot(radio: BeamRadio, ue: int, pilot: np.uint32) -> None:
    """Contaminate the pilot everywhere."""
    short_loops()
    radio.pilot_rank[pilot] += _PER_HOLDER * radio.spread_pilots
    for ru in range(len(radio.serves) * radio.avoids_contamination):
        for tap in range(_taps(radio, ue, ru)):
            share = radio.gain[ue, ru] / _taps(radio, ue, ru)
            radio.contamination[_port(radio, ue, ru, tap), pilot] += share


@inline
def _is_free(radio: BeamRadio, ue: int, ru: int, pilot: np.uint32) -> bool:
    short_loops()
    contamination: float = radio.contamination[_port(radio, ue, ru, 0), pilot]
    for tap in range(1, _taps(radio, ue, ru)):
        contamination += radio.contamination[_port(radio, ue, ru, tap), pilot]
    return contamination < math.inf


@inline
def _take(radio: BeamRadio, ue: int, ru: int, pilot: np.uint32) -> None:
    short_loops()
    radio.contamination[_port(radio, ue, ru, 0), pilot] = math.inf
    for tap in range(1, _taps(radio, ue, ru)):
        radio.contamination[_port(radio, ue, ru, tap), pilot] = math.inf
