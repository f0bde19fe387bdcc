"""The action: its columns, its space, and what is accepted as one."""

from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike, NDArray

from cellfree_gym.config import Config


def action_size(config: Config) -> int:
    return config.num_ues


def action_space(config: Config) -> gym.Space[Any]:
    if config.action_mode == "mask":
        return gym.spaces.MultiBinary(action_size(config))
    return gym.spaces.Box(-1, 1, (action_size(config),), np.float32)


def checked_action(action: ArrayLike, shape: tuple[int, ...], config: Config) -> NDArray[Any]:
    """One action or a batch as an array of real numbers of the given shape, or a `ValueError`."""
    try:
        values = np.asarray(action)
    except ValueError as error:
        raise ValueError(f"the action must be an array of shape {shape}: {error}") from None
    kind = values.dtype.kind
    if values.shape != shape:
        raise ValueError(
            f"the action has shape {values.shape}, but must have shape {shape}: one number per UE"
        )
    if kind == "f":
        peak = values.argmax()  # It finds a NaN first, several times faster than `isnan` does.
        if (value := values.item(peak)) != value:
            index = ", ".join(map(str, np.unravel_index(peak, values.shape)))
            raise ValueError(f"action[{index}] is NaN, but each UE needs a real number")
    elif kind not in "biu":
        raise ValueError(f"the action must hold real numbers or booleans, not {values.dtype}")
    return values
