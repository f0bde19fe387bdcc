"""What the env that a model was trained on says about how to run it."""

import copy
import re
from dataclasses import dataclass, field
from typing import Any

import gymnasium as gym
import numpy as np

from cellfree_gym.config import Config
from cellfree_gym.envs.env import CellFreeUplinkEnv
from cellfree_gym.envs.per_ue.engine import Face
from cellfree_gym.envs.per_ue.spaces import COLUMNS, is_per_ue
from cellfree_gym.evaluation.trained.vectors import (
    FILTERS,
    Filter,
    is_vec_env,
    statistics_of,
    vec_layers,
)
from cellfree_gym.evaluation.trained.wrappers import (
    WATCHERS,
    Detached,
    config_of,
    layers_of,
    only_watches,
)

WRAP_LINE = "cellfree_gym.Trained(model, wrap=lambda env: ...)"


@dataclass
class Training:
    """All is empty for a model that has no env."""

    config: Config | None = None
    physics: Any = None
    is_per_ue: bool = False
    names: list[str] = field(default_factory=list)
    """Of Gymnasium's wrappers, the innermost first."""
    wrappers: Detached | None = None
    filters: list[Filter] = field(default_factory=list)
    unfiltered_space: Any = None
    statistics: dict[str, Any] = field(default_factory=dict)
    """Each normaliser's `obs_rms`, by the name of its class."""
    obstacle: str | None = None
    """Why the wrappers above are not all that the model needs."""


def is_env(thing: object) -> bool:
    return is_vec_env(thing) or isinstance(thing, gym.Env | gym.vector.VectorEnv | Face)


def read_training(env: Any) -> Training:
    """From one env, a vector env or a `VecEnv`, wrapped or not. It is left as it is."""
    training = Training()
    env, layers = vec_layers(env)
    training.is_per_ue = isinstance(env, Face)
    training.unfiltered_space = getattr(
        env, "single_observation_space", getattr(env, "observation_space", None)
    )
    for layer in layers:
        _read_layer(layer, training)
    if isinstance(env, Face):
        training.config, training.physics = env.config, env.physics
    elif isinstance(env, gym.Env):
        _read_env(env, training)
    elif hasattr(env, "envs"):
        _read_env(env.envs[0], training)
    elif hasattr(env, "processes"):
        _read_processes(env, training)
    elif isinstance(getattr(env, "config", None), Config):
        training.config, training.physics = env.config, getattr(env, "physics", None)
    return training


def lacks_its_normalizer(model: Any, training: Training) -> bool:
    """An SB3 model keeps its last observations, also in a zip, and the raw ones if those differ."""
    if getattr(model, "_last_original_obs", None) is None or any(
        part.name == "VecNormalize" for part in training.filters
    ):
        return False
    seen, low = model._last_obs, getattr(model.observation_space, "low", None)
    if seen is not None and is_per_ue(model.observation_space):
        return not np.isin(seen[:, COLUMNS.index("active")], (0, 1)).all()
    # Only rewards were normalised, if columns that cannot be negative never are.
    return seen is None or low is None or not (low == 0).any() or bool(np.any(seen < low))


def _read_layer(layer: Any, training: Training) -> None:
    name = type(layer).__name__
    _read_statistics(layer, training)
    if name in FILTERS:
        training.filters.append(FILTERS[name](layer))
    elif not only_watches(layer) and not _change_only_rewards([name]):
        training.obstacle = f"its wrapper {name} cannot be copied"


def _read_statistics(layer: Any, training: Training) -> None:
    if statistics_of(layer):
        training.statistics[type(layer).__name__] = copy.deepcopy(layer.obs_rms)


def _read_env(env: gym.Env[Any, Any], training: Training) -> None:
    training.config = config_of(env)
    if training.config is None:
        return
    training.physics = env.unwrapped.physics  # type: ignore[attr-defined]
    layers = [layer for layer in layers_of(env) if not only_watches(layer)]
    training.names = [type(layer).__name__ for layer in layers]
    for layer in layers:
        _read_statistics(layer, training)
    try:
        training.wrappers = None if _change_only_rewards(training.names) else Detached(env)
    except Exception as error:  # Pickling can raise anything.
        training.obstacle = f"its wrappers ({', '.join(training.names)}) cannot be copied: {error}"


def _read_processes(envs: Any, training: Training) -> None:
    """Of SB3 or Gymnasium. To ask a worker for what it cannot pickle would end it."""
    if envs.closed:  # Then the model is as good as a saved one, and its spaces must tell.
        return
    call = envs.env_method if is_vec_env(envs) else envs.call
    names = re.findall(r"<(\w+)", call("__str__")[0])
    if (bare := CellFreeUplinkEnv.__name__) in names:
        training.config, training.physics = (envs.get_attr(n)[0] for n in ("config", "physics"))
        training.names = [name for name in names[: names.index(bare)][::-1] if name not in WATCHERS]
        if not _change_only_rewards(training.names):
            training.obstacle = f"its wrappers ({', '.join(training.names)}) are in other processes"


def _change_only_rewards(names: list[str]) -> bool:
    """Whether a model acts the same without these wrappers. Other processes tell only the names."""
    kinds: list[Any] = [gym.RewardWrapper]
    for kind in kinds:
        kinds += kind.__subclasses__()
    plain = [k for k in kinds if (k.step, k.reset) == (kinds[0].step, kinds[0].reset)]
    return set(names) <= {"NormalizeReward", *(kind.__name__ for kind in plain)}
