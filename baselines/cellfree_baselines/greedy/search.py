"""The search for each slot's set: how long it runs, and what it keeps when the model changes."""

import math
from typing import NamedTuple

import numpy as np

from cellfree_baselines.greedy.model import ChanceModel, sharpness
from cellfree_baselines.greedy.pool import SetPool
from cellfree_gym import Config, ObservationView
from cellfree_gym.base.arrays import Bools, Floats, Floats32, Ints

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

    def adopt(self, model: ChanceModel, view: ObservationView) -> None:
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
