"""Our envs as Stable-Baselines3 `VecEnv`s. They need the `train` extra."""

from cellfree_gym.envs.sb3 import CellFreeVecEnv

__all__ = ["CellFreeVecEnv"]
