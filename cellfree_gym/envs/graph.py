"""`GraphObservation`: shows any of our envs as a graph, and splits its reward among the nodes."""

import sys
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

Info = dict[str, Any]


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


class GraphObservation(GraphFace, gym.Wrapper[Any, Any, Any, Any], gym.utils.RecordConstructorArgs):
    """Gives `ObservationView.graph()` as the observation. The action and the reward stay.

    The info gains `ue_rewards` (K,) and `ru_rewards` (L,), which together sum to the reward.
    `env` may also be a vector env of Gymnasium, or a `VecEnv` of Stable-Baselines3. The wrapper
    is then of that kind. docs/graph.md has the features and the equations.
    """

    def __new__(cls, env: Any = None) -> Any:
        if is_vec_env(env):
            from cellfree_gym.envs.sb3_graph import VecGraphObservation

            return VecGraphObservation(env)
        if isinstance(env, gym.vector.VectorEnv):
            return VectorGraphObservation(env)
        return super().__new__(cls)

    def __init__(self, env: Any) -> None:
        if not isinstance(env, gym.Env):
            raise ValueError(f"GraphObservation needs an env or a vector env, not {env!r:.60}")
        gym.utils.RecordConstructorArgs.__init__(self)
        gym.Wrapper.__init__(self, env)
        config = getattr(env.unwrapped, "config", None)
        self.observation_space = self._adopt(config, env.observation_space)

    def reset(self, *, seed: int | None = None, options: Info | None = None) -> tuple[Graph, Info]:
        observation, info = self.env.reset(seed=seed, options=options)
        self._follow(self.unwrapped.config)  # type: ignore[attr-defined]
        return self._show(observation), info | self._no_rewards()

    def step(self, action: Any) -> tuple[Graph, Any, bool, bool, Info]:
        observation, reward, terminated, truncated, info = self.env.step(action)
        info = info | self._split(reward, info)
        return self._show(observation), reward, terminated, truncated, info


class VectorGraphObservation(GraphFace, gym.vector.VectorWrapper):
    """All envs' rewards are split by the first one's config."""

    def __init__(self, env: gym.vector.VectorEnv[Any, Any, Any]) -> None:
        super().__init__(env)
        space = self._adopt(self._first_config(), env.single_observation_space)
        self.single_observation_space = space
        self.observation_space = gym.vector.utils.batch_space(space, self.num_envs)
        self._has_ended = False

    def reset(self, *, seed: Any = None, options: Info | None = None) -> tuple[Graph, Info]:
        observations, infos = self.env.reset(seed=seed, options=options)
        self._follow(self._first_config())
        return self._show(observations), _with_masks(infos, self._no_rewards(self.num_envs))

    def step(self, actions: Any) -> tuple[Graph, Any, Any, Any, Info]:
        observations, rewards, terminated, truncated, infos = self.env.step(actions)
        going_on = rewards
        if "final_obs" in infos:  # Some envs were reset in this same step.
            ended, last = infos["_final_obs"], infos["final_info"]
            last = _with_masks(last, self._split(rewards * ended, last))
            graphs, going_on = np.full(self.num_envs, None), rewards * ~ended
            for index in np.flatnonzero(ended):
                graphs[index] = self._graph_form.graph(infos["final_obs"][index])
            infos = infos | {"final_obs": graphs, "final_info": last}
        infos = _with_masks(infos, self._split(going_on, infos))
        if self._has_ended or "final_obs" in infos:
            self._follow(self._first_config())
        self._has_ended = bool(np.count_nonzero(truncated))
        return self._show(observations), rewards, terminated, truncated, infos

    def _first_config(self) -> Any:
        envs: Any = self.unwrapped
        try:
            return envs.config if hasattr(envs, "config") else envs.get_attr("config")[0]
        except AttributeError:
            return None


def _with_masks(infos: Info, more: dict[str, Floats]) -> Info:
    """Add keys to a batched info, for the envs that have one."""
    return infos | more | {f"_{key}": infos["_active"].copy() for key in more}


def is_vec_env(thing: object) -> bool:
    """Whoever has a `VecEnv` has loaded Stable-Baselines3, so this does not."""
    sb3 = sys.modules.get("stable_baselines3.common.vec_env")
    return sb3 is not None and issubclass(type(thing), sb3.VecEnv)
