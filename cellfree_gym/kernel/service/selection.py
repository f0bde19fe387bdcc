"""The action rule: the `max_active` highest positive scores transmit, and ties fall at random.

The loops here write an entry and then decide whether to keep it. A branch on a score would be
mispredicted half of the time.
"""

import numpy as np

from cellfree_gym.base.arrays import Floats, Indices
from cellfree_gym.kernel.compiler import (
    LANES,
    inline,
    load,
    short_loops,
    splat,
    stage,
    total,
    where,
)
from cellfree_gym.kernel.radio.lasting import join_unless_in_conflict, start_joining
from cellfree_gym.kernel.radio.state import Radio
from cellfree_gym.kernel.service.state import Service
from cellfree_gym.kernel.words import GAMMA, random_word

_NOBODY = 2**32 - 1


@stage
def choose_ues(service: Service, radio: Radio) -> None:
    """From the `action`, set `active`, and list the active UEs in a fresh random `order`."""
    short_loops()
    askers, order, scores = service.askers, radio.order, service.ranking[0]
    num_askers, larger, smaller = (
        _list_askers(service, radio),
        service.ranking[1],
        service.ranking[2],
    )
    count = min(num_askers, service.max_active)
    bar = nth_largest(scores[:num_askers], count, larger, smaller) if num_askers > count else 0.0

    num_above, num_tied = 0, 0
    for index in range(num_askers):
        ue = askers[index]
        order[num_above] = askers[num_tied] = ue
        num_above += scores[index] > bar
        num_tied += scores[index] == bar
    _shuffle(service, askers, num_tied, count - num_above)
    for index in range(count - num_above):
        order[num_above + index] = askers[index]

    _shuffle(service, order, count, count)
    for index in range(count):
        service.active[order[index]] = True
    radio.num_active = count


@stage
def choose_without_conflicts(service: Service, radio: Radio) -> None:
    """Go down the scores, and pass over a UE that conflicts with one already taken.

    The askers are shuffled first, so that ties fall at random. Each round then takes the best that
    are left, as many as there are free places, in the order of their scores.
    """
    short_loops()
    askers, left, scores = service.askers, _list_askers(service, radio), service.ranking[0]
    _shuffle(service, askers, left, left)
    for index in range(left):
        scores[index] = service.action[askers[index] * service.action_width]
    start_joining(radio)
    while left > 0 and radio.num_senders < service.max_active:
        wanted = min(left, service.max_active - radio.num_senders)
        bar = nth_largest(scores[:left], wanted, service.ranking[1], service.ranking[2])
        left = _admit_the_best(service, radio, left, bar)
    radio.num_active = radio.num_senders
    for place in range(radio.num_senders):
        radio.order[place] = radio.sender[place]
        service.active[radio.sender[place]] = True


@inline
def _list_askers(service: Service, radio: Radio) -> int:
    """Clear the last slot, and list the UEs that ask and may transmit, with their scores."""
    short_loops()
    count = 0
    for ue in range(len(service.askers)):
        score = service.action[np.uint64(ue * service.action_width)]
        service.askers[count], service.ranking[0, count] = ue, score
        count += (score > 0) & service.covered[ue] & service.backlogged[ue]
        service.active[ue] = False
        radio.information[ue] = 0
    return count


@inline
def _admit_the_best(service: Service, radio: Radio, count: int, bar: float) -> int:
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
            join_unless_in_conflict(radio, best[index])
    return left


@stage
def nth_largest(values: Floats, rank: int, larger: Floats, smaller: Floats) -> float:
    """By quickselect, with 1 for the largest. `values` may be one of the two scratch arrays."""
    short_loops()
    count = len(values)
    while True:
        pivot: float = values[count // 2]
        num_larger = num_smaller = 0
        for index in range(count):
            value = values[index]
            larger[num_larger] = smaller[num_smaller] = value
            num_larger += value > pivot
            num_smaller += value < pivot
        if rank <= num_larger:
            values, count = larger, num_larger
        elif rank > count - num_smaller:
            values, count, rank = smaller, num_smaller, rank - (count - num_smaller)
        else:
            return pivot


@inline
def _shuffle(service: Service, ues: Indices, count: int, front: int) -> None:
    """Bring a random `front` of the first `count` UEs to the front, in random order."""
    short_loops()
    for index in range(front):
        service.stream += GAMMA
        bits = random_word(service.stream) >> np.uint64(24)
        other = index + int(bits * np.uint64(count - index) >> np.uint64(40))
        ues[index], ues[other] = ues[other], ues[index]
