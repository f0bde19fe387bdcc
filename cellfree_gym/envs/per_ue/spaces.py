"""One agent's observation and action."""

from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike, NDArray

from cellfree_gym.config import Config
from cellfree_gym.interface.action import checked_action

COLUMNS = (
    *("turn", "active", "worth", "chance", "harm", "price", "rate", "power"),
    *("freshness", "last_information", "trend", "recent_information"),
    *("head_work", "time_left", "backlog"),
)
"""The same on every task. Those of an extension that is off are 0."""
BOUND = 4.0


def observation_space() -> gym.spaces.Box:
    return gym.spaces.Box(-BOUND, BOUND, (len(COLUMNS),), np.float32)


def action_space(config: Config) -> gym.Space[Any]:
    """Whether to transmit, or the UE's row of the env's action where there are more controls."""
    return gym.spaces.Discrete(2)


def is_per_ue(space: object) -> bool:
    """Whether this is one agent's observation space, and so a model on it a per-UE model."""
    return observation_space() == space


def checked_actions(actions: ArrayLike, count: int, config: Config) -> NDArray[Any]:
    """The actions of `count` agents, as an array of real numbers."""

    return checked_action(actions, (count,), config)
