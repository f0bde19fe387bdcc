"""The native Gymnasium vector environment."""

from collections.abc import Sequence, Sized
from typing import Any

import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space
from numpy.typing import ArrayLike

from cellfree_gym.base.arrays import Bools, Floats, Floats32
from cellfree_gym.config import Config, merged_config
from cellfree_gym.envs.batch import RENDER_MODES, Batch
from cellfree_gym.envs.env import CellFreeUplinkEnv
from cellfree_gym.physics import Uplink


class CellFreeVectorEnv(VectorEnv[Floats32, ArrayLike, Any]):
    """`num_envs` copies of the env, stepped and reset in compiled code on threads.

    It gives what `SyncVectorEnv` gives, at any number of threads. `num_threads` defaults to the
    usable cores, or fewer for a batch too small to gain from them. The other arguments are the
    env's.
    """

    metadata = CellFreeUplinkEnv.metadata | {
        "render_modes": RENDER_MODES,
        "autoreset_mode": AutoresetMode.NEXT_STEP,
    }

    def __init__(
        self,
        num_envs: int = 1,
        config: Config | None = None,
        *,
        num_threads: int | None = None,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        max_episode_steps: int | None = None,
        render_mode: str | None = None,
        physics: Uplink | None = None,
        **fields: Any,
    ) -> None:
        self.config = merged_config(config, fields)
        self.autoreset_mode = _checked_mode(autoreset_mode)
        self.metadata = self.metadata | {"autoreset_mode": self.autoreset_mode}
        self._batch = Batch(self.config, num_envs, num_threads, render_mode, physics)
        self._last_slot = min(self.config.episode_slots, max_episode_steps or np.inf)
        self.num_envs, self.render_mode = num_envs, render_mode
        self.single_observation_space = self._batch.envs[0].observation_space
        self.single_action_space = self._batch.envs[0].action_space
        self.observation_space = batch_space(self.single_observation_space, num_envs)
        self.action_space = batch_space(self.single_action_space, num_envs)

    def reset(
        self,
        *,
        seed: int | Sequence[int | None] | None = None,
        options: dict[str, Any] | None = None,
    ) -> tuple[Floats32, dict[str, Any]]:
        """Seed s gives env i the seed s + i. `options["reset_mask"]` picks the envs to reset."""
        seeds: list[int | None] | None = None
        if isinstance(seed, int | np.integer):
            seeds = [int(seed) + index for index in range(self.num_envs)]
        elif seed is not None:
            if not isinstance(seed, Sized) or len(seed) != self.num_envs:
                raise ValueError(f"seed={seed!r}: must be a whole number, or {self.num_envs} seeds")
            seeds = list(seed)
        mask = np.asarray((options or {}).get("reset_mask", np.ones(self.num_envs, dtype=bool)))
        if mask.shape != (self.num_envs,) or mask.dtype != bool:
            raise ValueError(f"options['reset_mask'] must be an array of {self.num_envs} booleans")
        return self._batch.reset(_indices(mask), seeds), {}

    def step(self, actions: ArrayLike) -> tuple[Floats32, Floats, Bools, Bools, dict[str, Any]]:
        batch = self._batch
        running = batch.slots < self._last_slot
        if running.all():
            observations, rewards, report = batch.step(actions)
        elif self.autoreset_mode == AutoresetMode.DISABLED:
            raise RuntimeError(
                f"envs {_indices(~running)} have ended, and autoreset is disabled: "
                "call reset(options={'reset_mask': ...}) first"
            )
        else:
            _, rewards, report = batch.step(actions, running)
            observations = batch.reset(_indices(~running))
            rewards[~running] = 0

        truncated = batch.slots >= self._last_slot
        if self.autoreset_mode == AutoresetMode.SAME_STEP and truncated.any():
            final = np.full(self.num_envs, None, dtype=object)
            for index in _indices(truncated):
                final[index] = observations[index]
            infos = _infos(report, ~truncated) | {
                "final_obs": final,
                "_final_obs": truncated.copy(),
                "final_info": _infos(report, truncated),
                "_final_info": truncated.copy(),
            }
            observations = batch.reset(_indices(truncated))
        else:
            infos = _infos(report, running)
        return observations, rewards, np.zeros(self.num_envs, dtype=bool), truncated, infos

    def render(self) -> tuple[Any, ...]:
        return self.call("render")

    def call(self, name: str, *args: Any, **kwargs: Any) -> tuple[Any, ...]:
        """Each env's method `name` called with the arguments, or else its attribute."""
        if callable(getattr(self._batch.envs[0], name)):
            return tuple(self._batch.call(range(self.num_envs), name, *args, **kwargs))
        return tuple(getattr(env, name) for env in self._batch.envs)

    def get_attr(self, name: str) -> tuple[Any, ...]:
        """Each env's attribute, such as its `layout`."""
        return self.call(name)

    def close_extras(self, **kwargs: Any) -> None:
        if hasattr(self, "_batch"):  # Gymnasium 1.1 also closes envs whose constructor raised.
            self._batch.close()


def _checked_mode(mode: AutoresetMode | str) -> AutoresetMode:
    try:
        return AutoresetMode(mode)
    except ValueError:
        names = [known.value for known in AutoresetMode]
        raise ValueError(
            f"autoreset_mode={mode!r}: must be an AutoresetMode or in {names}"
        ) from None


def _indices(mask: Bools) -> list[int]:
    return [int(index) for index in np.flatnonzero(mask)]


def _infos(report: dict[str, Any], present: Bools) -> dict[str, Any]:
    """Gymnasium's batched info: zeros for the envs that have none, and a mask beside each key."""
    count, infos = np.count_nonzero(present), {}
    if count:
        for name, rows in report.items():
            infos[name] = rows if count == len(present) else rows * present[:, None]
            infos["_" + name] = present.copy()
    return infos
