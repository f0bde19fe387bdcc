"""One slot of PFS or HFS: the queue update, the max-weight choice and the arrivals.

They are compiled because, as NumPy calls, they would cost about as much as the slot itself. An
edit to any module that this one imports compiles them anew, so it imports little.
"""

import numpy as np

from cellfree_gym.base.arrays import Bools, Floats, Floats32
from cellfree_gym.interface.observation import COVERED, EXPECTED_RATE, SERVICE_RATE
from cellfree_gym.kernel.compiler import entry, inline, stage
from cellfree_gym.kernel.service.selection import nth_largest
from cellfree_gym.kernel.words import GAMMA, random_word

QUEUES, ARRIVALS, QUEUE_SUMS, SERVICE_SUMS, WEIGHTS, _LARGER, _SMALLER = range(7)
BOOK_ROWS = 7
"""`books` holds Q, A, the sums of Q and of R so far, Q·E and scratch space, with a column per UE.

One array crosses from Python to compiled code faster than seven.
"""

_SIGNATURE = "void(f8[:, ::1], Array(f4, 1, 'A', readonly=True), f8, f8, b1, i8, i8, b1[::1])"


@entry(_SIGNATURE, "PFS and HFS")
def decide(
    books: Floats,
    observation: Floats32,
    v: float,
    a_max: float,
    hard: bool,
    max_active: int,
    draws: int,
    chosen: Bools,
) -> None:
    """One slot of HFS if `hard`, or else of PFS: mark its UEs in `chosen`, and set the next A."""
    _update_and_choose(books, observation, max_active, draws, chosen)
    if hard:
        _hfs_arrivals(books[QUEUES], v, a_max, books[ARRIVALS])
    else:
        _pfs_arrivals(books[QUEUES], v, a_max, books[ARRIVALS])


@inline
def _pfs_arrivals(queues: Floats, v: float, a_max: float, arrivals: Floats) -> None:
    """A[k] = min(V / Q[k], A_max), which maximises V·Σ log A[k] − Σ Q[k]·A[k]."""
    for ue in range(len(queues)):
        arrivals[ue] = min(v / queues[ue], a_max) if queues[ue] > 0 else a_max


@inline
def _hfs_arrivals(queues: Floats, v: float, a_max: float, arrivals: Floats) -> None:
    """A[k] = A_max if V > ΣQ, else 0, which maximises V·min A[k] − Σ Q[k]·A[k]."""
    backlog = 0.0
    for ue in range(len(queues)):
        backlog += queues[ue]
    for ue in range(len(queues)):
        arrivals[ue] = a_max if v > backlog else 0.0


@stage
def _update_and_choose(
    books: Floats, observation: Floats32, max_active: int, draws: int, chosen: Bools
) -> None:
    """Set Q ← max(Q − R, 0) + A, then mark the covered UEs with the largest Q·E in `chosen`.

    Ties use the random numbers from position `draws` on, at most one per UE.
    """
    queues, arrivals, weights = books[QUEUES], books[ARRIVALS], books[WEIGHTS]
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
