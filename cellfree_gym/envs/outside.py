"""Passes on to an env what users tell its wrappers: a time limit, or a config.

`gym.make(max_episode_steps=)`, `env.config = ...` and Stable-Baselines3's `set_attr` all stop at
a wrapper, and would be ignored in silence. So at a reset, the env finds its wrappers among its
callers on the stack. Gymnasium offers no plainer way:

- An env has no reference to its wrappers, and none calls it when it is made or assigned to.
- A wrapper of ours could not lie outermost. `gym.make` puts its own on what the entry point
  returns, and Stable-Baselines3 adds `Monitor` after that.
- Without this, a curriculum by `set_attr("config", ...)` would train on its first config for ever.
"""

import inspect
import warnings
from collections.abc import Iterator
from typing import Any

import gymnasium as gym

from cellfree_gym.config import Config
from cellfree_gym.envs.tasks import StatedLength


def heed_wrappers(env: Any) -> None:
    """Call this as an env or a vector env resets. Its `_heeded` is the last config taken up."""
    wrappers = list(_calling_wrappers(env))[::-1]
    for wrapper in wrappers:
        config = vars(wrapper).get("config")
        if isinstance(config, Config) and is_stock(wrapper):
            if config is not env._heeded:
                env.config = env._heeded = config
            break
        if isinstance(config, Config) and config not in (env._heeded, env.config):
            warnings.warn(  # It may be the wrapper's own business.
                f"the config of the wrapper {type(wrapper).__name__} is not the one that is "
                "simulated. To change that one, assign to env.unwrapped.config",
                stacklevel=3,
            )
    for wrapper in wrappers:
        if isinstance(wrapper, gym.wrappers.TimeLimit):
            if isinstance(wrapper._max_episode_steps, StatedLength):
                wrapper._max_episode_steps = StatedLength(env.config.episode_slots)
            warn_of_idle_limit(wrapper._max_episode_steps, env.config)


def is_stock(wrapper: object) -> bool:
    """Whether it is a library's or ours, so that we know what it does."""
    package = type(wrapper).__module__.partition(".")[0]
    return package in ("gymnasium", "stable_baselines3", "supersuit", "cellfree_gym")


def _calling_wrappers(env: object) -> Iterator[Any]:
    """The innermost first."""
    frame = inspect.currentframe()
    while frame and (frame := frame.f_back):
        if frame.f_code.co_name in ("reset", "step", "step_wait"):
            caller: Any = frame.f_locals.get("self")
            if caller is not env and hasattr(type(caller), "unwrapped") and caller.unwrapped is env:
                yield caller


def warn_of_idle_limit(max_episode_steps: int, config: Config) -> None:
    if max_episode_steps > config.episode_slots:
        warnings.warn(
            f"max_episode_steps={max_episode_steps} has no effect, since episodes end after "
            f"{config.episode_slots} slots: pass episode_slots={max_episode_steps} instead",
            stacklevel=3,
        )
