"""The action rule: the `max_active` highest positive scores transmit, and ties fall at random.

The loops here write an entry and then decide whether to keep it. A branch on a score would be
mispredicted half of the time.
"""

from cellfree_gym.kernel.draws import random_below
from cellfree_gym.kernel.jit import inline, short_loops, stage
from cellfree_gym.kernel.state import Indices, State


@stage
def choose_ues(state: State) -> None:
    """From `scores`, set `active`, and list the active UEs in a fresh random `order`."""
    short_loops()
    scores, askers, order = state.scores, state.askers, state.order
    num_askers = 0
    for ue in range(len(scores)):
        askers[num_askers] = ue
        num_askers += (scores[ue] > 0) & state.covered[ue]
        state.active[ue] = False
        state.mutual_information[ue] = 0
    count = min(num_askers, state.max_active)
    bar = _lowest_winning_score(state, num_askers) if num_askers > count else 0.0

    num_above, num_tied = 0, 0
    for index in range(num_askers):
        ue = askers[index]
        order[num_above] = askers[num_tied] = ue
        num_above += scores[ue] > bar
        num_tied += scores[ue] == bar
    _shuffle(state, askers, num_tied, count - num_above)
    for index in range(count - num_above):
        order[num_above + index] = askers[index]

    _shuffle(state, order, count, count)
    for index in range(count):
        state.active[order[index]] = True
    state.num_active = count


@inline
def _lowest_winning_score(state: State, count: int) -> float:
    """The `max_active`-th highest of the askers' scores, by quickselect."""
    short_loops()
    rest, lower = state.ranking[0], state.ranking[1]
    for index in range(count):
        rest[index] = state.scores[state.askers[index]]
    wanted = state.max_active
    while True:
        pivot: float = rest[count // 2]
        num_higher, num_lower = 0, 0
        for index in range(count):
            score = rest[index]
            rest[num_higher] = lower[num_lower] = score
            num_higher += score > pivot
            num_lower += score < pivot
        if wanted <= num_higher:
            count = num_higher
        elif wanted <= count - num_lower:
            return pivot
        else:
            wanted -= count - num_lower
            rest, lower, count = lower, rest, num_lower


@inline
def _shuffle(state: State, ues: Indices, count: int, front: int) -> None:
    """Bring a random `front` of the first `count` UEs to the front, in random order."""
    short_loops()
    for index in range(front):
        other = index + random_below(state, count - index)
        ues[index], ues[other] = ues[other], ues[index]
