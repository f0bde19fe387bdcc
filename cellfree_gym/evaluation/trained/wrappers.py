"""Reads the task and the wrappers off a training env, and moves the wrappers to another env.

Nothing here imports Stable-Baselines3: whoever has one of its objects has loaded it.
"""

import copy
import io
import pickle
import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from types import CodeType
from typing import Any, TypeAlias

import cloudpickle
import gymnasium as gym
import numpy as np
from gymnasium.envs.registration import load_env_creator

from cellfree_gym.base.seeds import TUNING_SEEDS
from cellfree_gym.config import Config
from cellfree_gym.envs.env import CellFreeUplinkEnv
from cellfree_gym.envs.graph import GraphObservation, is_vec_env
from cellfree_gym.envs.graph_face import GraphFace
from cellfree_gym.envs.outside import is_stock
from cellfree_gym.envs.per_ue.engine import Face
from cellfree_gym.envs.tasks import StatedLength
from cellfree_gym.evaluation.trained.actor import FILTERS, Filter, statistics_of
from cellfree_gym.interface.graph import graph_form

Env: TypeAlias = gym.Env[Any, Any]
Wrapper: TypeAlias = gym.Wrapper[Any, Any, Any, Any]
WRAP_LINE = "cellfree_gym.Trained(model, wrap=lambda env: ...)"
WATCHERS = frozenset(
    {
        *("OrderEnforcing", "PassiveEnvChecker", "TimeLimit", "RecordEpisodeStatistics"),
        *("RecordVideo", "RenderCollection", "HumanRendering", "Monitor"),
        *("VecMonitor", "VecCheckNan", "VecVideoRecorder", "SB3VecEnvWrapper"),
        *("Tap", "EpisodeMetrics", "VectorEpisodeMetrics", "VecEpisodeMetrics"),
    }
)
"""The libraries' wrappers that change neither what an agent sees nor what it does."""
_SUPERSUIT_INNER = {
    "ConcatVecEnv": lambda envs: envs.vec_envs[0],
    "MarkovVectorEnv": lambda envs: envs.par_env,
    "SingleVecEnv": lambda envs: envs.gym_env,
}
"""The way into each of SuperSuit's vector envs."""
_TRIAL_SLOTS = 16
_GRAPH = GraphObservation.__name__


@dataclass
class Training:
    """What a training env says about how to run its model. All is empty without an env."""

    config: Config | None = None
    physics: Any = None
    is_per_ue: bool = False
    sees_graph: bool = False
    """Whether `GraphObservation` is among its wrappers."""
    names: list[str] = field(default_factory=list)
    """Of Gymnasium's wrappers, the innermost first."""
    wrappers: "Detached | None" = None
    filters: list[Filter] = field(default_factory=list)
    unfiltered_space: Any = None
    statistics: dict[str, Any] = field(default_factory=dict)
    """Each normaliser's `obs_rms`, by the name of its class."""
    obstacle: str | None = None
    """Why the wrappers above are not all that the model needs."""


def read_training(env: Any) -> Training:
    """Read one env, a vector env or a `VecEnv`, wrapped or not. It is left as it is."""
    training = Training()
    env, layers = vec_layers(env)
    training.is_per_ue = isinstance(getattr(env, "unwrapped", None), Face)
    training.unfiltered_space = getattr(
        env, "single_observation_space", getattr(env, "observation_space", None)
    )
    training.statistics = _copied_statistics(layers)
    for layer in layers:
        if (name := type(layer).__name__) in FILTERS:
            training.filters.append(FILTERS[name](layer))
        elif isinstance(layer, GraphFace) and not training.filters:
            training.sees_graph = True
            training.unfiltered_space = graph_form(layer._episode_config).space()
        elif not only_watches(layer) and not _change_only_rewards([name]):
            training.obstacle = f"its wrapper {name} cannot be copied"
    if isinstance(env, gym.Env):
        _read_env(env, training)
    elif hasattr(env, "envs"):
        _read_env(env.envs[0], training)
    elif hasattr(env, "processes"):
        _read_processes(env, training)
    elif type(env).__name__ == "ProcConcatVec":
        training.obstacle = (
            "SuperSuit's processes tell neither their task, which env= must name, nor any wrappers"
        )
    elif isinstance(getattr(bare := getattr(env, "unwrapped", env), "config", None), Config):
        training.config, training.physics = bare.config, getattr(bare, "physics", None)
        if env is not bare and training.is_per_ue and not _plays_like(env, bare):
            training.obstacle = "its PettingZoo wrappers cannot be copied"
    return training


def _copied_statistics(layers: list[Any]) -> dict[str, Any]:
    return {type(w).__name__: copy.deepcopy(w.obs_rms) for w in layers if statistics_of(w)}


def _read_env(env: Env, training: Training) -> None:
    training.config = config_of(env)
    if training.config is None:
        return
    training.physics = env.unwrapped.physics  # type: ignore[attr-defined]
    layers = [layer for layer in layers_of(env) if not only_watches(layer)]
    training.names = [type(layer).__name__ for layer in layers]
    training.sees_graph |= any(isinstance(layer, GraphFace) for layer in layers)
    training.statistics |= _copied_statistics(layers)
    try:
        training.wrappers = None if _change_only_rewards(training.names) else Detached(env)
    except Exception as error:  # Pickling can raise anything.
        training.obstacle = f"its wrappers ({', '.join(training.names)}) cannot be copied: {error}"


def _read_processes(envs: Any, training: Training) -> None:
    """Read envs in other processes. To ask a worker for what it cannot pickle would end it."""
    if envs.closed:  # Then the model is as good as a saved one, and its spaces must tell.
        return
    call = envs.env_method if is_vec_env(envs) else envs.call
    names = re.findall(r"<(\w+)", call("__str__")[0])
    if (bare := CellFreeUplinkEnv.__name__) in names:
        training.config, training.physics = (envs.get_attr(n)[0] for n in ("config", "physics"))
        training.names = [name for name in names[: names.index(bare)][::-1] if name not in WATCHERS]
        actions = getattr(envs, "single_action_space", envs.action_space)
        named = getattr(actions, "wrapper", [""])[0].rpartition(":")[2]
        training.sees_graph |= _GRAPH in training.names
        if not _change_only_rewards([n for n in training.names if n not in (named, _GRAPH)]):
            training.obstacle = f"its wrappers ({', '.join(training.names)}) are in other processes"


def with_named_wrapper(env: Env, actions: Any) -> Env:
    """Put on the wrapper that a model's action space names, unless `env` has such a one.

    A wrapper of ours may leave `wrapper = (entry point, keywords)` there, which a zip then keeps.
    """
    if not hasattr(actions, "wrapper") or hasattr(env.action_space, "wrapper"):
        return env
    entry_point, keywords = actions.wrapper
    wrapper: Any = load_env_creator(entry_point)
    wrapped: Env = wrapper(env, **keywords)
    return wrapped


def _plays_like(wrapped: Any, bare: Any) -> bool:
    """Whether agents see and do the same with PettingZoo's wrappers as without, on trial.

    Their classes would not tell: SuperSuit builds harmless and other ones from the same lambdas.
    """

    def observations(env: Any) -> list[Any]:
        env, space = _copy(env, {}), copy.deepcopy(bare.action_space(bare.possible_agents[0]))
        space.seed(0)
        seen = [env.reset(seed=TUNING_SEEDS[0])[0]]
        while env.agents and len(seen) <= _TRIAL_SLOTS:
            seen.append(env.step({agent: space.sample() for agent in env.agents})[0])
        return [list(slot.values()) for slot in seen]

    try:
        return np.array_equal(observations(wrapped), observations(bare))
    except Exception:  # Wrappers that take other actions can raise anything.
        return False


def _change_only_rewards(names: list[str]) -> bool:
    """Whether a model acts the same without these wrappers. Other processes tell only the names."""
    kinds: list[Any] = [gym.RewardWrapper]
    for kind in kinds:
        kinds += kind.__subclasses__()
    plain = [k for k in kinds if (k.step, k.reset) == (kinds[0].step, kinds[0].reset)]
    return set(names) <= {"NormalizeReward", *(kind.__name__ for kind in plain)}


def is_env(thing: object) -> bool:
    bare = getattr(thing, "unwrapped", None)
    return is_vec_env(thing) or isinstance(bare, gym.Env | gym.vector.VectorEnv | Face)


def only_watches(wrapper: object) -> bool:
    return type(wrapper).__name__ in WATCHERS and is_stock(wrapper)


def layers_of(env: Env) -> list[Wrapper]:
    """The env's wrappers, the innermost first."""
    return [*layers_of(env.env), env] if isinstance(env, gym.Wrapper) else []


def vec_layers(venv: Any) -> tuple[Any, list[Any]]:
    """The env beneath a `VecEnv`'s or a vector env's wrappers, and those, the innermost first."""
    if "venv" in getattr(venv, "__dict__", ()):
        base, layers = vec_layers(venv.venv)
    elif isinstance(venv, gym.vector.VectorWrapper):
        base, layers = vec_layers(venv.env)
    elif type(venv).__name__ in _SUPERSUIT_INNER and is_stock(venv):
        return vec_layers(_SUPERSUIT_INNER[type(venv).__name__](venv))
    else:
        return venv, []
    return base, [*layers, venv]


def stacked(layers: Iterable[Wrapper], env: Env) -> Env:
    """Take the wrappers off their env, and put them on this one."""
    for layer in layers:
        layer.env, env = env, layer
    return env


def keeping_spaces(layers: list[Wrapper], bare: Env) -> list[Wrapper]:
    """The innermost layers, up to the first that a scheduler could not see or act through."""
    stacked(layers, bare)
    spaces = bare.observation_space, bare.action_space
    for count, layer in enumerate(layers):
        if (layer.observation_space, layer.action_space) != spaces:
            return layers[:count]
    return layers


def config_of(env: Env) -> Config | None:
    """The config of one of our envs, with a shorter time limit as its length."""
    if not isinstance(env.unwrapped, CellFreeUplinkEnv):
        return None
    config = env.unwrapped.config
    limits = [w._max_episode_steps for w in layers_of(env) if type(w) is gym.wrappers.TimeLimit]
    slots = min(
        (n for n in limits if not isinstance(n, StatedLength)), default=config.episode_slots
    )
    return config.replace(episode_slots=slots) if slots < config.episode_slots else config


class Detached:
    """A copy of an env's wrappers with all that they have learned, and without the env.

    Where a wrapper or its function holds the env or the simulator, the copy gets the new one.
    """

    def __init__(self, env: Env) -> None:
        bare: Any = env.unwrapped
        self._bare, self._simulator = _StandIn(), _StandIn()
        stand_ins = {id(bare): self._bare, id(bare.simulator): self._simulator}
        stand_ins |= {id(layer): self._bare for layer in layers_of(env) if only_watches(layer)}
        layers = [layer for layer in layers_of(env) if not only_watches(layer)]
        self.layers: list[Wrapper] = _copy(layers, stand_ins)

    def attach(self, env: Env) -> Env:
        """On top of `env`, whose own wrappers take the place of ours of the same kind."""
        bare: Any = env.unwrapped
        self._bare.target, self._simulator.target = bare, bare.simulator
        present = set(map(type, layers_of(env)))
        doubled = [layer for layer in keeping_spaces(self.layers, bare) if type(layer) in present]
        return stacked((layer for layer in self.layers if layer not in doubled), env)


class _StandIn:
    target: Any

    def __getattr__(self, name: str) -> Any:
        if "target" not in vars(self):
            raise AttributeError(name)
        return getattr(self.target, name)


def _copy(thing: Any, stand_ins: dict[int, _StandIn]) -> Any:
    """A copy with stand-ins. Unlike `deepcopy`, a pickle reaches what a lambda has captured."""
    kept: list[object] = []

    class Pickler(cloudpickle.Pickler):  # type: ignore[misc]
        def persistent_id(self, part: object) -> int | None:
            if id(part) not in stand_ins and not isinstance(part, type | CodeType):
                return None
            kept.append(stand_ins.get(id(part), part))
            return len(kept) - 1

    class Unpickler(pickle.Unpickler):
        def persistent_load(self, index: int) -> object:
            return kept[index]

    buffer = io.BytesIO()
    Pickler(buffer).dump(thing)
    return Unpickler(io.BytesIO(buffer.getvalue())).load()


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
