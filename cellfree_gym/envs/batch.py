"""Many envs stepped by one compiled call per thread: the engine of both vector interfaces."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from cellfree_gym.base.arrays import Bools, Floats, Floats32, Ints
from cellfree_gym.base.threads import Threads, split, usable_cores
from cellfree_gym.config import Config, check_memory
from cellfree_gym.envs.env import CellFreeUplinkEnv, checked_render_mode, checked_seed
from cellfree_gym.envs.outside import heed_wrappers
from cellfree_gym.interface.action import checked_action
from cellfree_gym.interface.info import info_keys
from cellfree_gym.physics import Uplink
from cellfree_gym.simulator.group import Group

RENDER_MODES = ["rgb_array"]
_LINKS_PER_THREAD = 2000
"""With fewer active links in a step, waking another thread costs more than it saves."""
_HEAD_START_LINKS = 1000
"""The caller's thread gets through about this many while the others wake up."""


class Batch:
    """Ordinary envs, whose episodes form a `Group`."""

    def __init__(
        self,
        config: Config,
        num_envs: int,
        num_threads: int | None,
        render_mode: str | None,
        physics: Uplink | None = None,
    ) -> None:
        _check_count("num_envs", num_envs)
        links = config.num_rus * min(config.max_active, config.num_ues)
        if num_threads is None:
            num_threads = min(usable_cores(), max(1, num_envs * links // _LINKS_PER_THREAD))
        _check_count("num_threads", num_threads)
        checked_render_mode(render_mode, RENDER_MODES)
        _check_memory(config, num_envs, physics)
        self.envs = [
            CellFreeUplinkEnv(config, render_mode, physics=physics) for _ in range(num_envs)
        ]
        self._threads = Threads()
        head_start = min(_HEAD_START_LINKS // links, num_envs // 8)
        self._parts = split(num_envs, num_threads, head_start)
        self._group = Group(self._parts)
        self.reset_infos: list[dict[str, Any]] = [{} for _ in self.envs]
        self.adopt_episodes()

    @property
    def config(self) -> Config:
        """The first env's. The others' give arrays of the same shapes."""
        return self.envs[0].config

    def reset(self, indices: Sequence[int], seeds: Sequence[int | None] | None = None) -> Floats32:
        """Reset some envs, each with its entry of `seeds`. Returns all observations."""
        checked = [checked_seed(seed) for seed in seeds or [None] * len(self.envs)]

        def work(start: int, stop: int) -> None:
            for index in indices[start:stop]:
                self.reset_infos[index] = self.envs[index].reset(seed=checked[index])[1]

        try:
            self._threads.share(work, split(len(indices), len(self._parts)))
        finally:
            self.adopt_episodes()
        return self._group["observation"].reshape(len(self.envs), -1).copy()

    def step(
        self, actions: ArrayLike, chosen: Bools | None = None
    ) -> tuple[Floats32, Floats, dict[str, NDArray[Any]]]:
        """Step some envs, or all. Returns new arrays with a row for every env, the info's too."""
        group, config = self._group, self._first_config
        group["action"][:] = checked_action(actions, group["action"].shape, config)
        current = group["observation"].reshape(len(self.envs), -1)
        observations = np.empty_like(current)

        def work(start: int, stop: int) -> None:
            group.step(start, stop, chosen)
            observations[start:stop] = current[start:stop]

        self._threads.share(work, self._parts)
        report = {key: group[key].copy() for key in info_keys(config)}
        return observations, group["reward"].flatten(), report

    @property
    def slots(self) -> Ints:
        """The slots that each env has run since its reset."""
        return self._group["slots"][:, 0]

    def adopt_episodes(self) -> None:
        self._group.adopt([env.simulator for env in self.envs])
        self._first_config = self.config
        self.episode_slots = np.array([env._episode_config.episode_slots for env in self.envs])

    def set_attr(self, indices: Sequence[int], name: str, values: Sequence[Any]) -> None:
        for index, value in zip(indices, values, strict=True):
            if name == "config" and isinstance(value, Config):
                _check_memory(value, len(self.envs), self.envs[0].physics)
            setattr(self.envs[index], name, value)

    def call(self, indices: Sequence[int], name: str, *args: Any, **kwargs: Any) -> list[Any]:
        """Call a method of some envs, which may be `reset`."""
        try:
            return [getattr(self.envs[index], name)(*args, **kwargs) for index in indices]
        finally:
            self.adopt_episodes()

    def close(self) -> None:
        self._threads.close()
        for env in self.envs:
            env.close()

    def __getstate__(self) -> dict[str, Any]:
        return {"envs": self.envs, "reset_infos": self.reset_infos, "_parts": self._parts}

    def __setstate__(self, attributes: dict[str, Any]) -> None:
        vars(self).update(attributes)
        self._threads = Threads()
        self._group = Group(self._parts)
        self.adopt_episodes()


class BatchFace:
    """What the envs of a `Batch` have in common, as members of the vector env that holds it."""

    _batch: Batch
    _heeded: Config | None = None

    @property
    def config(self) -> Config:
        """The first env's. A new one goes to every env, and takes effect at its next reset."""
        return self._batch.config

    @config.setter
    def config(self, config: Config) -> None:
        count = len(self._batch.envs)
        self._batch.set_attr(range(count), "config", [config] * count)

    @property
    def physics(self) -> Uplink | None:
        return self._batch.envs[0].physics

    def _reset(self, indices: Sequence[int], seeds: Sequence[int | None] | None = None) -> Floats32:
        heed_wrappers(self)
        return self._batch.reset(indices, seeds)


def _check_memory(config: Config, num_envs: int, physics: Uplink | None) -> None:
    check_memory(config if physics is None else config.replace(backend="numpy"), num_envs)


def _check_count(name: str, value: object) -> None:
    if not isinstance(value, int | np.integer) or value < 1:
        raise ValueError(f"{name}={value!r}: must be a whole number from 1 up")
