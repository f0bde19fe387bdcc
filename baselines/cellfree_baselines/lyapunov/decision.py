"""The queue update and the max-weight choice, which PFS and HFS share.

They are compiled because, as NumPy calls, they would cost about as much as the slot itself.
"""

import numpy as np

from cellfree_gym.internal import COVERED, EXPECTED_RATE, SERVICE_RATE, Bools, Floats, Floats32
from cellfree_gym.internal.compiled import GAMMA, nth_largest, random_word, stage

QUEUES, ARRIVALS, QUEUE_SUMS, SERVICE_SUMS, _WEIGHTS, _LARGER, _SMALLER = range(7)
BOOK_ROWS = 7
"""`books` holds Q, A, the sums of Q and of R so far, and scratch space, with a column per UE.

One array crosses from Python to compiled code faster than seven.
"""

SIGNATURE = "void(f8[:, ::1], Array(f4, 1, 'A', readonly=True), f8, f8, i8, i8, b1[::1])"
"""Of a scheduler's entry: books, observation, V, A_max, `max_active`, draws and the result."""


@stage
def update_and_choose(
    books: Floats, observation: Floats32, max_active: int, draws: int, chosen: Bools
) -> None:
    """Set Q ← max(Q − R, 0) + A, then mark the covered UEs with the largest Q·E in `chosen`.

    Ties use the random numbers from position `draws` on, at most one per UE.
    """
    queues, arrivals, weights = books[QUEUES], books[ARRIVALS], books[_WEIGHTS]
    width = len(observation) // len(queues)
    num_covered = 0
    for ue in range(len(queues)):
        row = observation[ue * width :]
        if row[COVERED] > 0:
            queues[ue] = max(queues[ue] - row[SERVICE_RATE], 0.0) + arrivals[ue]
            weights[ue] = queues[ue] * row[EXPECTED_RATE]
            books[QUEUE_SUMS, ue] += queues[ue]
            books[SERVICE_SUMS, ue] += row[SERVICE_RATE]
            num_covered += 1
        else:
            weights[ue] = -1.0
    places = min(max_active, num_covered)
    if places > 0:
        cut = nth_largest(weights, places, books[_LARGER], books[_SMALLER])
        _mark(weights, cut, places, draws, chosen)


@stage
def _mark(weights: Floats, cut: float, places: int, draws: int, chosen: Bools) -> None:
    """Choose all UEs above the cut, and a uniformly random subset of those at it."""
    tied = 0
    for ue in range(len(weights)):
        chosen[ue] = weights[ue] > cut
        places -= chosen[ue]
        tied += weights[ue] == cut
    for ue in range(len(weights)):
        if weights[ue] == cut:
            chosen[ue] = _uniform(draws + ue) * tied < places
            places -= chosen[ue]
            tied -= 1


@stage
def _uniform(position: int) -> float:
    """The number in [0, 1) at a position in the generator's sequence."""
    return float(random_word(np.uint64(position) * GAMMA) >> np.uint64(11)) * 2.0**-53
