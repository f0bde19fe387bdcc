"""Asks a model, a function or a policy for its action, on observations filtered as in training."""

import copy
import inspect
import sys
from collections import deque
from typing import Any

import gymnasium as gym
import numpy as np

from cellfree_gym.config import Config
from cellfree_gym.interface.policy import Parameters, Policy, cautions_of, parameters_of


class Actor:
    """From an observation to an action, by a model, a function or a policy.

    Of an algorithm it keeps the network, and leaves out the envs and buffers, which are large and
    may not be picklable.
    """

    def __init__(self, model: Any, deterministic: bool | None) -> None:
        if hasattr(model, "act") and not hasattr(model, "predict") and not hasattr(model, "reset"):
            raise ValueError(f"{type(model).__name__} has act, but no method reset(config, seed)")
        self._is_policy = isinstance(model, Policy)
        self._predicts = hasattr(model, "predict") and not self._is_policy
        if not (self._is_policy or self._predicts or callable(model)):
            raise ValueError(
                f"{model!r:.60} is no policy: give an object with reset(config, seed) and "
                "act(observation), a Stable-Baselines3 model or a function of the observation"
            )
        self.deterministic = deterministic is not False
        self.has_two_ways = self._predicts or (
            deterministic is not None and _takes_deterministic(model)
        )
        self.filters: list[Filter] = []
        self._exploration = getattr(model, "exploration_rate", 0.0)  # DQN's way to sample.
        self._memory: Any = None
        self._model = model.policy if hasattr(model, "get_vec_normalize_env") else model
        self.is_sb3 = hasattr(self._model, "set_training_mode")
        if self.is_sb3:
            # A network keeps its mode and its last pass, which must not count as a change.
            zeros = gym.vector.utils.create_empty_array(self._model.observation_space)
            self._model.predict(zeros, deterministic=True)

    def spaces(self) -> tuple[Any, Any]:
        """Of the observations and the actions, or None where the model does not say."""
        model = self._model if self._predicts else None
        return getattr(model, "observation_space", None), getattr(model, "action_space", None)

    def reset(self, config: Config, seed: int | None) -> None:
        self._memory = None
        for part in self.filters:
            part.reset()
        if self._is_policy:
            self._model.reset(config, seed)
        if not self.deterministic and seed is not None:
            if torch := sys.modules.get("torch"):
                torch.default_generator.manual_seed(seed)
            if self._exploration:
                np.random.seed(seed % 2**32)  # noqa: NPY002
                self._model.action_space.seed(seed)

    def __call__(self, observation: Any) -> Any:
        for part in self.filters:
            observation = part(observation)
        if self._is_policy:
            return self._model.act(observation)
        way = {"deterministic": self.deterministic} if self.has_two_ways else {}
        if not self._predicts:
            return self._model(observation, **way)
        memory = {} if self._memory is None else {"state": self._memory}
        action, self._memory = self._model.predict(observation, **way, **memory)
        if self._exploration and not self.deterministic and np.random.rand() < self._exploration:  # noqa: NPY002
            samples = [self._model.action_space.sample() for _ in range(np.size(action))]
            return np.reshape(samples, np.shape(action))
        return action

    def parameters(self) -> Parameters:
        own = parameters_of(self._model) if self._is_policy else {}
        if self.has_two_ways or not self.deterministic:
            own["actions"] = "deterministic" if self.deterministic else "sampled"
        return own

    def cautions(self) -> list[str]:
        return cautions_of(self._model) if self._is_policy else []


def _takes_deterministic(function: Any) -> bool:
    try:
        return "deterministic" in inspect.signature(function).parameters
    except (TypeError, ValueError):
        return False


class Filter:
    """What a vector env's wrapper does to an observation, or to a batch of them."""

    def __init__(self, wrapper: Any) -> None:
        self.name = type(wrapper).__name__

    def reset(self) -> None:
        """Forget the last episode."""

    def __call__(self, observation: Any) -> Any:
        if isinstance(observation, dict):
            return {key: self._apply(key, value) for key, value in observation.items()}
        return self._apply(None, observation)

    def _apply(self, key: str | None, values: Any) -> Any:
        raise NotImplementedError


class Normalize(Filter):
    def __init__(self, wrapper: Any) -> None:
        super().__init__(wrapper)
        self._clip = getattr(wrapper, "clip_obs", np.inf)
        self._moments = {
            key: (moments.mean.copy(), np.sqrt(moments.var + wrapper.epsilon))
            for key, moments in statistics_of(wrapper).items()
        }

    def _apply(self, key: str | None, values: Any) -> Any:
        if key not in self._moments:
            return values
        mean, deviation = self._moments[key]
        return np.clip((values - mean) / deviation, -self._clip, self._clip).astype(np.float32)


class FrameStack(Filter):
    def __init__(self, wrapper: Any) -> None:
        super().__init__(wrapper)
        stack = wrapper.stacked_obs
        self._depth = stack.n_stack
        self._axes = {
            key: -len(part.observation_space.shape) if part.channels_first else -1
            for key, part in getattr(stack, "sub_stacked_observations", {None: stack}).items()
        }
        self.reset()

    def reset(self) -> None:
        self._frames: dict[str | None, deque[Any]] = {}

    def _apply(self, key: str | None, values: Any) -> Any:
        if key not in self._frames:
            self._frames[key] = deque([np.zeros_like(values)] * self._depth, self._depth)
        self._frames[key].append(copy.copy(values))
        return np.concatenate(self._frames[key], axis=self._axes[key])


FILTERS = {
    "VecNormalize": Normalize,
    "NormalizeObservation": Normalize,
    "VecFrameStack": FrameStack,
}


def statistics_of(wrapper: Any) -> dict[str | None, Any]:
    """A normaliser's running moments of the observation, by key. Other wrappers have none."""
    attributes = vars(wrapper)
    moments = attributes.get("obs_rms", {}) if attributes.get("norm_obs", True) else {}
    return moments if isinstance(moments, dict) else {None: moments}
