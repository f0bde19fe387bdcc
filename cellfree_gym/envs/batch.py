"""Many envs stepped by compiled code on threads: the engine of both vector interfaces."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from cellfree_gym.base.arrays import Bools, Floats, Floats32, Ints
from cellfree_gym.base.threads import Threads, usable_cores
from cellfree_gym.config import Config
from cellfree_gym.envs.env import (
    CellFreeUplinkEnv,
    checked_count,
    checked_render_mode,
    checked_seed,
)
from cellfree_gym.envs.outside import heed_wrappers
from cellfree_gym.interface.action import checked_action
from cellfree_gym.interface.checks import check_memory
from cellfree_gym.interface.info import info_keys
from cellfree_gym.physics import Uplink
from cellfree_gym.simulator.group import Copier, Group, Packed

Report: TypeAlias = dict[str, NDArray[Any]]
"""The info's arrays, with a row for every env."""

RENDER_MODES = ["rgb_array"]
_LINKS_PER_WAKING = 250
"""Waking a thread takes as long as so many active links. With n links in a step, the time on t
threads is then n/t + 250·t, and least where t² = n/250."""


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
        checked_count("num_envs", num_envs)
        links = config.num_rus * min(config.max_active, config.num_ues)
        if num_threads is None:
            num_threads = min(
                usable_cores(), math.isqrt(num_envs * links // _LINKS_PER_WAKING) or 1
            )
        checked_count("num_threads", num_threads)
        checked_render_mode(render_mode, RENDER_MODES)
        _check_memory(config, num_envs, physics)
        self.envs = [
            CellFreeUplinkEnv(config, render_mode, physics=physics) for _ in range(num_envs)
        ]
        self._threads = Threads(min(num_threads, num_envs))
        self.group = Group(num_envs, self._threads)
        self.reset_infos: list[dict[str, Any]] = [{} for _ in self.envs]
        self.adopt_episodes()

    @property
    def config(self) -> Config:
        """The first env's. The others' give arrays of the same shapes."""
        return self.envs[0].config

    def reset(self, indices: Sequence[int], seeds: Sequence[int | None] | None = None) -> Floats32:
        """Reset some envs, each with its entry of `seeds`. Returns all observations."""
        checked = [checked_seed(seed) for seed in seeds or [None] * len(self.envs)]

        def work(part: range) -> None:
            for index in indices[part.start : part.stop]:
                self.reset_infos[index] = self.envs[index].reset(seed=checked[index])[1]

        try:
            self._threads.share(work, len(indices))
        finally:
            self.adopt_episodes()
        return self.group["observation"].copy()

    def step(
        self,
        actions: ArrayLike,
        pack: Callable[[Floats32, Floats, Report], Packed],
        chosen: Bools | None = None,
    ) -> Packed:
        """Step some envs, or all, and return `pack(observations, rewards, report)`.

        These are new arrays with a row for every env, which are filled only after `pack`.
        """
        rows, keys = self.group["action"], self._info_keys
        rows[...] = checked_action(actions, rows.shape, self._first_config)

        def name(observations: Floats32, rewards: Floats, *report: Any) -> Packed:
            return pack(observations, rewards, dict(zip(keys, report, strict=True)))

        return self.group.step(self._copier, name, chosen=chosen)

    @cached_property
    def _copier(self) -> Copier:
        group = self.group
        info = (group[key] for key in self._info_keys)
        return Copier(group["observation"], group["reward"][:, 0], *info)

    @cached_property
    def slots(self) -> Ints:
        """The slots that each env has run since its reset."""
        return self.group["slots"][:, 0]

    def adopt_episodes(self) -> None:
        self.group.adopt([env.simulator for env in self.envs])
        self._first_config, self._info_keys = self.config, info_keys(self.config)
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
        return {"envs": self.envs, "reset_infos": self.reset_infos, "threads": self._threads.count}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.envs, self.reset_infos = state["envs"], state["reset_infos"]
        self._threads = Threads(state["threads"])
        self.group = Group(len(self.envs), self._threads)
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
