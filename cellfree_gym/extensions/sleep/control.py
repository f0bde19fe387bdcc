"""`SleepControl`: the env as an agent sees it that decides only which RUs sleep."""

import copy
import math
import numbers
from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike

from cellfree_gym.base.arrays import Floats32, Ints
from cellfree_gym.base.seeds import policy_seed
from cellfree_gym.config import Config
from cellfree_gym.extensions.sleep import SleepView
from cellfree_gym.extensions.sleep.states import AWAKE, REQUESTS
from cellfree_gym.interface.action import action_rows, checked_action
from cellfree_gym.interface.observation import observation_rows
from cellfree_gym.interface.policy import Policy, make_policy

Info = dict[str, Any]


class SleepControl(gym.Wrapper[Floats32, ArrayLike, Any, Any], gym.utils.RecordConstructorArgs):
    """Lets an agent choose the RUs' sleep states, while a scheduler does the rest.

    ## Action
    `MultiDiscrete([3] * L)`: 0 awake, 1 light sleep or 2 deep sleep. The request is repeated in
    each of the step's `period_slots` slots.

    ## Observation
    The RUs' rows of the env's observation, flat. `obs.reshape(L, -1)` has a row for each RU.

    ## Reward
    The mean of the slots' rewards. If the episode's last step is shorter, all steps are weighted
    by their slots, so that an episode's mean reward is always that of the env.

    ## Info
    That of the step's last slot. Put `EpisodeMetrics` beneath this wrapper.

    Args:
        env: One env with "sleep" in its `controls`.
        scheduler: A registered name, or a `Policy`, which is copied. It sees the whole observation.
        period_slots: The slots in a step.
    """

    def __init__(
        self, env: gym.Env[Any, Any], scheduler: Policy | str = "greedy", period_slots: int = 5
    ) -> None:
        config = _config_with_sleep(env)
        is_whole = isinstance(period_slots, numbers.Integral) and not isinstance(period_slots, bool)
        if not is_whole or period_slots < 1:
            raise ValueError(f"period_slots={period_slots!r:.60}: must be a whole number from 1 up")
        self.scheduler, self.period_slots = _own_scheduler(scheduler), int(period_slots)
        arguments: Info = {"scheduler": scheduler, "period_slots": self.period_slots}
        gym.utils.RecordConstructorArgs.__init__(self, **arguments)
        gym.Wrapper.__init__(self, env)
        rows = observation_rows(config)
        low, high = (rows.ru_rows(bound).ravel() for bound in rows.bounds())
        self.observation_space = gym.spaces.Box(low, high, dtype=np.float32)
        self.action_space = gym.spaces.MultiDiscrete([len(REQUESTS)] * config.num_rus)
        # A saved model keeps its spaces and nothing else of its env.
        wrapper = ("cellfree_gym:SleepControl", copy.deepcopy(arguments))
        vars(self.action_space).update(controls=config.controls, wrapper=wrapper)
        self._config = config
        self._seed: int | None = None
        self._observation: Floats32 | None = None

    def reset(
        self, *, seed: int | None = None, options: Info | None = None
    ) -> tuple[Floats32, Info]:
        """Reset the env and the scheduler, whose seeds follow from the env's last one."""
        observation, info = self.env.reset(seed=seed, options=options)
        if seed is not None or self._seed is None:
            self._seed = self.unwrapped.np_random_seed
        self._seed, self._config = policy_seed(self._seed), _config_with_sleep(self.env)
        self.scheduler.reset(self._config, self._seed)
        self._observation = observation
        return self._ru_rows(observation), info

    def step(self, action: ArrayLike) -> tuple[Floats32, float, bool, bool, Info]:
        """Run `period_slots` slots, or those that are left."""
        observation, states, summed = self._observation, self._checked(action), 0.0
        if observation is None:
            raise gym.error.ResetNeeded("call reset() before step()")
        for _ in range(self.period_slots):
            whole = self._whole_action(observation, states)
            observation, reward, terminated, truncated, info = self.env.step(whole)
            self._observation, summed = observation, summed + float(reward)
            if terminated or truncated:
                break
        slots = self._config.episode_slots
        mean = summed * math.ceil(slots / self.period_slots) / slots
        return self._ru_rows(observation), mean, terminated, truncated, info

    def _whole_action(self, observation: Floats32, states: Ints) -> ArrayLike:
        config, rows = self._config, action_rows(self._config)
        if hasattr(self.scheduler, "restrict"):
            view = SleepView(observation, config)
            self.scheduler.restrict((view.ru_available & (states == AWAKE))[view.link_ru])
        whole = checked_action(self.scheduler.act(observation), (rows.size,), config).astype(float)
        rows.column(whole, "sleep")[:] = np.take(REQUESTS, states)
        return whole

    def _ru_rows(self, observation: Floats32) -> Floats32:
        return observation_rows(self._config).ru_rows(observation).flatten()

    def _checked(self, action: ArrayLike) -> Ints:
        states, count = np.asarray(action), self._config.num_rus
        if states.shape != (count,) or not {*states.tolist()} <= {*range(len(REQUESTS))}:
            raise ValueError(
                f"the action must hold 0 (awake), 1 (light) or 2 (deep) for each of {count} RUs, "
                f"but is {action!r:.80}"
            )
        return states.astype(np.int64)


def _config_with_sleep(env: Any) -> Config:
    config = getattr(env.unwrapped, "config", None) if isinstance(env, gym.Env) else None
    if not isinstance(config, Config):
        raise ValueError(
            f"SleepControl needs one env of cellfree-gym, not {env!r:.60}. For several, wrap each"
        )
    if "sleep" not in config.controls:
        raise ValueError(
            "SleepControl sets the control 'sleep', which this task lacks: use "
            f"CellFreeUL-Energy-v0, or set controls={(*config.controls, 'sleep')}"
        )
    spaces = env.observation_space.shape, env.action_space.shape
    if spaces != ((observation_rows(config).size,), (action_rows(config).size,)):
        raise ValueError(
            "its scheduler needs the env's own observations and actions: put SleepControl "
            "beneath the wrappers that change them"
        )
    return config


def _own_scheduler(scheduler: Any) -> Policy:
    if isinstance(scheduler, Policy) and not isinstance(scheduler, type):
        return copy.deepcopy(scheduler)
    if not isinstance(scheduler, str) or ":" in scheduler:
        raise ValueError(
            f"scheduler={scheduler!r:.60}: must be a name, or an object with reset and act, such "
            "as make_policy('pfs', v=10)"
        )
    return make_policy(scheduler)
