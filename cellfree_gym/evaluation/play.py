"""The one loop that plays a policy on a Gymnasium env."""

import time
from collections.abc import Iterator
from typing import Any, TypeAlias

import gymnasium as gym

from cellfree_gym.config import Config
from cellfree_gym.envs.env import CellFreeUplinkEnv
from cellfree_gym.interface.policy import Policy

Env: TypeAlias = gym.Env[Any, Any]
Steps: TypeAlias = Iterator[tuple[dict[str, Any], float]]
"""Each step's info, and the seconds that the policy took to decide on it."""


def play(env: Env, policy: Policy, config: Config, seed: int) -> Steps:
    """Reset the env and the policy now. The steps run as they are asked for, until the end."""
    observation, _ = env.reset(seed=seed)
    policy.reset(config, seed)
    return _steps(env, policy, observation)


def endless_env(config: Config) -> CellFreeUplinkEnv:
    """A bare env whose episodes start as the config's do, and go on for as long as one likes."""
    return CellFreeUplinkEnv(config, episode_slots=10**12)


def _steps(env: Env, policy: Policy, observation: Any) -> Steps:
    act, step, clock = policy.act, env.step, time.perf_counter
    terminated = truncated = False
    while not (terminated or truncated):
        start = clock()
        action = act(observation)
        seconds = clock() - start
        observation, _, terminated, truncated, info = step(action)
        yield info, seconds
