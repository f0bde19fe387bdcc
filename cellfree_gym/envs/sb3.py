"""The native vector engine as a Stable-Baselines3 `VecEnv`. It needs the `train` extra."""

from collections.abc import Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import NDArray

from cellfree_gym.base.arrays import Floats, Floats32
from cellfree_gym.config import Config
from cellfree_gym.envs.batch import Batch, BatchFace, Report
from cellfree_gym.envs.env import warn_of_options
from cellfree_gym.envs.tasks import DEFAULT_TASK, config_of_keywords
from cellfree_gym.physics import Uplink

try:
    from stable_baselines3.common.vec_env.base_vec_env import (
        VecEnv,
        VecEnvIndices,
        VecEnvStepReturn,
    )
except ModuleNotFoundError as error:
    raise ImportError(
        'cellfree_gym.sb3 needs Stable-Baselines3: in the checkout, run pip install ".[train]"'
    ) from error


class CellFreeVecEnv(BatchFace, VecEnv):
    """Gives what `DummyVecEnv` gives for `num_envs` envs, from compiled code on threads.

    Wrap it in `VecMonitor` for episode statistics. The other arguments are the vector env's.
    """

    def __init__(
        self,
        num_envs: int,
        config: Config | None = None,
        *,
        env: str = DEFAULT_TASK,
        num_threads: int | None = None,
        render_mode: str | None = None,
        physics: Uplink | None = None,
        **fields: Any,
    ) -> None:
        config = config_of_keywords(env, config, fields)
        self._batch = Batch(config, num_envs, num_threads, render_mode, physics)
        first = self._batch.envs[0]
        super().__init__(num_envs, first.observation_space, first.action_space)
        self.metadata = dict(first.metadata)
        self.reset_infos = self._batch.reset_infos

    def reset(self) -> NDArray[np.float32]:
        for options in self._options:
            warn_of_options(options)
        observations = self._reset(range(self.num_envs), self._seeds)
        self._reset_seeds()
        self._reset_options()
        return observations

    def step_async(self, actions: NDArray[Any]) -> None:
        self._actions = actions

    def step_wait(self) -> VecEnvStepReturn:
        done = self._batch.slots + 1 >= self._batch.episode_slots

        def pack(observations: Floats32, rewards: Floats, report: Report) -> Any:
            keys = (*report, "TimeLimit.truncated")
            rows = zip(*report.values(), done.tolist(), strict=True)
            return observations, rewards, [dict(zip(keys, row, strict=True)) for row in rows]

        observations, rewards, infos = self._batch.step(self._actions, pack)
        if ended := np.flatnonzero(done).tolist():
            for index in ended:
                infos[index]["terminal_observation"] = observations[index]
            observations = self._reset(ended)
        return observations, rewards.astype(np.float32), done, infos

    def close(self) -> None:
        self._batch.close()

    def get_images(self) -> Sequence[NDArray[np.uint8] | None]:
        return self.env_method("render")

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        return [getattr(self._batch.envs[index], attr_name) for index in self._get_indices(indices)]

    def set_attr(self, attr_name: str, value: Any, indices: VecEnvIndices = None) -> None:
        chosen = list(self._get_indices(indices))
        self._batch.set_attr(chosen, attr_name, [value] * len(chosen))

    def env_method(
        self, method_name: str, *args: Any, indices: VecEnvIndices = None, **kwargs: Any
    ) -> list[Any]:
        return self._batch.call(list(self._get_indices(indices)), method_name, *args, **kwargs)

    def env_is_wrapped(
        self, wrapper_class: type[gym.Wrapper[Any, Any, Any, Any]], indices: VecEnvIndices = None
    ) -> list[bool]:
        return [False for _ in self._get_indices(indices)]
