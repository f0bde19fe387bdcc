"""The Gymnasium ids."""

import sys
from functools import partial

import gymnasium as gym

from cellfree_gym.envs import env, vector
from cellfree_gym.envs.spec import task_keywords
from cellfree_gym.envs.tasks import TASKS

# Specs that release 0.1.0 stored, as in Minari's datasets, name these two and the modules below.
small_env = partial(env.CellFreeUplinkEnv, env="CellFreeUL-Small-v0")
small_vector_env = partial(vector.CellFreeVectorEnv, env="CellFreeUL-Small-v0")


def register_envs() -> None:
    for task in TASKS:
        gym.register(
            task,
            entry_point=f"{env.__name__}:CellFreeUplinkEnv",
            vector_entry_point=f"{vector.__name__}:CellFreeVectorEnv",
            kwargs=task_keywords(task),
            disable_env_checker=True,  # The tests run the full checker; this one only costs time.
        )
    for name in ("env", "vector", "registration"):
        sys.modules[f"cellfree_gym.{name}"] = sys.modules[f"cellfree_gym.envs.{name}"]
