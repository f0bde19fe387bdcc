"""The action rule: the `max_active` highest positive scores transmit, and ties fall at random.

The loops here write an entry and then decide whether to keep it. A branch on a score would be
mispredicted half of the time.
"""

import numpy as np

from cellfree_gym.base.arrays import Floats, Indices
from cellfree_gym.kernel.compiler import inline, short_loops, stage
from cellfree_gym.kernel.draws import GAMMA, random_word
from cellfree_gym.kernel.state import Radio, Service


@stage
def choose_ues(service: Service, radio: Radio) -> None:
    """From the `action`, set `active`, and list the active UEs in a fresh random `order`."""
    short_loops()
    askers, order, scores = service.askers, radio.order, service.ranking[0]
    num_askers = list_askers(service, radio)
    larger, smaller = service.ranking[1], service.ranking[2]
    count = min(num_askers, service.max_active)
    bar = nth_largest(scores[:num_askers], count, larger, smaller) if num_askers > count else 0.0

    num_above, num_tied = 0, 0
    for index in range(num_askers):
        ue = askers[index]
        order[num_above] = askers[num_tied] = ue
        num_above += scores[index] > bar
        num_tied += scores[index] == bar
    shuffle(service, askers, num_tied, count - num_above)
    for index in range(count - num_above):
        order[num_above + index] = askers[index]

    shuffle(service, order, count, count)
    for index in range(count):
        service.active[order[index]] = True
    radio.num_active = count


@inline
def list_askers(service: Service, radio: Radio) -> int:
    """Clear the last slot, and list the UEs that ask and may transmit, with their scores."""
    short_loops()
    count = 0
    for ue in range(len(service.askers)):
        score = service.ue_action[ue, 0]
        service.askers[count], service.ranking[0, count] = ue, score
        is_servable = service.covered[ue] & (radio.num_candidates[ue] > 0)
        count += (score > 0) & is_servable & service.backlogged[ue]
        service.active[ue] = False
        radio.information[ue] = 0
    return count


@stage
def nth_largest(values: Floats, rank: int, larger: Floats, smaller: Floats) -> float:
    """The value of a rank from 1 on, by quickselect. `values` may be one of the scratch arrays."""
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
def shuffle(service: Service, ues: Indices, count: int, front: int) -> None:
    """Bring a random `front` of the first `count` UEs to the front, in random order."""
    short_loops()
    for index in range(front):
        service.stream += GAMMA
        bits = random_word(service.stream) >> np.uint64(24)
        other = index + int(bits * np.uint64(count - index) >> np.uint64(40))
        ues[index], ues[other] = ues[other], ues[index]
