"""A model of each UE's chance of service, and the pool of good sets that is kept for it."""

from dataclasses import dataclass

import numpy as np

from cellfree_baselines.greedy.kernel.chance import PADDED_TERMS, TERMS
from cellfree_baselines.greedy.kernel.search import choose_set
from cellfree_baselines.greedy.kernel.walk import Graph
from cellfree_gym.internal import Bools, Floats, Floats32, Ints


@dataclass(frozen=True)
class ChanceModel:
    """In a set, UE k has the loads z = floor[k] + Σ harm[k, n] over its active neighbours n.

    If its rate needs the SINR θ, it is served with the chance t⁴ / (1 + t⁴), where
    t = Σ worth[k] / (1 + θ·z).
    """

    floor: Floats32
    """(UE, TERMS)"""
    worth: Floats32
    """(UE, TERMS)"""
    harm: Floats32
    """(UE, neighbour, TERMS)"""
    neighbours: Ints
    """(UE, neighbour). A place that holds the UE itself is empty, and its harm is ignored."""

    def graph(self) -> Graph:
        """The same numbers, laid out for the search."""
        real = self.neighbours != np.arange(len(self.neighbours))[:, None]
        victim, place = np.nonzero(real)
        source = self.neighbours[real]
        order = np.argsort(source, kind="stable")
        return Graph(
            _padded(self.floor),
            _padded(self.worth),
            np.ascontiguousarray((self.harm * real[..., None]).swapaxes(1, 2), np.float32),
            np.ascontiguousarray(self.neighbours),
            np.searchsorted(source[order], np.arange(len(real) + 1)),
            victim[order],
            place[order],
            _padded(self.harm[real][order]),
        )


class SetPool:
    """The good sets that the search has found so far. At first all are empty."""

    def __init__(self, model: ChanceModel, places: int, size: int) -> None:
        self._graph = tuple(model.graph())  # Numba takes a plain tuple much faster.
        self._places = places
        num_ues = len(model.floor)
        self._sets = (
            np.zeros((num_ues, size), np.bool_),
            np.zeros((num_ues, TERMS, size), np.float32),
            np.zeros(size, np.int64),
        )

    def choose(self, values: Floats, thresholds: Floats, tenures: Ints) -> tuple[Bools, Floats32]:
        """The set with the largest Σ value·chance, and each UE's chance were it a member.

        A tabu search starts from the pool's best set, and makes one flip for each of `tenures`.
        """
        chosen, chances = np.empty(len(values), np.bool_), np.empty(len(values), np.float32)
        stakes = (values / values.max()).astype(np.float32), thresholds.astype(np.float32)
        choose_set.compiled(
            self._graph, *self._sets, *stakes, self._places, tenures, chosen, chances
        )
        return chosen, chances


def _padded(terms: Floats32) -> Floats32:
    rows = np.zeros((len(terms), PADDED_TERMS), np.float32)
    rows[:, :TERMS] = terms
    return rows
