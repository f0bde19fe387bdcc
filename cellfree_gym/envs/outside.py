"""What users tell an env's wrappers and mean for the env: a time limit, or a config.

`gym.make(max_episode_steps=)`, `env.config = ...` and Stable-Baselines3's `set_attr` all stop at
a wrapper. Gymnasium gives an env no way to its wrappers, so it looks at who calls its `reset`.
"""

import inspect
import warnings
from typing import Any, TypeAlias

import gymnasium as gym

from cellfree_gym.config import Config
from cellfree_gym.envs.spec import StatedLength

Wrappers: TypeAlias = list[gym.Wrapper[Any, Any, Any, Any]]
_LIBRARIES = ("gymnasium.", "stable_baselines3.", "cellfree_gym.")


def resetting_wrappers(env: gym.Env[Any, Any]) -> Wrappers:
    """Called from `env.reset`, the wrappers that the call came through, the outermost first."""
    found: Wrappers = []
    frame = inspect.currentframe()
    while frame and (frame := frame.f_back) and frame.f_code.co_name == "reset":
        caller = frame.f_locals.get("self")
        if isinstance(caller, gym.Wrapper) and caller.unwrapped is env:
            found.insert(0, caller)
    return found


def assigned_config(wrappers: Wrappers, known: Config, current: Config) -> Config:
    """The config that was last assigned to a wrapper, or else the one that is `known` already."""
    for wrapper in wrappers:
        config, kind = vars(wrapper).get("config"), type(wrapper)
        if isinstance(config, Config):
            if kind.__module__.startswith(_LIBRARIES):
                return config
            if config is not known and config != current:  # It may be the wrapper's own business.
                warnings.warn(
                    f"the config of the wrapper {kind.__name__} is not the one that is simulated. "
                    "To change that one, assign to env.unwrapped.config",
                    stacklevel=3,
                )
    return known


def follow_length(wrappers: Wrappers, config: Config) -> None:
    for wrapper in wrappers:
        if isinstance(wrapper, gym.wrappers.TimeLimit):
            if isinstance(wrapper._max_episode_steps, StatedLength):
                wrapper._max_episode_steps = StatedLength(config.episode_slots)
            warn_of_idle_limit(wrapper._max_episode_steps, config)


def warn_of_idle_limit(max_episode_steps: int, config: Config) -> None:
    if max_episode_steps > config.episode_slots:
        warnings.warn(
            f"max_episode_steps={max_episode_steps} has no effect, since episodes end after "
            f"{config.episode_slots} slots: pass episode_slots={max_episode_steps} instead",
            stacklevel=3,
        )
