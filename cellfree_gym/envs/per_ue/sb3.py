"""The agents as a Stable-Baselines3 `VecEnv`. It needs the `train` extra."""

from collections.abc import Sequence
from itertools import repeat
from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import NDArray
from stable_baselines3.common.vec_env.base_vec_env import VecEnv, VecEnvIndices, VecEnvStepReturn

from cellfree_gym.base.arrays import Floats32
from cellfree_gym.envs.env import warn_of_options
from cellfree_gym.envs.outside import heed_wrappers
from cellfree_gym.envs.per_ue.engine import OPTIONS_ADVICE, Engine, Face, Info


class PerUeVecEnv(Face, VecEnv):
    """Each UE of `num_networks` networks is one env, so `num_envs` is `num_networks` × K.

    The keywords are those of `parallel_env`. The infos are empty until an episode's last slot,
    since filling hundreds of dicts would take longer than the slot.
    """

    def __init__(self, num_networks: int = 1, **keywords: Any) -> None:
        self._engine = engine = Engine(num_networks, **keywords)
        engine.info_keys = ()
        super().__init__(engine.num_agents, engine.observation_space, engine.action_space)

    def reset(self) -> NDArray[np.float32]:
        warn_of_options(self._options[0], OPTIONS_ADVICE)
        heed_wrappers(self)
        observations = self._engine.reset(self._seeds[0])
        self._reset_seeds()
        self._reset_options()
        return observations

    def step_async(self, actions: NDArray[Any]) -> None:
        self._actions = actions

    def step_wait(self) -> VecEnvStepReturn:
        engine = self._engine
        stepped = engine.step(self._actions, self._going_on)
        if not engine.ended:
            return stepped
        observations, rewards, done, _ = stepped
        infos = [{"TimeLimit.truncated": True, "terminal_observation": row} for row in observations]
        heed_wrappers(self)
        return engine.reset(), rewards, ~done, infos

    def _going_on(self, observations: Floats32, rewards: Floats32, _: Info) -> VecEnvStepReturn:
        done = np.zeros(self.num_envs, bool)
        return observations, rewards, done, [{} for _ in repeat(None, self.num_envs)]

    def close(self) -> None:
        self._engine.batch.close()

    def get_images(self) -> Sequence[NDArray[np.uint8] | None]:
        """A picture of each network."""
        return self._engine.render()

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        """Each agent's space, or else the attribute of its network, such as its `layout`."""
        if attr_name in ("observation_space", "action_space"):
            return [getattr(self, attr_name) for _ in self._get_indices(indices)]
        networks, size = self._engine.batch.envs, self.config.num_ues
        return [getattr(networks[index // size], attr_name) for index in self._get_indices(indices)]

    def set_attr(self, attr_name: str, value: Any, indices: VecEnvIndices = None) -> None:
        raise ValueError(f"cannot set {attr_name}: the agents of a network are no separate envs")

    def env_method(
        self, method_name: str, *args: Any, indices: VecEnvIndices = None, **kwargs: Any
    ) -> list[Any]:
        raise ValueError(f"cannot call {method_name}: the agents of a network are no separate envs")

    def env_is_wrapped(
        self, wrapper_class: type[gym.Wrapper[Any, Any, Any, Any]], indices: VecEnvIndices = None
    ) -> list[bool]:
        return [False for _ in self._get_indices(indices)]
