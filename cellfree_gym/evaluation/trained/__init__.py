"""Runs a model or a function as it was trained: on its task, and behind the same wrappers."""

import copy
import inspect
import math
import os
from collections.abc import Callable
from contextlib import closing
from dataclasses import KW_ONLY, dataclass
from typing import Any

import gymnasium as gym
import numpy as np

from cellfree_gym.config import Config
from cellfree_gym.envs.graph import GraphObservation, is_vec_env
from cellfree_gym.envs.per_ue import PerUePolicy
from cellfree_gym.envs.per_ue.spaces import COLUMNS, is_per_ue
from cellfree_gym.evaluation.trained.actor import Actor, statistics_of
from cellfree_gym.evaluation.trained.wrappers import (
    WRAP_LINE,
    Env,
    Unbatched,
    Wrapper,
    is_env,
    layers_of,
    only_watches,
    read_training,
    stacked,
    vec_layers,
    with_named_wrapper,
)
from cellfree_gym.interface.action import action_rows
from cellfree_gym.interface.graph import graph_form
from cellfree_gym.interface.observation import observation_space
from cellfree_gym.interface.policy import Parameters, Policy, construct

_HARMLESS_FIELDS = {"episode_slots", "warmup_slots", "reward", "reward_window_slots", "backend"}
_ADVICE = f"Give the config or the env id of its training, and any wrappers as {WRAP_LINE}"
_MASK_LINE = "cellfree_gym.Trained(model, wrap=lambda env: ActionMasker(env, mask_function))"
_PER_UE_LINE = "cellfree_gym.PerUePolicy(function_of_the_agents_observations)"
_NORMALIZE_LINE = "cellfree_gym.Trained(model, wrap=the_vec_normalize_env)"


@dataclass(frozen=True)
class Trained:
    """A model, and how it was trained, for `evaluate`.

    `evaluate` needs none where it can find the wrappers itself:

    - A model of Stable-Baselines3, sb3-contrib or SBX that has its env runs with copies of that
      env's Gymnasium wrappers, `VecNormalize` and `VecFrameStack`, and with their `action_masks`.
      Unless you name a task, all policies get that env's config and physics.
    - The path of a zip runs with RL Zoo's `frame_stack`, and the statistics saved beside it. For
      NAME.zip, they are the first of `NAME_vecnormalize.pkl` or `CheckpointCallback`'s file for
      that step, `NAME/vecnormalize.pkl`, `vecnormalize.pkl` (each also spelt `vec_normalize`), and
      RL Zoo's folder with the env's id. Among several zips, `best_model.zip` aside, a plain
      `vecnormalize.pkl` goes only to the one that it was saved with.
    - A per-UE model runs as one agent for each UE, also one that was trained through SuperSuit.
      PettingZoo wrappers that change what agents see or do, and `num_cpus` above 1, need the task
      and a `wrap`. That gets a `PerUeVecEnv`, and may add `VecNormalize` and `VecFrameStack`.

    A wrapper that changes no space leaves no trace in a zip, so you must name it, and
    `wrap=lambda env: env` says that there is none. An off-policy model that is loaded with `env=`
    loses the observations that show a normaliser, and runs on that env as it is.

    A model is refused if its spaces do not fit, its statistics or masks are missing, or a wrapper
    cannot be copied or changes the config. So is another library's `predict`.

    Sampled actions follow the episode's seed. DQN explores at its last ε, noise of `use_sde` is
    renewed as often as in training, and TD3's `action_noise` is not added.

    Args:
        model: anything with Stable-Baselines3's `predict`, a function of the observation, or a
            `Policy`. One that takes `action_masks` gets those of its wrappers.
        wrap: a function that puts the training's wrappers on an env, or the training env itself,
            whose wrappers are then copied. By default, those of the model's own env. Running
            statistics are frozen. A per-UE env here marks a function as one of the agents' rows.
            The function may return a `VecEnv` or a vector env of its one env.
        deterministic: whether to take the model's likeliest action, as by default, or to sample as
            in training. A function gets it as a keyword, if it is given and the function has one.
    """

    model: Any
    _: KW_ONLY
    wrap: Any = None
    deterministic: bool | None = None

    def __post_init__(self) -> None:
        if isinstance(self.model, str | os.PathLike):
            raise ValueError(
                f"Trained takes a model, not {self.model!r:.60}: load it first, as with PPO.load "
                "or make_policy. A path samples its actions as 'PATH:deterministic=false'"
            )
        if not (self.wrap is None or is_env(self.wrap) or callable(self.wrap)):
            raise ValueError(f"wrap={self.wrap!r:.60}: must be a function of an env, or an env")
        if not isinstance(self.deterministic, bool | None):
            raise ValueError(f"deterministic={self.deterministic!r:.60}: must be True or False")


def as_policy(thing: Any) -> Policy:
    """A policy as it is, a class made without arguments, or what runs a model or a function."""
    if inspect.isclass(thing):
        thing = construct(thing.__name__, thing, {})
    if isinstance(thing, Policy):
        return thing
    return TrainedPolicy(thing if isinstance(thing, Trained) else Trained(thing))


class TrainedPolicy:
    """A policy for the env that its `wrap` returns."""

    def __init__(self, trained: Trained) -> None:
        model, wrap = trained.model, trained.wrap
        self.actor = Actor(model, trained.deterministic)
        own_env = model.get_env() if hasattr(model, "get_env") else None
        self.training = read_training(wrap if is_env(wrap) else own_env)
        self._hides_task = own_env is not None and not is_env(wrap) and not self.training.config
        self._own_wrap: Callable[[Any], Any] | None = None if is_env(wrap) else wrap
        filters = [part.name for part in self.training.filters]
        self._lacks_normalizer = "VecNormalize" not in filters and saw_normalized(model)
        self._cautions: list[str] = []
        self._names: list[str] = []
        self._agents: PerUePolicy | None = None
        self._is_per_ue = self.training.is_per_ue or _sees_one_ue(self.actor.spaces()[0])
        self._sees_graph = self.training.sees_graph or _is_graph(self.actor.spaces()[0])
        if self._own_wrap is not None:
            self.training.wrappers = None
        elif self.training.obstacle:
            other = f", or {_PER_UE_LINE}" if self._is_per_ue else ""
            raise ValueError(f"{self.training.obstacle}. Put them on yourself: {WRAP_LINE}{other}")
        elif self._lacks_normalizer:
            raise ValueError(
                "it was trained under VecNormalize, whose statistics a model does not hold. Give "
                f"the path of the zip, with vecnormalize.pkl beside it, or {_NORMALIZE_LINE}"
            )

    def wrap(self, env: Env, agents_layers: list[Wrapper]) -> Env:
        """The task's `env` as the model knows it. `agents_layers` are the rest of its wrappers."""
        self._cautions = []
        training, config = self.training, env.get_wrapper_attr("config")
        if training.config and type(env.get_wrapper_attr("physics")) is not type(training.physics):
            self._cautions.append("it was trained with other physics.")
        if self._hides_task:
            self._cautions.append("its env does not tell its task: check that it is this one.")
        self._check_controls(config)
        if self._is_per_ue:
            self._prepare_agents(config)
            self._find_masks([])
            return env
        if training.config is not None and self._own_wrap is None:
            shape = observation_space(training.config).shape
            if shape != env.observation_space.shape and not self._reads_any_size(config):
                raise ValueError(
                    f"it was trained with {differences(training.config, config)}, whose "
                    f"observations do not fit {_sizes(config)}: use its training config"
                )
        else:
            env = stacked(agents_layers, env)
        if training.wrappers is not None:
            env = training.wrappers.attach(env)
        elif self._own_wrap is None:
            env = with_named_wrapper(env, self.actor.spaces()[1])
        self.actor.filters = training.filters
        if self._sees_graph and self._own_wrap is None and env.observation_space.shape is not None:
            env = GraphObservation(env)
        bare, layers = env.unwrapped, list[Any](layers_of(env))
        if self._own_wrap is not None:
            env, layers = self._wrapped(self._own_wrap(env), len(layers))
        for layer in layers:
            self._freeze(layer)
        self._names = [type(layer).__name__ for layer in layers if not only_watches(layer)]
        self._names += [part.name for part in self.actor.filters]
        self._check_normalized(self._names)
        if training.config is None or self._own_wrap is not None:
            self._check_spaces(env)
        self._find_masks([bare, *layers])
        return env

    def reset(self, config: Config, seed: int | None) -> None:
        self._agents = PerUePolicy(self.actor) if self._is_per_ue else None
        (self._agents or self.actor).reset(config, seed)
        if self._agents:
            self._cautions += self._agents.cautions()
        if (trained := self.training.config) and (changes := differences(trained, config)):
            self._cautions.append(f"it was trained with {changes}.")

    def act(self, observation: Any) -> Any:
        return self._agents.act(observation) if self._agents else self.actor(observation)

    def parameters(self) -> Parameters:
        wrappers = {"wrappers": "+".join(self._names)} if self._names else {}
        face = {"agents": "per UE"} if self._is_per_ue else {}
        return {**face, **self.actor.parameters(), **wrappers}

    def cautions(self) -> list[str]:
        return self.actor.cautions() + self._cautions

    def flipped(self) -> "TrainedPolicy | None":
        """The same model with its actions taken the other way, if it has two."""
        if not self.actor.has_two_ways:
            return None
        other = copy.copy(self)
        other.actor = copy.copy(self.actor)
        other.actor.deterministic = not self.actor.deterministic
        return other

    def _reads_any_size(self, config: Config) -> bool:
        """Whether it is a function of graphs that have the columns of this config's."""
        if not (self.training.config and self._sees_graph) or self.training.statistics:
            return False
        old, new = (graph_form(own).names for own in (self.training.config, config))
        return old == new and self.actor.spaces()[0] is None

    def _prepare_agents(self, config: Config) -> None:
        """A per-UE model's wrappers are those of a vector env, and act on the agents' rows."""
        filters = self.training.filters
        if self._own_wrap is not None:
            from cellfree_gym.envs.per_ue.sb3 import PerUeVecEnv

            with closing(PerUeVecEnv(1, config=config)) as envs:
                wrapped = self._own_wrap(envs)
                for layer in vec_layers(wrapped)[1]:
                    self._freeze(layer)
                given = read_training(wrapped)
            if given.obstacle or not given.is_per_ue:
                raise ValueError(
                    "for a per-UE model, wrap gets a PerUeVecEnv, and may add VecNormalize and "
                    f"VecFrameStack; but {given.obstacle or 'it returned something else'}"
                )
            filters = given.filters
        frames = math.prod(getattr(self.actor.spaces()[0], "shape", None) or ()) // len(COLUMNS)
        if (
            self.actor.is_sb3
            and frames > 1
            and "VecFrameStack" not in [part.name for part in filters]
        ):
            raise ValueError(
                f"its agents see {frames} slots at once: give it as "
                f"cellfree_gym.Trained(model, wrap=lambda envs: VecFrameStack(envs, {frames}))"
            )
        self.actor.filters, self._names = filters, [part.name for part in filters]
        self._check_normalized(self._names)

    def _check_controls(self, config: Config) -> None:
        """Refuse or note other `controls`. Our action spaces keep theirs, also in a zip."""
        actions, controls = self.actor.spaces()[1], config.controls
        if actions is None:
            return
        rows = action_rows(config)
        size, sizes = math.prod(actions.shape or ()), (1, rows.widths[0])
        if not self._is_per_ue:
            sizes = config.num_ues, rows.size
        elif size not in sizes:
            raise ValueError(
                f"its agents' actions are {actions}, but this task has controls={controls}: "
                "name the task of its training, with env= or --env"
            )
        trained = getattr(actions, "controls", None)
        if self.training.config or trained == controls or len(controls) == 1 or size not in sizes:
            return
        if size == sizes[0]:
            further = " and the ".join(controls[1:])
            self._cautions.append(
                f"it was trained without these controls, and leaves the {further} alone."
            )
        else:
            known = f"was trained with controls={trained}" if trained else "names no controls"
            self._cautions.append(f"it {known}: its second action is taken as the {controls[1]}.")

    def _find_masks(self, layers: list[Any]) -> None:
        """Give a model that takes action masks those of the outermost layer that has any."""
        if not self.actor.takes_masks:
            return
        owners = [layer for layer in layers if "action_masks" in dir(layer)]
        self.actor.masks = owners[-1].action_masks if owners else None
        if owners:
            return
        if self._own_wrap is None and self.training.config is None:
            raise ValueError(
                "it takes action masks, which a saved model does not hold. Give them as "
                f"{_MASK_LINE}, or wrap=lambda env: env if it was trained without"
            )
        self._cautions.append("it takes action masks, but its wrappers give none.")

    def _check_normalized(self, names: list[str]) -> None:
        needs = self._lacks_normalizer or "VecNormalize" in self.training.statistics
        if needs and "VecNormalize" not in names:
            self._cautions.append("it was trained under VecNormalize, and `wrap` has none.")

    def _wrapped(self, wrapped: Any, given: int) -> tuple[Env, list[Any]]:
        """What `wrap` made of an env with `given` layers, as one env, and all of its layers."""
        if not is_env(wrapped):
            raise ValueError(f"wrap must return an env, not {wrapped!r:.60}")
        base, outer = vec_layers(wrapped)
        layers = [*layers_of(base.envs[0] if hasattr(base, "envs") else base), *outer]
        added = [type(layer).__name__ for layer in layers[given:] if not only_watches(layer)]
        # A `wrap` that repeats just the model's Gymnasium wrappers leaves SB3's to us.
        if added != self.training.names:
            self.actor.filters = []
        return wrapped if isinstance(wrapped, gym.Env) else Unbatched(wrapped), layers

    def _freeze(self, layer: Any) -> None:
        name = type(layer).__name__
        switch = "training" if is_vec_env(layer) else "update_running_mean"
        if not (switch in dir(layer) and getattr(layer, switch)):
            return
        setattr(layer, switch, False)
        moments = statistics_of(layer).values()
        if moments and not any(np.any(part.mean) for part in moments):
            if name in self.training.statistics:
                layer.obs_rms = self.training.statistics[name]
            elif self._own_wrap is not None or self.training.config is None:
                raise ValueError(
                    f"its {name} is new, and lacks the statistics of the training. Give the env "
                    "that has them: cellfree_gym.Trained(model, wrap=training_env)"
                )

    def _check_spaces(self, env: Env) -> None:
        """A saved model shows its wrappers only by its spaces."""
        observations, actions = self.actor.spaces()
        if self.actor.filters:
            observations = self.training.unfiltered_space
        vouched = self._own_wrap is not None or not self.actor.is_sb3  # SB3's spaces are its env's.
        if doubt := _misfit(observations, actions, env, vouched=vouched):
            self._cautions.append(f"{doubt}: `wrap` may lack a wrapper.")


def differences(theirs: Config, ours: Config) -> str:
    """Their values of the fields that differ and would change what a model learns."""
    return ", ".join(
        "another layout" if name == "layout" else f"{name}={value!r}"
        for name, value in theirs
        if name not in _HARMLESS_FIELDS and value != getattr(ours, name)
    )


def saw_normalized(model: Any) -> bool | None:
    """Whether a `VecNormalize` changed an SB3 model's observations, or None if it does not show.

    A model keeps its last observations, also in a zip, and under `VecNormalize` some raw ones.
    An off-policy model without a normaliser keeps the step before in their place.
    """
    raw, seen = getattr(model, "_last_original_obs", None), getattr(model, "_last_obs", None)
    if raw is None:
        return False if getattr(model, "num_timesteps", 0) else None
    if seen is None:
        signs: list[bool | None] = [None]
    elif isinstance(seen, dict):
        signs = [_is_normalized(seen[k], raw[k], model.observation_space[k], model) for k in seen]
    else:
        signs = [_is_normalized(seen, raw, model.observation_space, model)]
    if not any(signs) and None in signs:
        return None if hasattr(model, "replay_buffer") else True
    return any(signs)


def _is_normalized(seen: Any, raw: Any, space: Any, model: Any) -> bool | None:
    """By the signs in one array of observations, or None if there are none."""
    if not isinstance(space, gym.spaces.Box):
        return False
    if _sees_one_ue(space):
        flags = seen.reshape(-1, len(COLUMNS))[:, [COLUMNS.index("turn"), COLUMNS.index("active")]]
        return not np.isin(flags, (0, 1)).all()
    # Raw observations repeat their static columns exactly. Zeros and clipped values prove nothing.
    last = seen[..., -raw.shape[-1] :]
    if last.shape == raw.shape and np.any(
        (last == raw) & (raw != 0) & (abs(last) < abs(last).max())
    ):
        return False
    # ARS keeps only its first observation, which a new normaliser just shrinks.
    if not (space.low == 0).any() or not {"rollout_buffer", "replay_buffer"} & vars(model).keys():
        return None
    return bool(np.any(seen < space.low))


def _is_graph(space: Any) -> bool:
    return isinstance(space, gym.spaces.Dict) and set(space) == {"ue", "ru", "link", "link_ru"}


def _shapes(space: Any) -> Any:
    """A space's shape, or those of its parts."""
    is_dict = isinstance(space, gym.spaces.Dict)
    return {key: _shapes(part) for key, part in space.items()} if is_dict else space.shape


def _sees_one_ue(space: Any) -> bool:
    """Whether this is one agent's observation space, or a `VecFrameStack` of it."""
    if not isinstance(space, gym.spaces.Box) or len(space.shape) != 1:
        return False
    frames = max(1, space.shape[0] // len(COLUMNS))
    return is_per_ue(gym.spaces.Box(space.low[::frames], space.high[::frames]))


def _misfit(observations: Any, actions: Any, env: Env, *, vouched: bool) -> str | None:
    """Refuse spaces that are not the env's. A space of None is not known, and fits.

    If the user has `vouched` for the model, bounds may differ, and other actions are only named.
    """
    bare: Any = env.unwrapped
    known_actions = [None, env.action_space]
    if isinstance(env, gym.Wrapper) and env.action_space == bare.action_space:
        ues = bare.config.num_ues
        known_actions += [gym.spaces.MultiBinary(ues), gym.spaces.Box(-1, 1, (ues,))]
    if observations is not None and _shapes(observations) != _shapes(env.observation_space):
        raise ValueError(
            f"it takes observations of shape {_shapes(observations)}, but gets "
            f"{_shapes(env.observation_space)} with {_sizes(bare.config)}. {_ADVICE}"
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
    return ", ".join(f"{n}={getattr(config, n)}" for n in ("num_ues", "num_rus", "observed_links"))
