"""Gymnasium's wrappers: which of them matter, and how they move to another env."""

import io
import pickle
from collections.abc import Iterable
from types import CodeType
from typing import Any, TypeAlias

import cloudpickle
import gymnasium as gym

from cellfree_gym.config import Config
from cellfree_gym.envs.env import CellFreeUplinkEnv
from cellfree_gym.envs.outside import is_stock
from cellfree_gym.envs.spec import StatedLength
from cellfree_gym.evaluation.trained import Env

Wrapper: TypeAlias = gym.Wrapper[Any, Any, Any, Any]

WATCHERS = frozenset(
    {
        *("OrderEnforcing", "PassiveEnvChecker", "TimeLimit", "RecordEpisodeStatistics"),
        *("RecordVideo", "RenderCollection", "HumanRendering", "Monitor"),
        *("VecMonitor", "VecCheckNan", "VecVideoRecorder"),
        *("Tap", "EpisodeMetrics", "VectorEpisodeMetrics", "VecEpisodeMetrics"),
    }
)
"""The libraries' wrappers that change neither what an agent sees nor what it does."""


def only_watches(wrapper: object) -> bool:
    return type(wrapper).__name__ in WATCHERS and is_stock(wrapper)


def layers_of(env: Env) -> list[Wrapper]:
    """The env's wrappers, the innermost first."""
    return [*layers_of(env.env), env] if isinstance(env, gym.Wrapper) else []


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
    """Unlike `deepcopy`, a pickle also reaches what a lambda has captured."""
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
