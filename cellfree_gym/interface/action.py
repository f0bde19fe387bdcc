"""The action: its columns, its space, and what is accepted as one."""

from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike, NDArray

from cellfree_gym.config import Config

RATE_RANGE = 4.0
"""A value a in the column "rate" multiplies the allocated rate by this to the power a."""
POWER_RANGE_DB = 20.0
"""A value a < 0 in the column "power" lowers the power by |a| times this."""


def action_column(config: Config, control: str) -> int:
    """A control's place in a UE's row. The score's is 0, which also stands for "not offered"."""
    return config.controls.index(control) if control in config.controls else 0


def action_size(config: Config) -> int:
    return config.num_ues * len(config.controls)


def action_space(config: Config) -> gym.Space[Any]:
    if config.action_mode == "mask":
        return gym.spaces.MultiBinary(action_size(config))
    return gym.spaces.Box(-1, 1, (action_size(config),), np.float32)


def checked_action(action: ArrayLike, shape: tuple[int, ...], config: Config) -> NDArray[Any]:
    """One action or a batch as an array of real numbers of the given shape, or a `ValueError`.

    A score for each UE will always do. The other columns are then 0: the paper's rate and power.
    """
    try:
        values = np.asarray(action)
    except ValueError as error:
        raise ValueError(f"the action must be an array of shape {shape}: {error}") from None
    kind = values.dtype.kind
    is_whole = values.shape == shape
    if not is_whole and values.shape != (*shape[:-1], config.num_ues):
        rule = "one number per UE"
        if len(config.controls) > 1:
            rule = f"a flat row of {', '.join(config.controls)} per UE, or {config.num_ues} scores"
        raise ValueError(
            f"the action has shape {values.shape}, but must have shape {shape}: {rule}"
        )
    if kind == "f":
        peak = values.argmax()  # It finds a NaN first, several times faster than `isnan` does.
        if (value := values.item(peak)) != value:
            index = ", ".join(map(str, np.unravel_index(peak, values.shape)))
            raise ValueError(f"action[{index}] is NaN, but each UE needs a real number")
    elif kind not in "biu":
        raise ValueError(f"the action must hold real numbers or booleans, not {values.dtype}")
    if not is_whole:
        scores, values = values, np.zeros(shape)
        values[..., :: len(config.controls)] = scores
    return values
