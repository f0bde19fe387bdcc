"""Whether a model fits the env that it is to play, by their configs or else by their spaces."""

from typing import Any

import gymnasium as gym

from cellfree_gym.config import Config
from cellfree_gym.envs.per_ue.spaces import COLUMNS, is_per_ue
from cellfree_gym.evaluation.trained import Env
from cellfree_gym.evaluation.trained.training import WRAP_LINE
from cellfree_gym.interface.observation import observation_space

_HARMLESS_FIELDS = {"episode_slots", "warmup_slots", "reward_window_slots", "backend"}
_ADVICE = f"Give the config or the env id of its training, and any wrappers as {WRAP_LINE}"


def differences(theirs: Config, ours: Config) -> str:
    """Their values of the fields that differ and would change what a model learns."""
    return ", ".join(
        "another layout" if name == "layout" else f"{name}={value!r}"
        for name, value in theirs
        if name not in _HARMLESS_FIELDS and value != getattr(ours, name)
    )


def sees_one_ue(space: Any) -> bool:
    """Whether this is one agent's observation space, or a `VecFrameStack` of it."""
    if not isinstance(space, gym.spaces.Box) or len(space.shape) != 1:
        return False
    frames = max(1, space.shape[0] // len(COLUMNS))
    return is_per_ue(gym.spaces.Box(space.low[::frames], space.high[::frames]))


def check_sizes(trained: Config, env: Env) -> None:
    if observation_space(trained).shape != env.observation_space.shape:
        config = env.get_wrapper_attr("config")
        raise ValueError(
            f"it was trained with {differences(trained, config)}, whose observations do not fit "
            f"{_sizes(config)}: use its training config"
        )


def misfit(observations: Any, actions: Any, env: Env, *, vouched: bool) -> str | None:
    """Refuse spaces that are not the env's. A space of None is not known, and fits.

    If the user has `vouched` for the model, bounds may differ, and other actions are only named.
    """
    bare: Any = env.unwrapped
    known_actions = [None, env.action_space]
    if isinstance(env, gym.Wrapper) and env.action_space == bare.action_space:
        ues = bare.config.num_ues
        known_actions += [gym.spaces.MultiBinary(ues), gym.spaces.Box(-1, 1, (ues,))]
    if observations is not None and observations.shape != env.observation_space.shape:
        raise ValueError(
            f"it takes observations of shape {observations.shape}, but gets "
            f"{env.observation_space.shape} with {_sizes(bare.config)}. {_ADVICE}"
        )
    if actions not in known_actions:
        problem = f"its actions are {actions}, but the env takes {env.action_space}"
        if vouched:
            return problem
        raise ValueError(f"{problem}. {_ADVICE}")
    if not vouched and observations not in (None, env.observation_space):
        raise ValueError(f"its observations have other bounds than the env's. {_ADVICE}")
    return None


def _sizes(config: Config) -> str:
    return f"num_ues={config.num_ues} and observed_links={config.observed_links}"
