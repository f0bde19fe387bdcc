"""The set without conflicts that has the largest weight, exactly, by dynamic programming.

Decide on the UEs one by one. What is still possible then depends only on the places that are left,
and on which of the later UEs are barred. Each such group of barred UEs is a *node*. They are few if
rivals stand close together in the order, and they stay the same while the weights change.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from cellfree_gym.base.arrays import Bools, Floats, Ints
from cellfree_gym.kernel.compiler import entry

_MOST_NODES, _MOST_CHOICES = 2**20, 2**28
"""A choice is one node with one number of places left, and takes a byte."""


class SetDiagram:
    """All sets of at most `places` UEs in which none is among another's `rivals`."""

    def __init__(self, rivals: list[list[int]], places: int) -> None:
        self._order, self._places = _close_order(rivals), min(places, len(rivals))
        position = np.argsort(self._order).tolist()
        most_nodes = min(_MOST_NODES, _MOST_CHOICES // (self._places + 1))
        children, first_node = [], [0]
        nodes = {0: 0}  # From the barred UEs as bits, this UE lowest, to the index in its layer.
        for here, ue in enumerate(self._order):
            bars = sum(1 << position[j] - here for j in rivals[ue] if position[j] > here)
            later: dict[int, int] = {}
            for barred in nodes:
                left_out = later.setdefault(barred >> 1, len(later))
                taken = -1 if barred & 1 else later.setdefault((barred | bars) >> 1, len(later))
                children.append((left_out, taken))
            first_node.append(len(children))
            nodes = later
            if len(children) + len(nodes) > most_nodes:
                raise ValueError(
                    f"the conflicts of these {len(rivals):,} UEs are too many to find the best set "
                    "exactly: leave exact off, or use more pilots or fewer UEs"
                )
        self._children, self._first_node = np.array(children), np.array(first_node)

    def best(self, weights: Floats) -> Bools:
        """A UE with a negative weight is never a member, and one with 0 is if there is room."""
        members = np.zeros(len(weights), np.bool_)
        layers = self._first_node, self._children
        members[self._order] = _best_path.compiled(*layers, weights[self._order], self._places)
        return members


def _close_order(rivals: list[list[int]]) -> Ints:
    starts = np.cumsum([0, *map(len, rivals)], dtype=np.int32)
    others = np.array([other for row in rivals for other in row], np.int32)
    graph = sparse.csr_array((np.ones(len(others)), others, starts), shape=(len(rivals),) * 2)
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
