"""Makes a `Policy` of a Stable-Baselines3 model or a plain function."""

import inspect
from collections.abc import Callable
from typing import Any, cast

from numpy.typing import ArrayLike

from cellfree_gym.base.arrays import Floats32
from cellfree_gym.config import Config
from cellfree_gym.interface.observation import row_width
from cellfree_gym.interface.policy import Policy, construct


def as_policy(thing: Any) -> Policy:
    """A policy as it is, a class made without arguments, a model or a function wrapped."""
    if inspect.isclass(thing):
        thing = construct(thing.__name__, thing, {})
    if isinstance(thing, Policy):
        return thing
    if hasattr(thing, "predict"):
        return ModelPolicy(thing)
    if hasattr(thing, "act"):
        raise ValueError(f"{type(thing).__name__} has act, but no method reset(config, seed)")
    if callable(thing):
        return FunctionPolicy(thing)
    raise ValueError(
        f"{thing!r:.60} is no policy: give an object with reset(config, seed) and "
        "act(observation), a Stable-Baselines3 model or a function of the observation"
    )


class FunctionPolicy:
    """A function from the observation to the action."""

    def __init__(self, function: Callable[[Floats32], ArrayLike]) -> None:
        self.function = function

    def reset(self, config: Config, seed: int | None) -> None:
        """A function has no episode to forget."""

    def act(self, observation: Floats32) -> ArrayLike:
        return self.function(observation)


class ModelPolicy:
    """The deterministic action of anything with Stable-Baselines3's `predict`.

    Of an algorithm it keeps the network and the observation statistics, and leaves out the envs
    and buffers, which are large and may not be picklable.
    """

    def __init__(self, model: Any) -> None:
        is_algorithm = hasattr(model, "get_vec_normalize_env")
        self.network = model.policy if is_algorithm else model
        self.normalizer = model.get_vec_normalize_env() if is_algorithm else None
        self._recurrent_state: Any = None

    def reset(self, config: Config, seed: int | None) -> None:
        self._recurrent_state = None
        shape = getattr(getattr(self.network, "observation_space", None), "shape", None)
        size = config.num_ues * row_width(config)
        if shape not in (None, (size,)):
            raise ValueError(
                f"the model takes observations of shape {shape}, but num_ues={config.num_ues} and "
                f"observed_links={config.observed_links} give ({size},): use its training config"
            )

    def act(self, observation: Floats32) -> ArrayLike:
        if self.normalizer is not None:
            observation = self.normalizer.normalize_obs(observation)
        memory = {} if self._recurrent_state is None else {"state": self._recurrent_state}
        action, self._recurrent_state = self.network.predict(
            observation, deterministic=True, **memory
        )
        return cast(ArrayLike, action)
