"""The action rule under semi-static pilots: it keeps UEs that conflict apart."""

from typing import Annotated

import numpy as np

from cellfree_gym.base.arrays import Bools, Indices
from cellfree_gym.config import Config
from cellfree_gym.kernel.compiler import (
    LANES,
    Record,
    flat,
    inline,
    load,
    short_loops,
    splat,
    stage,
    total,
    where,
)
from cellfree_gym.kernel.selection import list_askers, nth_largest, shuffle
from cellfree_gym.kernel.state import Radio, Service, radio_axes
from cellfree_gym.physics.slot import Assignment

_NOBODY = 2**32 - 1


class ConflictGraph(Record):
    """The pilots of an `Assignment`. Its clusters are the radio's `candidates`.

    A slot's senders on each pilot form a list, from `last_holder` back through `earlier_holder`.
    Both hold a place plus 1, so that 0 ends the list.
    """

    pilot: Annotated[Indices, "ue"]
    has_neighbour: Annotated[Bools, "ue"]
    """Whether the UE conflicts with any other."""
    last_holder: Annotated[Indices, "pilot"]
    earlier_holder: Annotated[Indices, "place"]

    def __init__(self, config: Config) -> None:
        super().__init__(**radio_axes(config), pilot=config.pilot_length)

    def assign(self, assignment: Assignment, radio: Radio) -> None:
        """Take in pilots and clusters. Who conflicts follows the radio's beams as they are now."""
        pilot, cluster = assignment
        self.pilot[:] = np.maximum(pilot, 0)
        taps = np.take_along_axis(radio.beam_count, cluster, axis=1) * (cluster >= 0)
        ue, member, tap = np.nonzero(np.arange(radio.draws.shape[2]) < taps[..., None])
        ru = cluster[ue, member]
        port = ru * radio.antennas + (radio.first_port[ue, ru] + tap) % radio.antennas
        claims = port * len(self.last_holder) + pilot[ue]
        _, claim, claimants = np.unique(claims, return_inverse=True, return_counts=True)
        self.has_neighbour = np.bincount(ue, claimants[claim] > 1, len(pilot)) > 0


@stage
def choose_without_conflicts(graph: ConflictGraph, service: Service, radio: Radio) -> None:
    """Go down the scores, and pass over a UE that conflicts with one already taken.

    The askers are shuffled first, so that ties fall at random. Each round then takes the best that
    are left, as many as there are free places, in the order of their scores.
    """
    short_loops()
    askers, left, scores = service.askers, list_askers(service, radio), service.ranking[0]
    shuffle(service, askers, left, left)
    for index in range(left):
        scores[index] = service.ue_action[askers[index], 0]
    _clear(graph, radio)
    while left > 0 and radio.num_senders < service.max_active:
        wanted = min(left, service.max_active - radio.num_senders)
        bar = nth_largest(scores[:left], wanted, service.ranking[1], service.ranking[2])
        left = _admit_the_best(graph, service, radio, left, bar)
    radio.num_active = radio.num_senders
    for place in range(radio.num_senders):
        radio.order[place] = radio.sender[place]
        service.active[radio.sender[place]] = True


@inline
def _admit_the_best(
    graph: ConflictGraph, service: Service, radio: Radio, count: int, bar: float
) -> int:
    """Offer a place to the askers above the bar by rank, then to those at it. Returns the rest.

    A UE's rank is the number of higher scores, which takes no branch to count.
    """
    askers, scores, best = service.askers, service.ranking[0], radio.order
    ues, high, above = service.ranking[1], service.ranking[2], 0
    for index in range(count):
        ues[above], high[above] = askers[index], scores[index]
        above += scores[index] > bar
    for index in range(above, -(-above // LANES) * LANES):
        high[index] = 0
    for index in range(above):
        best[index] = _NOBODY
    for index in range(above):
        higher = splat(0.0)
        for first in range(0, above, LANES):
            higher += where(load(high, first) > high[index], 1.0, 0.0)
        rank = np.uint64(total(higher))
        while best[rank] != _NOBODY:  # An equal score came first.
            rank += np.uint64(1)
        best[rank] = ues[index]
    left = 0
    for index in range(count):
        ue, score = askers[index], scores[index]
        if score == bar:
            best[above] = ue
            above += 1
        askers[left], scores[left] = ue, score
        left += score < bar
    for index in range(above):
        if radio.num_senders < service.max_active:
            _join_unless_in_conflict(graph, radio, best[index])
    return left


@stage
def _clear(graph: ConflictGraph, radio: Radio) -> None:
    radio.num_senders = 0
    serves = flat(radio.serves)
    for index in range(len(serves)):
        serves[index] = False
    for pilot in range(len(graph.last_holder)):
        graph.last_holder[pilot] = 0


@inline
def _join_unless_in_conflict(graph: ConflictGraph, radio: Radio, ue: int) -> None:
    """Make the UE a sender with its own pilot and cluster."""
    short_loops()
    pilot, size, place = graph.pilot[ue], radio.num_candidates[ue], radio.num_senders
    cluster, holder, in_conflict = radio.candidates[ue], graph.last_holder[pilot], False
    while graph.has_neighbour[ue] and holder:
        other = np.uint32(holder - 1)
        for member in range(size):
            ru = cluster[member]
            in_conflict |= radio.serves[ru, other] & _share_a_beam(
                radio, ru, ue, radio.sender[other]
            )
        holder = graph.earlier_holder[other]
    if in_conflict:
        return
    for member in range(size):
        radio.cluster[member, place] = cluster[member]
        radio.serves[cluster[member], place] = True
    radio.sender[place], radio.pilot[place], radio.cluster_size[place] = ue, pilot, size
    graph.earlier_holder[place], graph.last_holder[pilot] = graph.last_holder[pilot], place + 1
    radio.num_senders = place + 1


@inline
def _share_a_beam(radio: Radio, ru: int, ue: int, other: int) -> bool:
    """Whether two links meet: of two runs of beams on a circle, one starts within the other."""
    ahead = np.int64(radio.first_port[other, ru]) - np.int64(radio.first_port[ue, ru])
    if radio.draws.shape[2] == 1:
        return bool(ahead == 0)
    ahead += radio.antennas * (ahead < 0)
    behind = radio.antennas - ahead
    return bool((ahead < radio.beam_count[ue, ru]) | (behind < radio.beam_count[other, ru]))
