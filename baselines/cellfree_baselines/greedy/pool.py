"""A model of each UE's chance of service, and the pool of good sets that is kept for it."""

from dataclasses import dataclass

import numpy as np

from cellfree_baselines.greedy.kernel.search import Graph, best_in_pool, improve
from cellfree_gym.arrays import Bools, Floats32, Ints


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
            np.ascontiguousarray(self.floor, np.float32),
            np.ascontiguousarray(self.worth, np.float32),
            np.ascontiguousarray((self.harm * real[..., None]).swapaxes(1, 2), np.float32),
            np.ascontiguousarray(self.neighbours),
            np.searchsorted(source[order], np.arange(len(real) + 1)),
            victim[order],
            place[order],
            np.ascontiguousarray(self.harm[real][order], np.float32),
        )


class SetPool:
    """The sets that the search has found. A new one replaces the one that was unused longest."""

    def __init__(self, model: ChanceModel, places: int, size: int) -> None:
        self._graph = model.graph()
        self._places = places
        num_ues, terms = self._graph.floor.shape
        self._members = np.zeros((num_ues, size), np.bool_)
        self._loads = np.zeros((num_ues, terms, size), np.float32)
        self._chances = np.zeros((num_ues, size), np.float32)
        self._found_loads = np.zeros((num_ues, terms), np.float32)
        self._last_used = np.zeros(size, np.int64)
        self._clock = 0

    def choose(
        self, values: Floats32, thresholds: Floats32, tenures: Ints | None
    ) -> tuple[Bools, Floats32]:
        """The set with the largest Σ value·chance, and each UE's chance if it is in it.

        With `tenures`, a tabu search of that many flips starts from the pool's best set.
        """
        best = self._best(values, thresholds)
        if tenures is not None:
            found, loads = self._members[:, best].copy(), self._found_loads
            arrays = tuple(self._graph)
            if improve.compiled(arrays, values, thresholds, self._places, tenures, found, loads):
                stalest = self._last_used.argmin()
                self._members[:, stalest], self._loads[..., stalest] = found, loads
                best = self._best(values, thresholds)
        self._clock += 1
        self._last_used[best] = self._clock
        return self._members[:, best].copy(), self._chances[:, best].copy()

    def _best(self, values: Floats32, thresholds: Floats32) -> int:
        return best_in_pool.compiled(
            self._graph.worth, self._loads, self._members, values, thresholds, self._chances
        )
