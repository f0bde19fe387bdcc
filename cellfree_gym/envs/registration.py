"""The Gymnasium ids."""

from typing import Any

import gymnasium as gym

from cellfree_gym.config import Config
from cellfree_gym.envs.env import CellFreeUplinkEnv
from cellfree_gym.envs.tasks import task_config
from cellfree_gym.envs.vector import CellFreeVectorEnv


def register_envs() -> None:
    gym.register(
        "CellFreeUL-v0",
        entry_point="cellfree_gym.envs.env:CellFreeUplinkEnv",
        vector_entry_point="cellfree_gym.envs.vector:CellFreeVectorEnv",
        disable_env_checker=True,  # The tests run the full checker; the wrapper only costs time.
    )
    # Through functions and not through the spec's keywords, which must survive JSON.
    gym.register(
        "CellFreeUL-Small-v0",
        entry_point=f"{__name__}:small_env",
        vector_entry_point=f"{__name__}:small_vector_env",
        disable_env_checker=True,
    )


def small_env(config: Config | None = None, **arguments: Any) -> CellFreeUplinkEnv:
    return CellFreeUplinkEnv(task_config("CellFreeUL-Small-v0", config), **arguments)


def small_vector_env(config: Config | None = None, **arguments: Any) -> CellFreeVectorEnv:
    return CellFreeVectorEnv(config=task_config("CellFreeUL-Small-v0", config), **arguments)
