"""The work of `GraphObservation`, whatever kind of env it wraps."""

from collections.abc import Mapping
from typing import Any

import gymnasium as gym
import numpy as np

from cellfree_gym.base.arrays import Floats, Floats32
from cellfree_gym.config import Config
from cellfree_gym.interface.extension import extensions_of
from cellfree_gym.interface.graph import Graph, graph_form
from cellfree_gym.interface.objectives import objective_of
from cellfree_gym.interface.observation import COVERED, THROUGHPUT, observation_rows


class GraphFace:
    """What the wrappers of an env, a vector env and a `VecEnv` have in common."""

    flat: Floats32
    """The observation that the last graph was made of."""

    def _adopt(self, config: Any, space: gym.Space[Any]) -> gym.spaces.Dict:
        """Check what is wrapped, and return the space of one graph."""
        if not isinstance(config, Config) or space.shape != (observation_rows(config).size,):
            raise ValueError(
                "GraphObservation needs cellfree-gym's envs, with one agent per network and their "
                f"own observation, but got {space!s:.60}: put it beneath wrappers that change that"
            )
        self._follow(config)
        return self._graph_form.space()

    def _follow(self, config: Config) -> None:
        """Take up the config of a new episode."""
        self._episode_config, self._graph_form = config, graph_form(config)
        self._rows, self._credits = observation_rows(config), objective_of(config).credits
        self._costs = [cost for each in extensions_of(config) for cost in each.node_costs()]

    def _show(self, observation: Floats32) -> Graph:
        self.flat = observation
        return self._graph_form.graph(observation)

    def _split(self, reward: Any, info: Mapping[str, Any]) -> dict[str, Floats]:
        """Split the reward of the slot that followed `flat`, for one env or a batch.

        Each node bears its own costs. The UEs share the rest in proportion to their credits.
        """
        config, before = self._episode_config, self._rows.ue_rows(self.flat)
        covered = before[..., COVERED]
        costs: dict[str, Any] = {"ru": np.zeros((*covered.shape[:-1], config.num_rus))}
        for key, per, weight in self._costs:
            count = np.maximum(covered.sum(-1, keepdims=True), 1) if per == "ue" else config.num_rus
            cost = weight * np.asarray(info[key], np.float64) / count
            costs[per], reward = costs.get(per, 0) - cost, reward + cost.sum(-1)
        credits = self._credits(config, before[..., THROUGHPUT], info)
        total = np.add.reduce(credits, -1)
        if np.count_nonzero(total) < total.size:  # Where nobody has earned any, all have alike.
            equal = covered + ~covered.any(-1, keepdims=True)
            credits = np.where(total[..., None] > 0, credits, equal)
            total = credits.sum(-1)
        shares = credits * (reward / total)[..., None]
        ue_rewards = shares + costs["ue"] if "ue" in costs else shares
        return {"ue_rewards": ue_rewards, "ru_rewards": costs["ru"]}

    def _no_rewards(self, *batch: int) -> dict[str, Floats]:
        config = self._episode_config
        sizes = {"ue_rewards": config.num_ues, "ru_rewards": config.num_rus}
        return {key: np.zeros((*batch, size)) for key, size in sizes.items()}
