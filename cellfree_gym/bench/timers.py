"""The things to time. A timer runs its subject n times, and returns the seconds per unit."""

import importlib.util
import itertools
from collections.abc import Callable
from contextlib import ExitStack
from time import perf_counter
from typing import Any, TypeAlias

import gymnasium as gym
import numpy as np

from cellfree_gym.config import Config
from cellfree_gym.envs.per_ue import PerUeVectorEnv
from cellfree_gym.envs.tasks import TASKS, task_config
from cellfree_gym.evaluation.play import play
from cellfree_gym.interface.policy import make_policy
from cellfree_gym.network.drop import draw_layout
from cellfree_gym.network.links import make_links
from cellfree_gym.physics import checked
from cellfree_gym.physics.slot import associate, draw, receive

Timer: TypeAlias = Callable[[int], float]

ENV_ID = "CellFreeUL-v0"
ENDLESS: dict[str, Any] = {"episode_slots": 10**12}


def reference_slot(**fields: Any) -> Timer:
    """The NumPy reference from the random draws to the mutual information, without association."""
    config, rng = Config(**fields), np.random.default_rng(0)
    links = make_links(draw_layout(config, rng), config)
    orders = (rng.permutation(config.num_ues)[: config.max_active] for _ in range(8))
    uplink = checked.start(None, config, rng)
    associations = [associate(uplink, links, order) for order in orders]
    return _cycle(lambda a: receive(uplink, a, draw(a, rng)), associations)


def env_step(task: str = ENV_ID, **fields: Any) -> Timer:
    """`step` through `gym.make`, with random scores."""
    env = gym.make(task, **ENDLESS | fields)
    env.reset(seed=0)
    return _cycle(env.step, _random_actions(env.action_space, 1024))


def env_reset(task: str = ENV_ID) -> Timer:
    env = gym.make(task)
    return _cycle(lambda seed: env.reset(seed=seed), list(range(16)))


def vector_step(envs: gym.vector.VectorEnv[Any, Any, Any]) -> Timer:
    """Per env."""
    envs.reset(seed=0)
    return _cycle(envs.step, _random_actions(envs.action_space, 64), envs.num_envs)


def vector_reset(envs: gym.vector.VectorEnv[Any, Any, Any]) -> Timer:
    """Per env."""
    return _cycle(lambda seed: envs.reset(seed=seed), [0], envs.num_envs)


def per_ue_step(networks: int, closer: ExitStack) -> Timer:
    """Per network, on Stable-Baselines3's face if that is installed."""
    envs: Any = PerUeVectorEnv(networks, **ENDLESS)
    actions = _random_actions(envs.action_space, 64)
    if importlib.util.find_spec("stable_baselines3"):
        from cellfree_gym.envs.per_ue.sb3 import PerUeVecEnv

        envs = PerUeVecEnv(networks, **ENDLESS)
    closer.callback(envs.close)
    envs.reset()
    return _cycle(envs.step, actions, networks)


def decision(name: str) -> Timer:
    """`act` alone, over whole episodes that it drives, of the first task that the policy suits."""
    policy, configs = make_policy(name), [task_config(task) for task in TASKS]
    config = next(filter(getattr(policy, "suits", None), configs), configs[0])
    env = gym.make(ENV_ID, config=config)
    later = (step for _ in itertools.count() for step in play(env, policy, config, 0))
    steps = itertools.chain(play(env, policy, config, 0), later)
    return lambda count: sum(seconds for _, seconds in itertools.islice(steps, count)) / count


def foreign_step(env_id: str) -> Timer:
    """`step` of another package's env. Its resets are not timed."""
    env = gym.make(env_id)
    env.reset(seed=0)

    def timer(count: int) -> float:
        spent = 0.0
        for action in _random_actions(env.action_space, count):
            start = perf_counter()
            _, _, terminated, truncated, _ = env.step(action)
            spent += perf_counter() - start
            if terminated or truncated:
                env.reset()
        return spent / count

    return timer


def _random_actions(space: gym.Space[Any], count: int) -> list[Any]:
    space.seed(0)
    return [space.sample() for _ in range(count)]


def _cycle(call: Callable[[Any], object], arguments: list[Any], units: int = 1) -> Timer:
    endless = itertools.cycle(arguments)

    def timer(count: int) -> float:
        start = perf_counter()
        for argument in itertools.islice(endless, count):
            call(argument)
        return (perf_counter() - start) / (count * units)

    return timer
