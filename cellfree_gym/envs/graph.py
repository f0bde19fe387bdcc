"""`GraphObservation`: shows any of our envs as a graph, and splits its reward among the nodes."""

import sys
from typing import Any

import gymnasium as gym
import numpy as np

from cellfree_gym.base.arrays import Floats
from cellfree_gym.envs.graph_face import GraphFace
from cellfree_gym.interface.graph import Graph

Info = dict[str, Any]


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
