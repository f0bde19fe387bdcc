"""The action rule: the `max_active` highest positive scores transmit, and ties fall at random.

The loops here write an entry and then decide whether to keep it. A branch on a score would be
mispredicted half of the time.
"""

import numpy as np

from cellfree_gym.base.arrays import Floats, Indices
from cellfree_gym.kernel.compiler import inline, short_loops, stage
from cellfree_gym.kernel.radio.state import Radio
from cellfree_gym.kernel.service.state import Service
from cellfree_gym.kernel.words import GAMMA, random_word


@stage
def choose_ues(service: Service, radio: Radio) -> None:
    """From the `action`, set `active`, and list the active UEs in a fresh random `order`."""
    short_loops()
    scores, askers, order = service.action, service.askers, radio.order
    asked, spare, num_askers = service.ranking[0], service.ranking[1], 0
    for ue in range(len(scores)):
        askers[num_askers], asked[num_askers] = ue, scores[ue]
        num_askers += (scores[ue] > 0) & service.covered[ue]
        service.active[ue] = False
        radio.information[ue] = 0
    count = min(num_askers, service.max_active)
    bar = nth_largest(asked[:num_askers], count, asked, spare) if num_askers > count else 0.0

    num_above, num_tied = 0, 0
    for index in range(num_askers):
        ue = askers[index]
        order[num_above] = askers[num_tied] = ue
        num_above += scores[ue] > bar
        num_tied += scores[ue] == bar
    _shuffle(service, askers, num_tied, count - num_above)
    for index in range(count - num_above):
        order[num_above + index] = askers[index]

    _shuffle(service, order, count, count)
    for index in range(count):
        service.active[order[index]] = True
    radio.num_active = count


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
