"""The faces that learning libraries see, and their Gymnasium ids."""

import sys
from functools import partial

import gymnasium as gym

from cellfree_gym.envs.env import CellFreeUplinkEnv
from cellfree_gym.envs.tasks import TASKS, task_keywords
from cellfree_gym.envs.vector import CellFreeVectorEnv

# Specs that release 0.1.0 stored, as in Minari's datasets, name these two and the modules below.
small_env = partial(CellFreeUplinkEnv, env="CellFreeUL-Small-v0")
small_vector_env = partial(CellFreeVectorEnv, env="CellFreeUL-Small-v0")
_MOVED = {"env": f"{__name__}.env", "vector": f"{__name__}.vector", "registration": __name__}


def register_envs() -> None:
    """Make the task ids known to `gym.make` and `gym.make_vec`."""
    for task in TASKS:
        gym.register(
            task,
            entry_point=f"{__name__}.env:CellFreeUplinkEnv",
            vector_entry_point=f"{__name__}.vector:CellFreeVectorEnv",
            kwargs=task_keywords(task),
            disable_env_checker=True,  # The tests run the full checker; this one only costs time.
        )
    for old, new in _MOVED.items():
        sys.modules[f"cellfree_gym.{old}"] = sys.modules[new]
