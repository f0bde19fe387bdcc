"""The search for each slot's set: the model that it reads, its pool of sets, and its effort."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from cellfree_baselines.greedy.kernel import (
    RATE_SHARE,
    InterferenceGraph,
    PoolState,
    SearchState,
    choose_set,
)
from cellfree_gym import Config, ObservationView
from cellfree_gym.base.arrays import Bools, Floats, Floats32, Ints
from cellfree_gym.interface.interference import Neighbourhood
from cellfree_gym.kernel.compiler import LANES, padded

Branches = tuple[Floats32, Floats32, Floats32]
"""The `floor`, `branch_weights` and `interference` of some UEs."""

_PAIRS_AT_ONCE = 2**13
"""Of UEs and their neighbours. The planner needs up to 10 kB for each."""
_UES_AT_ONCE = 256
_TENURE = (3, 10)
"""A flip cannot be undone for a random number of flips in this range."""
_LONG_SEARCH_INTERVAL = 8
"""In slots. Short searches follow the weights, and long ones find new kinds of set."""


@dataclass(frozen=True)
class SuccessModel:
    """Gives each UE's success probability, that of no outage, in any set of UEs.

    UE k has some diversity branches, such as its links. Their inverse SINRs are
    z = floor[k] + Σ interference[k, n] over its active neighbours n. If its rate needs the SINR θ,
    its margin is t = Σ branch_weights[k] / (1 + θ·z), and the probability t⁴ / (1 + t⁴). No branch
    adds more than its weight, so several fair links count for more than a strong one that may fade.
    """

    floor: Floats32
    """(UE, branch)"""
    branch_weights: Floats32
    """(UE, branch). Each of the `LINKS` links has as many branches, which stand together."""
    interference: Floats32
    """(UE, neighbour, branch)"""
    neighbours: Ints
    """(UE, neighbour), whole lanes wide. A place that holds the UE itself is empty."""
    rates_adapt: bool = False
    """The rates follow the set: t / (1 + t), a share of the rate, replaces the probability."""


def sharpness(config: Config) -> float:
    """How many times as steep the success probability is as on one resource block.

    A sharpness s puts t·(1 + (s − 1)·(t − 1)) in the place of the margin t.
    """
    return min(math.pow(config.resource_blocks, 0.25), 2.0)


def build_model(around: Neighbourhood, of: Callable[[Neighbourhood], Branches]) -> SuccessModel:
    """Make a model from the branches `of` so many UEs at a time that the memory stays small."""
    num_ues, width = around.neighbours.shape
    step = max(_PAIRS_AT_ONCE // width, 1)
    parts = (of(around.of(slice(at, at + step))) for at in range(0, num_ues, step))
    floor, weights, interference = map(np.concatenate, zip(*parts, strict=True))
    return SuccessModel(floor, weights, interference, around.neighbours)


class SetPool:
    """Searches on one model, and keeps the good sets that it finds."""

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
        (num_ues, width, count), size = model.interference.shape, len(last_used)
        assert width % LANES == 0
        axes = {"ue": num_ues, "neighbour": width, "branch": count, "padded_branch": padded(count)}
        if conflicts is None:
            conflicts = sparse.csr_array((num_ues, num_ues), dtype=np.bool_)
        else:
            members = members & ~(sparse.tril(conflicts) @ members)
        self._graph, self._state = _graph(model, conflicts, axes), SearchState(**axes)
        self._graph.sharpness = RATE_SHARE if model.rates_adapt else sharpness
        self.sets = sets = PoolState(**axes, set=size, padded_set=padded(size))
        sets.places, sets.members, sets.last_used = places, members, last_used
        for start in range(0, num_ues, _UES_AT_ONCE):
            ues = slice(start, start + _UES_AT_ONCE)
            added = self._graph.interference[ues] @ np.float32(members[model.neighbours[ues]])
            sets.inverse_sinrs[ues, :, :size] = model.floor[ues, :, None] + added

    def reweigh(self, branch_weights: Floats32) -> None:
        """Change the model's weights. The sets and their inverse SINRs stay, so this is quick."""
        self._graph.branch_weights[:, : branch_weights.shape[1]] = branch_weights

    def choose(self, values: Floats, thresholds: Floats, tenures: Ints) -> tuple[Bools, Floats32]:
        """The set with the largest Σ value·P, and each UE's success probability P as a member.

        A tabu search starts from the pool's best set, and makes one flip for each of `tenures`.
        """
        state, sets = self._state, self.sets
        state.values[:], state.thresholds[:] = values / (values.max() or 1), thresholds
        choose_set.compiled(self._graph.address, state.address, sets.address, tenures)
        return sets.chosen.copy(), sets.chosen_success.copy()


def _graph(
    model: SuccessModel, conflicts: sparse.csr_array, axes: dict[str, int]
) -> InterferenceGraph:
    real = model.neighbours != np.arange(axes["ue"])[:, None]
    source, count, ends = model.neighbours[real], axes["branch"], axes["ue"] + 1
    order = np.argsort(source, kind="stable")
    graph = InterferenceGraph(**axes, ue_and_end=ends, edge=len(source), conflict=conflicts.nnz)
    graph.first_conflict[:], graph.conflicts[:] = conflicts.indptr, conflicts.indices
    graph.floor[:, :count], graph.branch_weights[:, :count] = model.floor, model.branch_weights
    np.multiply(model.interference.mT, real[:, None], out=graph.interference)
    graph.neighbours[:] = model.neighbours
    graph.first_edge[:] = np.searchsorted(source[order], np.arange(ends))
    graph.edge_victim[:], graph.edge_place[:] = (index[order] for index in np.nonzero(real))
    graph.edge_interference[:, :count] = model.interference[graph.edge_victim, graph.edge_place]
    return graph


class Effort(NamedTuple):
    """How hard the search works."""

    pool_size: int = 32
    short_search: float = 0.06
    long_search: float = 0.6
    """Both in flips per covered UE."""
    with_queues: float = 0.5
    """The same in every slot. Queues change the values so fast that old sets are of no use."""


class SetSearch:
    """An episode's search, through all its models. Only those leave out the uncovered UEs."""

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
        self._ues = np.flatnonzero(view.covered)
        self._places = min(self._config.max_active, len(self._ues))
        self._conflicts: sparse.csr_array | None = None
        if self._config.association == "conflict_graph":
            self._conflicts = view.conflicts()[self._ues][:, self._ues]
        self._new_pool(model, members[self._ues], last_used)

    def update(self, model: SuccessModel) -> None:
        """Go on with another model of the same UEs. That is quick if only its weights are new."""
        assert self._pool is not None
        if model.floor is self._floor:
            self._pool.reweigh(model.branch_weights)
        else:
            self._new_pool(model, self._pool.sets.members, self._pool.sets.last_used)

    def _new_pool(self, model: SuccessModel, members: Bools, last_used: Ints) -> None:
        self._pool = None  # Or two pools would be in memory at once.
        self._floor: Floats32 = model.floor
        steepness = sharpness(self._config)
        self._pool = SetPool(model, self._places, members, last_used, self._conflicts, steepness)

    def choose(self, values: Floats, thresholds: Floats) -> tuple[Bools, Floats32]:
        """The set with the largest Σ value·P, and each UE's success probability P as a member.

        `thresholds` are the SINRs that the UEs need. A UE whose value is 0 is no member, and one
        outside the model has P = 0.
        """
        assert self._pool is not None
        members, success = np.zeros(len(values), np.bool_), np.zeros(len(values), np.float32)
        ues, tenures = self._ues, self._tenures()
        members[ues], success[ues] = self._pool.choose(values[ues], thresholds[ues], tenures)
        self._slot += 1
        return members & (values > 0), success

    def _tenures(self) -> Ints:
        """One for each flip of this slot's search. The first slot's starts from an empty set."""
        effort = self._effort
        per_ue = effort.short_search if self._slot % _LONG_SEARCH_INTERVAL else effort.long_search
        flips = max(4, math.ceil(per_ue * len(self._ues)))
        if self._slot == 0:
            flips += self._places
        shortest, longest = _TENURE
        return shortest + ((longest - shortest) * self._rng.random(flips)).astype(np.int64)
