"""Vector envs around a model: their wrappers as filters, or played as one env.

Nothing here imports Stable-Baselines3: whoever has one of its objects has loaded it.
"""

import copy
import sys
from collections import deque
from typing import Any

import gymnasium as gym
import numpy as np


def is_vec_env(thing: object) -> bool:
    sb3 = sys.modules.get("stable_baselines3.common.vec_env")
    return sb3 is not None and issubclass(type(thing), sb3.VecEnv)


def vec_layers(venv: Any) -> tuple[Any, list[Any]]:
    """The env beneath a `VecEnv`'s or a vector env's wrappers, and those, the innermost first."""
    if "venv" in getattr(venv, "__dict__", ()):
        base, layers = vec_layers(venv.venv)
    elif isinstance(venv, gym.vector.VectorWrapper):
        base, layers = vec_layers(venv.env)
    else:
        return venv, []
    return base, [*layers, venv]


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


class Unbatched(gym.Env[Any, Any]):
    """A `VecEnv` of Stable-Baselines3 or a vector env of Gymnasium, of one env, as that env."""

    def __init__(self, envs: Any) -> None:
        if envs.num_envs != 1:
            raise ValueError(f"wrap must return the one env that it is given, not {envs.num_envs}")
        self._envs, self._is_sb3 = envs, is_vec_env(envs)
        prefix = "" if self._is_sb3 else "single_"
        self.observation_space = getattr(envs, f"{prefix}observation_space")
        self.action_space = getattr(envs, f"{prefix}action_space")

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Any, dict[str, Any]]:
        if not self._is_sb3:
            return _first(self._envs.reset(seed=seed)[0]), {}
        self._envs.seed(seed)
        return _first(self._envs.reset()), {}

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        observations, rewards, *ends, _ = self._envs.step(np.asarray(action)[None])
        return _first(observations), rewards[0], False, any(end[0] for end in ends), {}

    def close(self) -> None:
        self._envs.close()


def _first(batch: Any) -> Any:
    if isinstance(batch, dict):
        return {key: _first(values) for key, values in batch.items()}
    return tuple(map(_first, batch)) if isinstance(batch, tuple) else batch[0]
