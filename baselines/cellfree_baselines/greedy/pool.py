"""The pool of good sets for one chance model, laid out for the compiled search."""

import numpy as np

from cellfree_baselines.greedy.kernel.chance import PADDED_TERMS, TERMS
from cellfree_baselines.greedy.kernel.search import choose_set
from cellfree_baselines.greedy.kernel.walk import Graph
from cellfree_baselines.greedy.model import ChanceModel
from cellfree_gym.internal import Bools, Floats, Floats32, Ints

_UES_AT_ONCE = 256


class SetPool:
    """The good sets that the search has found so far."""

    def __init__(self, model: ChanceModel, places: int, members: Bools, last_used: Ints) -> None:
        """It starts from the (UE, set) `members`, and changes them and (set,) `last_used`."""
        graph = _graph(model)
        self._graph = tuple(graph)  # Numba takes a plain tuple much faster.
        self._places = places
        self.members = members
        self._sets = (members, _loads(graph, members), last_used)

    def choose(self, values: Floats, thresholds: Floats, tenures: Ints) -> tuple[Bools, Floats32]:
        """The set with the largest Σ value·chance, and each UE's chance were it a member.

        A tabu search starts from the pool's best set, and makes one flip for each of `tenures`.
        """
        chosen, chances = np.empty(len(values), np.bool_), np.empty(len(values), np.float32)
        stakes = (values / (values.max() or 1)).astype(np.float32), thresholds.astype(np.float32)
        choose_set.compiled(
            self._graph, *self._sets, *stakes, self._places, tenures, chosen, chances
        )
        return chosen, chances


def _graph(model: ChanceModel) -> Graph:
    real = model.neighbours != np.arange(len(model.neighbours))[:, None]
    victim, place = np.nonzero(real)
    source = model.neighbours[real]
    order = np.argsort(source, kind="stable")
    victim, place = victim[order], place[order]
    edge_harm = _padded(model.harm[victim, place])
    return Graph(
        _padded(model.floor),
        _padded(model.worth),
        np.multiply(model.harm.mT, real[:, None], dtype=np.float32, order="C"),
        np.ascontiguousarray(model.neighbours),
        np.searchsorted(source[order], np.arange(len(real) + 1)),
        victim,
        place,
        edge_harm,
    )


def _loads(graph: Graph, members: Bools) -> Floats32:
    """(UE, TERMS, set)"""
    loads = np.repeat(graph.floor[:, :TERMS, None], members.shape[1], axis=2)
    for start in range(0, len(members), _UES_AT_ONCE):
        ues = slice(start, start + _UES_AT_ONCE)
        loads[ues] += graph.harm[ues] @ members[graph.neighbours[ues]].astype(np.float32)
    return loads


def _padded(terms: Floats32) -> Floats32:
    rows = np.zeros((len(terms), PADDED_TERMS), np.float32)
    rows[:, :TERMS] = terms
    return rows
