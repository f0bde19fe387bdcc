"""`GraphObservation` for Stable-Baselines3. Only one who has a `VecEnv` loads this."""

from typing import Any

import numpy as np
from stable_baselines3.common.vec_env.base_vec_env import (
    VecEnv,
    VecEnvStepReturn,
    VecEnvWrapper,
)

from cellfree_gym.envs.graph_face import GraphFace


class VecGraphObservation(GraphFace, VecEnvWrapper):
    """All envs' rewards are split by the first one's config."""

    def __init__(self, venv: VecEnv) -> None:
        config = venv.get_attr("config", 0)[0] if venv.has_attr("config") else None
        super().__init__(venv, self._adopt(config, venv.observation_space))

    def reset(self) -> Any:
        observations: Any = self.venv.reset()
        self._follow(self.get_attr("config", 0)[0])
        return self._show(observations)

    def step_wait(self) -> VecEnvStepReturn:
        observations: Any
        observations, rewards, done, infos = self.venv.step_wait()
        split = self._split(rewards, _Stacked(infos))
        for info, ue_rewards, ru_rewards in zip(infos, *split.values(), strict=True):
            info["ue_rewards"], info["ru_rewards"] = ue_rewards, ru_rewards
            if "terminal_observation" in info:
                info["terminal_observation"] = self._graph_form.graph(info["terminal_observation"])
        if done[0]:
            self._follow(self.get_attr("config", 0)[0])
        return self._show(observations), rewards, done, infos


class _Stacked(dict[str, Any]):
    """The envs' infos as one batch, stacked only where it is read."""

    def __init__(self, infos: list[dict[str, Any]]) -> None:
        self._infos = infos

    def __missing__(self, key: str) -> Any:
        return np.array([info[key] for info in self._infos])
