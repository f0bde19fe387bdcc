"""Asks a model, a function or a policy for its action, on observations filtered as in training."""

import copy
import functools
import inspect
import secrets
import sys
from collections import deque
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import gymnasium as gym
import numpy as np

from cellfree_gym.config import Config
from cellfree_gym.interface.policy import Parameters, Policy, cautions_of, parameters_of

_TORCH_DRAWS = frozenset(
    {
        *("normal", "normal_", "multinomial", "bernoulli", "bernoulli_", "uniform_"),
        *("exponential_", "rand", "randn", "randint", "randperm", "rand_like", "randn_like"),
        *("poisson", "_standard_gamma", "_sample_dirichlet"),
    }
)
"""The functions behind `torch.distributions`, and others that take a `generator`."""


class Actor:
    """From an observation to an action, by a model, a function or a policy.

    Of an algorithm it keeps the network, and leaves out the envs and buffers, which are large and
    may not be picklable. Sampled actions come from generators of its own, which `reset` seeds:
    the global ones are shared by all threads.
    """

    def __init__(self, model: Any, deterministic: bool | None) -> None:
        self._is_policy = isinstance(model, Policy)
        self._predicts = hasattr(model, "predict") and not self._is_policy
        if not self._is_policy:
            _check_model(model)
        self.deterministic = deterministic is not False
        keywords = _keywords(model.predict if self._predicts else model)
        self.has_two_ways = self._predicts or (
            deterministic is not None and "deterministic" in keywords
        )
        self.takes_masks = "action_masks" in keywords
        self.masks: Callable[[], Any] | None = None
        self.filters: list[Filter] = []
        self._epsilon = getattr(model, "exploration_rate", 0.0)
        self._sde_period = _sde_period(model)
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
        self._memory, self._slot = None, 0
        for part in self.filters:
            part.reset()
        if self._is_policy:
            self._model.reset(config, seed)
        self._draws: AbstractContextManager[object] = nullcontext()
        if not self.deterministic:
            self._seed_sampling(secrets.randbits(32) if seed is None else seed)

    def __call__(self, observation: Any) -> Any:
        for part in self.filters:
            observation = part(observation)
        keywords: dict[str, Any] = {}
        if self.has_two_ways:
            keywords["deterministic"] = self.deterministic
        if self.masks is not None:
            keywords["action_masks"] = self.masks()
        with self._draws:
            if self._is_policy:
                return self._model.act(observation)
            return (self._predict if self._predicts else self._model)(observation, **keywords)

    def parameters(self) -> Parameters:
        own = parameters_of(self._model) if self._is_policy else {}
        if self.has_two_ways or not self.deterministic:
            own["actions"] = "deterministic" if self.deterministic else "sampled"
        return own

    def cautions(self) -> list[str]:
        return cautions_of(self._model) if self._is_policy else []

    def _seed_sampling(self, seed: int) -> None:
        if "torch" in sys.modules:
            self._draws = _own_torch_generator(seed)
        if self._epsilon:
            self._coin = np.random.RandomState(seed % 2**32)
            self._random_actions = copy.deepcopy(self._model.action_space)
            self._random_actions.seed(seed)
        if self.is_sb3 and hasattr(self._model, "noise_key"):  # SBX's networks hold a JAX key.
            self._model.key = sys.modules["jax"].random.PRNGKey(seed % 2**32)

    def _predict(self, observation: Any, **keywords: Any) -> Any:
        """The action by SB3's `predict`, with the exploration that its algorithms add."""
        explores = not self.deterministic
        if explores and self._sde_period and self._slot % self._sde_period == 0:
            is_batch = np.ndim(observation) > len(self._model.observation_space.shape or ())
            self._model.reset_noise(len(observation) if is_batch else 1)
        self._slot += 1
        if self._memory is not None:
            keywords["state"] = self._memory
        action = self._model.predict(observation, **keywords)
        if isinstance(action, tuple):
            action, self._memory = action
        if explores and self._epsilon and self._coin.rand() < self._epsilon:
            samples = [self._random_actions.sample() for _ in range(np.size(action))]
            return np.reshape(samples, np.shape(action))
        return action


def _check_model(model: Any) -> None:
    """Refuse what is neither a function nor has Stable-Baselines3's `predict`."""
    name = type(model).__name__
    if hasattr(model, "predict"):
        keywords = _keywords(model.predict)
        # The estimators of scikit-learn and Keras have `fit`, and may take any keyword.
        if "deterministic" not in keywords and ("**" not in keywords or hasattr(model, "fit")):
            raise ValueError(
                f"the predict of {name} is not Stable-Baselines3's. Give a function from one "
                "observation to its action, such as lambda obs: model.predict(obs[None])[0], or "
                "for one agent per UE, cellfree_gym.PerUePolicy(model.predict)"
            )
    elif hasattr(model, "act") and not hasattr(model, "reset"):
        raise ValueError(f"{name} has act, but no method reset(config, seed)")
    elif not callable(model):
        raise ValueError(
            f"{model!r:.60} is no policy: give an object with reset(config, seed) and "
            "act(observation), a Stable-Baselines3 model or a function of the observation"
        )


def _keywords(function: Any) -> list[str]:
    """The names of its arguments, and "**" if it takes any others."""
    try:
        arguments = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return []
    return ["**" if each.kind == each.VAR_KEYWORD else each.name for each in arguments]


def _sde_period(model: Any) -> int | None:
    """With state-dependent exploration (gSDE), the steps for which training kept its noise."""
    if not any(getattr(part, "use_sde", 0) for part in (model, getattr(model, "actor", None))):
        return None
    if getattr(model, "sde_sample_freq", 0) > 0:
        return int(model.sde_sample_freq)
    if rollout := getattr(model, "train_freq", None):  # Otherwise it is drawn for each rollout.
        return int(rollout.frequency) if rollout.unit.value == "step" else sys.maxsize
    return getattr(model, "n_steps", sys.maxsize)


def _own_torch_generator(seed: int) -> AbstractContextManager[object]:
    """A context in which this thread's torch draws as if it alone had `manual_seed(seed)`."""
    import torch

    generator_on = functools.cache(lambda device: torch.Generator(device).manual_seed(seed))

    class Draws(torch.overrides.TorchFunctionMode):
        def __torch_function__(
            self, func: Any, types: Any, args: Any = (), kwargs: Any = None
        ) -> Any:
            kwargs = kwargs or {}
            if getattr(func, "__name__", "") in _TORCH_DRAWS and not kwargs.get("generator"):
                devices = (each.device for each in args if torch.is_tensor(each))
                device = torch.device(kwargs.get("device") or next(devices, "cpu"))
                kwargs = kwargs | {"generator": generator_on(device)}
            return func(*args, **kwargs)

    return Draws()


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
