"""One agent's observation and action."""

from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike, NDArray

from cellfree_gym.config import Config
from cellfree_gym.interface.action import action_rows

COLUMNS = (
    *("turn", "active", "marginal_utility", "success_probability", "interference_cost"),
    *("price", "rate", "power"),
    *("freshness", "last_information", "recent_information", "trend"),
    *("head_work", "backlog", "time_left"),
)
"""The same on every task. Those of an extension that is off are 0."""
BOUND = 4.0


def observation_space() -> gym.spaces.Box:
    return gym.spaces.Box(-BOUND, BOUND, (len(COLUMNS),), np.float32)


def action_space(config: Config) -> gym.Space[Any]:
    """Whether to transmit, or the UE's row of the env's action where there are more controls."""
    if (width := action_rows(config).widths[0]) > 1:
        return gym.spaces.Box(-1, 1, (width,), np.float32)
    return gym.spaces.Discrete(2)


def is_per_ue(space: object) -> bool:
    """Whether this is one agent's observation space, and so a model on it a per-UE model."""
    return observation_space() == space


def checked_actions(actions: ArrayLike, count: int, config: Config) -> NDArray[Any]:
    """The actions of `count` agents as (agent, column).

    One number each, or a row without the links' columns, leaves the others 0.
    """
    form = action_rows(config)
    width = form.widths[0]
    try:
        values = np.asarray(actions)
    except ValueError:
        raise ValueError("the agents' actions must all have one shape") from None
    if values.shape not in ((count,), (count, width)) and values.shape != (
        count,
        short_width(config),
    ):
        names = ", ".join(name for name, per in form.per.items() if per == "ue")
        each = f"a row of {names}, {width} numbers" if width > 1 else "one number"
        raise ValueError(
            f"the actions have shape {values.shape}, but each of {count} agents needs {each}"
        )
    if values.dtype.kind not in "biuf":
        raise ValueError(f"the actions must be real numbers or booleans, not {values.dtype}")
    if values.dtype.kind == "f" and np.isnan(values).any():
        raise ValueError(f"actions[{np.argwhere(np.isnan(values))[0, 0]}] is NaN")
    rows = values.reshape(count, -1)
    return rows if rows.shape[1] == width else np.pad(rows, [(0, 0), (0, width - rows.shape[1])])


def short_width(config: Config) -> int:
    """The width of a UE's row up to its columns for each link, which come last."""
    form = action_rows(config)
    starts = (place.start for place in form.places.values() if isinstance(place, slice))
    return min(starts, default=form.widths[0])
