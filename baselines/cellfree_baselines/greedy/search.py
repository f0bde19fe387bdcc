"""The search for each slot's set: how long it runs, and what it keeps when the model changes."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from cellfree_baselines.greedy.kernel import GENTLE, Graph, Sets, Walk, choose_set
from cellfree_gym import Config, ObservationView
from cellfree_gym.base.arrays import Bools, Floats, Floats32, Ints
from cellfree_gym.interface.interference import Neighbourhood
from cellfree_gym.kernel.compiler import LANES, padded

Terms = tuple[Floats32, Floats32, Floats32]
"""The `floor`, `worth` and `harm` of some UEs."""

_PAIRS_AT_ONCE = 2**13
"""Of UEs and their neighbours. The planner needs up to 10 kB for each."""


@dataclass(frozen=True)
class SuccessModel:
    """In a set, UE k has the loads z = floor[k] + Σ harm[k, n] over its active neighbours n.

    If its rate needs the SINR θ, it is served with the chance t⁴ / (1 + t⁴), where
    t = Σ worth[k] / (1 + θ·z). On several resource blocks, `sharpness` steepens it.
    """

    floor: Floats32
    """(UE, term)"""
    branch_weights: Floats32
    """(UE, term)"""
    interference: Floats32
    """(UE, neighbour, term)"""
    neighbours: Ints
    """(UE, neighbour), whole lanes wide. A place that holds the UE itself is empty and harmless."""
    gentle: bool = False
    """The rates follow the set: t / (1 + t), a share of the rate, stands in the chance's place."""


def sharpness(config: Config) -> float:
    """How many times as steep the chance is as on one resource block."""
    return min(math.pow(config.resource_blocks, 0.25), 2.0)


def build_model(around: Neighbourhood, terms_of: Callable[[Neighbourhood], Terms]) -> SuccessModel:
    """Ask `terms_of` about so many UEs at a time that its memory stays small."""
    num_ues, width = around.neighbours.shape
    step = max(_PAIRS_AT_ONCE // width, 1)
    parts = (terms_of(around.of(slice(at, at + step))) for at in range(0, num_ues, step))
    floor, worth, harm = map(np.concatenate, zip(*parts, strict=True))
    return SuccessModel(floor, worth, harm, around.neighbours)


_UES_AT_ONCE = 256


class SetPool:
    """The good sets that the search has found so far."""

    def __init__(
        self,
        model: SuccessModel,
        places: int,
        members: Bools,
        last_used: Ints,
        conflicts: sparse.csr_array | None = None,
        sharpness: float = 1.0,
    ) -> None:
        """It starts from the (UE, set) `members`. A larger (set,) `last_used` is more recent.

        Of two members that have come into conflict, the later one leaves.
        """
        (num_ues, width, terms), size = model.interference.shape, len(last_used)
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


def _graph(model: SuccessModel, conflicts: sparse.csr_array, axes: dict[str, int]) -> Graph:
    real = model.neighbours != np.arange(axes["ue"])[:, None]
    source, terms = model.neighbours[real], axes["term"]
    order = np.argsort(source, kind="stable")
    graph = Graph(**axes, ue_and_end=axes["ue"] + 1, edge=len(source), rival=conflicts.nnz)
    graph.first_rival[:], graph.rivals[:] = conflicts.indptr, conflicts.indices
    graph.floor[:, :terms], graph.worth[:, :terms] = model.floor, model.branch_weights
    np.multiply(model.interference.mT, real[:, None], out=graph.harm)
    graph.neighbours[:] = model.neighbours
    graph.first_edge[:] = np.searchsorted(source[order], np.arange(axes["ue"] + 1))
    graph.edge_victim[:], graph.edge_place[:] = (index[order] for index in np.nonzero(real))
    graph.edge_harm[:, :terms] = model.interference[graph.edge_victim, graph.edge_place]
    return graph


_TENURE = (3, 10)
"""A flip cannot be undone for a random number of flips in this range."""
_LONG_SEARCH_INTERVAL = 8
"""In slots. Short searches follow the weights, and long ones find new kinds of set."""


class Effort(NamedTuple):
    """How hard the search works."""

    pool_size: int = 32
    short_search: float = 0.06
    long_search: float = 0.6
    """Both in flips per covered UE."""
    with_queues: float = 0.5
    """The same in every slot. Queues change the values so fast that old sets are of no use."""


class SetSearch:
    """Its arrays hold all UEs. Only the model and the pool leave out the uncovered ones."""

    def __init__(self, config: Config, effort: Effort, rng: np.random.Generator) -> None:
        if config.offered_bps is not None:
            effort = Effort(1, effort.with_queues, effort.with_queues)
        self._config, self._effort, self._rng = config, effort, rng
        self._pool: SetPool | None = None
        self._ues: Ints = np.zeros(0, np.int64)
        self._slot = 0

    def adopt(self, model: SuccessModel, view: ObservationView) -> None:
        """Go on with a model of the UEs that are covered in `view`. The others leave the sets."""
        members = np.zeros((self._config.num_ues, self._effort.pool_size), np.bool_)
        last_used = np.zeros(self._effort.pool_size, np.int64)
        if self._pool is not None:
            members[self._ues], last_used = self._pool.sets.members, self._pool.sets.last_used
        self._pool = None  # Or two pools would be in memory at once.
        self._ues = np.flatnonzero(view.covered)
        self._places = min(self._config.max_active, len(self._ues))
        conflicts = None
        if self._config.association == "conflict_graph":
            conflicts = view.conflicts()[self._ues][:, self._ues]
        self._pool = SetPool(
            model, self._places, members[self._ues], last_used, conflicts, sharpness(self._config)
        )

    def choose(self, values: Floats, thresholds: Floats) -> tuple[Bools, Floats32]:
        """The set with the largest Σ value·chance, and each UE's chance were it a member.

        `thresholds` are the SINRs that the UEs need. A UE whose value is 0 is no member, and one
        outside the model has no chance.
        """
        assert self._pool is not None
        members, chances = np.zeros(len(values), np.bool_), np.zeros(len(values), np.float32)
        ues = self._ues
        members[ues], chances[ues] = self._pool.choose(
            values[ues], thresholds[ues], self._tenures()
        )
        self._slot += 1
        return members & (values > 0), chances

    def _tenures(self) -> Ints:
        """One for each flip of this slot's search. The first slot's starts from an empty set."""
        effort = self._effort
        per_ue = effort.short_search if self._slot % _LONG_SEARCH_INTERVAL else effort.long_search
        flips = max(4, math.ceil(per_ue * len(self._ues)))
        if self._slot == 0:
            flips += self._places
        shortest, longest = _TENURE
        return shortest + ((longest - shortest) * self._rng.random(flips)).astype(np.int64)
