"""The pool of good sets for one chance model, laid out for the compiled search."""

import numpy as np
from scipy import sparse

from cellfree_baselines.greedy.kernel.chance import GENTLE
from cellfree_baselines.greedy.kernel.search import Sets, choose_set
from cellfree_baselines.greedy.kernel.walk import Graph, Walk
from cellfree_baselines.greedy.model import ChanceModel
from cellfree_gym.base.arrays import Bools, Floats, Floats32, Ints
from cellfree_gym.kernel.compiler import LANES, padded

_UES_AT_ONCE = 256


class SetPool:
    """The good sets that the search has found so far."""

    def __init__(
        self,
        model: ChanceModel,
        places: int,
        members: Bools,
        last_used: Ints,
        conflicts: sparse.csr_array | None = None,
        sharpness: float = 1.0,
    ) -> None:
        """It starts from the (UE, set) `members`. A larger (set,) `last_used` is more recent.

        Of two members that have come into conflict, the later one leaves.
        """
        (num_ues, width, terms), size = model.harm.shape, len(last_used)
        assert width % LANES == 0
        axes = {"ue": num_ues, "neighbour": width, "term": terms, "padded_term": padded(terms)}
        if conflicts is None:
            conflicts = sparse.csr_array((num_ues, num_ues), dtype=np.bool_)
        else:
            members = members & ~(sparse.tril(conflicts) @ members)
        self._graph, self._walk = _graph(model, conflicts, axes), Walk(**axes)
        self._graph.sharpness = GENTLE if model.gentle else sharpness
        self.sets = sets = Sets(**axes, set=size, padded_set=padded(size))
        sets.places, sets.members, sets.last_used = places, members, last_used
        for start in range(0, num_ues, _UES_AT_ONCE):
            ues = slice(start, start + _UES_AT_ONCE)
            company = members[model.neighbours[ues]].astype(np.float32)
            sets.loads[ues, :, :size] = model.floor[ues, :, None] + self._graph.harm[ues] @ company

    def choose(self, values: Floats, thresholds: Floats, tenures: Ints) -> tuple[Bools, Floats32]:
        """The set with the largest Σ value·chance, and each UE's chance were it a member.

        A tabu search starts from the pool's best set, and makes one flip for each of `tenures`.
        """
        walk, sets = self._walk, self.sets
        walk.values[:], walk.thresholds[:] = values / (values.max() or 1), thresholds
        choose_set.compiled(self._graph.address, walk.address, sets.address, tenures)
        return sets.chosen.copy(), sets.chosen_chances.copy()


def _graph(model: ChanceModel, conflicts: sparse.csr_array, axes: dict[str, int]) -> Graph:
    real = model.neighbours != np.arange(axes["ue"])[:, None]
    source, terms = model.neighbours[real], axes["term"]
    order = np.argsort(source, kind="stable")
    graph = Graph(**axes, ue_and_end=axes["ue"] + 1, edge=len(source), rival=conflicts.nnz)
    graph.first_rival[:], graph.rivals[:] = conflicts.indptr, conflicts.indices
    graph.floor[:, :terms], graph.worth[:, :terms] = model.floor, model.worth
    np.multiply(model.harm.mT, real[:, None], out=graph.harm)
    graph.neighbours[:] = model.neighbours
    graph.first_edge[:] = np.searchsorted(source[order], np.arange(axes["ue"] + 1))
    graph.edge_victim[:], graph.edge_place[:] = (index[order] for index in np.nonzero(real))
    graph.edge_harm[:, :terms] = model.harm[graph.edge_victim, graph.edge_place]
    return graph
