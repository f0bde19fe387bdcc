"""One slot of PFS or HFS: the queue update, the max-weight choice and the arrivals.

They are compiled because, as NumPy calls, they would cost about as much as the slot itself. An
edit to any module that this one imports compiles them anew, so it imports little.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from cellfree_gym.base.arrays import Bools, Floats, Floats32, Ints
from cellfree_gym.interface.observation import COVERED, EXPECTED_RATE, SERVICE_RATE
from cellfree_gym.kernel.compiler import entry, inline, stage
from cellfree_gym.kernel.draws import GAMMA, random_word
from cellfree_gym.kernel.selection import nth_largest

QUEUES, ARRIVALS, QUEUE_SUMS, SERVICE_SUMS, WEIGHTS, _LARGER, _SMALLER = range(7)
BOOK_ROWS = 7
"""`books` holds Q, A, the sums of Q and of R so far, Q·E and scratch space, with a column per UE.

One array crosses from Python to compiled code faster than seven.
"""

_SIGNATURE = "void(f8[:, ::1], Array(f4, 1, 'A', readonly=True), f8, f8, b1, i8, i8, b1[::1])"


@entry(_SIGNATURE, "PFS and HFS")
def decide(
    books: Floats,
    ue_rows: Floats32,
    v: float,
    a_max: float,
    hard: bool,
    max_active: int,
    draws: int,
    chosen: Bools,
) -> None:
    """One slot of HFS if `hard`, or else of PFS: mark its UEs in `chosen`, and set the next A."""
    _update_and_choose(books, ue_rows, max_active, draws, chosen)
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
    books: Floats, ue_rows: Floats32, max_active: int, draws: int, chosen: Bools
) -> None:
    """Set Q ← max(Q − R, 0) + A, then mark the covered UEs with the largest Q·E in `chosen`.

    Ties use the random numbers from position `draws` on, at most one per UE.
    """
    queues, arrivals, weights = books[QUEUES], books[ARRIVALS], books[WEIGHTS]
    width = len(ue_rows) // len(queues)
    num_covered = 0
    for ue in range(len(queues)):
        row = ue_rows[ue * width :]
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


_MOST_NODES, _MOST_CHOICES = 2**20, 2**28
"""A choice is one node with one number of places left, and takes a byte."""


class SetDiagram:
    """Finds the independent set of at most `places` UEs with the largest weight, exactly.

    It is dynamic programming on a decision diagram. Decide on the UEs one by one. What is still
    possible then depends only on the places that are left, and on which of the later UEs are
    barred. Each such group of barred UEs is a *node*. They are few if `neighbours` in the conflict
    graph stand close together in the order, and they stay the same while the weights change.
    """

    def __init__(self, neighbours: list[list[int]], places: int) -> None:
        self.neighbours = neighbours
        self._order, self._places = _close_order(neighbours), min(places, len(neighbours))
        position = np.argsort(self._order).tolist()
        most_nodes = min(_MOST_NODES, _MOST_CHOICES // (self._places + 1))
        children, first_node = [], [0]
        nodes = {0: 0}  # From the barred UEs as bits, this UE lowest, to the index in its layer.
        for here, ue in enumerate(self._order):
            bars = sum(1 << position[j] - here for j in neighbours[ue] if position[j] > here)
            later: dict[int, int] = {}
            for barred in nodes:
                left_out = later.setdefault(barred >> 1, len(later))
                taken = -1 if barred & 1 else later.setdefault((barred | bars) >> 1, len(later))
                children.append((left_out, taken))
            first_node.append(len(children))
            nodes = later
            if len(children) + len(nodes) > most_nodes:
                raise ValueError(
                    f"the conflicts of these {len(neighbours):,} UEs are too many to find the "
                    "best set exactly: leave exact off, or use more pilots or fewer UEs"
                )
        self._children, self._first_node = np.array(children), np.array(first_node)

    def best(self, weights: Floats) -> Bools:
        """A UE with a negative weight is never a member, and one with 0 is if there is room."""
        members = np.zeros(len(weights), np.bool_)
        layers = self._first_node, self._children
        members[self._order] = _best_path.compiled(*layers, weights[self._order], self._places)
        return members


def _close_order(neighbours: list[list[int]]) -> Ints:
    starts = np.cumsum([0, *map(len, neighbours)], dtype=np.int32)
    others = np.array([other for row in neighbours for other in row], np.int32)
    graph = sparse.csr_array((np.ones(len(others)), others, starts), shape=(len(neighbours),) * 2)
    return reverse_cuthill_mckee(graph, symmetric_mode=True).astype(np.int64)


@entry("b1[::1](i8[::1], i8[:, ::1], f8[::1], i8)", "the exact choice of a set")
def _best_path(first_node: Ints, children: Ints, weights: Floats, places: int) -> Bools:
    """From the last UE back, find what each node can still gain. Then walk forward."""
    takes = np.zeros((len(children), places + 1), np.bool_)
    later = np.zeros((1, places + 1))
    for ue in range(len(weights) - 1, -1, -1):
        gains = np.zeros((first_node[ue + 1] - first_node[ue], places + 1))
        for index in range(len(gains)):
            node = first_node[ue] + index
            left_out, taken = children[node, 0], children[node, 1]
            for left in range(1, places + 1):
                gain = weights[ue] + later[taken, left - 1] if taken >= 0 else -1.0
                takes[node, left] = gain >= later[left_out, left] and weights[ue] >= 0
                gains[index, left] = max(gain, later[left_out, left])
        later = gains
    members, index = np.zeros(len(weights), np.bool_), 0
    for ue in range(len(weights)):
        node = first_node[ue] + index
        members[ue] = takes[node, places]
        places -= members[ue]
        index = children[node, int(members[ue])]
    return members
