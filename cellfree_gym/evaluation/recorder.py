"""Wrappers that measure episodes as a comparison does, while a learner plays them."""

from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode

from cellfree_gym.envs.graph import is_vec_env
from cellfree_gym.evaluation.tally import Recorder

Info = dict[str, Any]


class EpisodeMetrics(gym.Wrapper[Any, Any, Any, Any], gym.utils.RecordConstructorArgs):
    """Adds the metrics of `evaluate` to each episode's last info, as floats under their names.

    `env` may also be a vector env of Gymnasium, or a `VecEnv` of Stable-Baselines3. The wrapper
    is then of that kind.
    """

    def __new__(cls, env: Any = None) -> Any:
        if is_vec_env(env):
            from cellfree_gym.evaluation.sb3_recorder import VecEpisodeMetrics

            return VecEpisodeMetrics(env)
        if isinstance(env, gym.vector.VectorEnv):
            return VectorEpisodeMetrics(env)
        return super().__new__(cls)

    def __init__(self, env: Any) -> None:
        if not isinstance(env, gym.Env):
            raise ValueError(f"EpisodeMetrics needs an env or a vector env, not {env!r:.60}")
        gym.utils.RecordConstructorArgs.__init__(self)
        gym.Wrapper.__init__(self, env)
        self._recorder = Recorder(1, self._call, same_step=False)

    def reset(self, *, seed: int | None = None, options: Info | None = None) -> tuple[Any, Info]:
        self._recorder.forget([0])
        return self.env.reset(seed=seed, options=options)

    def step(self, action: Any) -> tuple[Any, Any, bool, bool, Info]:
        observation, reward, terminated, truncated, info = self.env.step(action)
        if finished := self._recorder.add([info], [terminated or truncated]):
            info = info | finished[0]
        return observation, reward, terminated, truncated, info

    def _call(self, name: str) -> list[Any]:
        return [getattr(self.unwrapped, name)()]


class VectorEpisodeMetrics(gym.vector.VectorWrapper):
    """Each metric is an array over the envs, beside its mask, in the info of the last slot."""

    def __init__(self, env: gym.vector.VectorEnv[Any, Any, Any]) -> None:
        super().__init__(env)
        self._same_step = self.metadata.get("autoreset_mode") == AutoresetMode.SAME_STEP
        self._recorder = Recorder(self.num_envs, self._call, same_step=self._same_step)

    def reset(self, *, seed: Any = None, options: Info | None = None) -> tuple[Any, Info]:
        mask = (options or {}).get("reset_mask", np.ones(self.num_envs, dtype=bool))
        outcome = self.env.reset(seed=seed, options=options)
        self._recorder.forget(np.flatnonzero(mask).tolist())
        return outcome

    def step(self, actions: Any) -> tuple[Any, Any, Any, Any, Info]:
        observations, rewards, terminated, truncated, infos = self.env.step(actions)
        ends = (terminated | truncated).tolist()
        last = infos["final_info"] if self._same_step and any(ends) else infos
        rows = [_Row(last if ended else infos, index) for index, ended in enumerate(ends)]
        for index, metrics in self._recorder.add(rows, ends).items():
            self._add_info(last, metrics, index)
        return observations, rewards, terminated, truncated, infos

    def _call(self, name: str) -> Any:
        envs: Any = self.unwrapped
        return envs.call(name)


class _Row(Info):
    """One env's part of a batched info, taken out only where it is read."""

    def __init__(self, infos: Info, index: int) -> None:
        self._infos, self._index = infos, index

    def __missing__(self, key: str) -> Any:
        return self._infos[key][self._index]
