"""A rule for the clusters, as a part for any scheduler."""

from typing import Any

from cellfree_baselines.part import Part
from cellfree_baselines.scheduler import checked_count
from cellfree_gym import Config, ObservationView, Policy
from cellfree_gym.base.arrays import Floats, Floats32
from cellfree_gym.interface.action import action_rows

_SIZE = 8
"""Chosen on tuning seeds, for the clusters' task."""


class StrongestRUs(Part):
    """Lets only each UE's n strongest RUs serve it: the usual rule for user-centric clusters.

    Links that the policy bars stay barred.

    Args:
        policy: As for `FractionalPower`.
        n: By default 8.
    """

    _control = "cluster"
    _grid = (("n", (1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 12, 15, 20)),)

    def __init__(
        self, policy: Policy | str | None = None, n: int | None = None, **parameters: Any
    ) -> None:
        super().__init__(policy, parameters, n=checked_count("n", n))

    def _defaults(self, config: Config) -> dict[str, float]:
        return {"n": _SIZE}

    def _act(self, observation: Floats32, config: Config) -> Floats:
        usable = ObservationView(observation, config).link_ru >= 0
        if self._allowed is not None:
            usable &= self._allowed
        kept = usable & (usable.cumsum(axis=1) <= self._values["n"])
        action = self._ask(observation, config, kept)
        action_rows(config).column(action, "cluster")[~kept] = -1
        return action
