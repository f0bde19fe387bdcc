"""Our envs as Stable-Baselines3 `VecEnv`s. They need the `train` extra."""

from cellfree_gym.envs.sb3 import CellFreeVecEnv  # isort: skip  # First: it names a missing extra.
from cellfree_gym.envs.per_ue.sb3 import PerUeVecEnv

__all__ = ["CellFreeVecEnv", "PerUeVecEnv"]
