"""The native Gymnasium vector environment."""

from collections.abc import Sequence, Sized
from typing import Any, TypeAlias

import numpy as np
from gymnasium.envs.registration import EnvSpec
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space
from numpy.typing import ArrayLike

from cellfree_gym.base.arrays import Bools, Floats, Floats32, Ints
from cellfree_gym.config import Config
from cellfree_gym.envs.batch import RENDER_MODES, Batch, BatchFace, Report
from cellfree_gym.envs.env import CellFreeUplinkEnv, checked_count, warn_of_options
from cellfree_gym.envs.outside import warn_of_idle_limit
from cellfree_gym.envs.tasks import DEFAULT_TASK, Spec, StatedLength, config_of_keywords
from cellfree_gym.physics import Uplink

_Step: TypeAlias = tuple[Floats32, Floats, Bools, Bools, dict[str, Any]]


class CellFreeVectorEnv(BatchFace, VectorEnv[Floats32, ArrayLike, Any]):
    """`num_envs` copies of the env, stepped and reset in compiled code on threads.

    It gives what `SyncVectorEnv` gives, at any number of threads. `num_threads` defaults to the
    usable cores, or fewer for a batch too small to gain from them. `max_episode_steps` is that of
    `gym.make`. No checker wraps these envs, whatever `disable_env_checker` says, and the other
    arguments are the env's.
    """

    metadata = CellFreeUplinkEnv.metadata | {
        "render_modes": RENDER_MODES,
        "autoreset_mode": AutoresetMode.NEXT_STEP,
    }
    _spec: Spec | None = None

    def __init__(
        self,
        num_envs: int = 1,
        config: Config | None = None,
        *,
        env: str = DEFAULT_TASK,
        num_threads: int | None = None,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        max_episode_steps: int | None = None,
        disable_env_checker: bool | None = None,
        render_mode: str | None = None,
        physics: Uplink | None = None,
        **fields: Any,
    ) -> None:
        config = config_of_keywords(env, config, fields)
        self.autoreset_mode = _checked_mode(autoreset_mode)
        self.metadata = self.metadata | {"autoreset_mode": self.autoreset_mode}
        self._batch = Batch(config, num_envs, num_threads, render_mode, physics)
        self._task, self._limit = env, _checked_limit(max_episode_steps, config)
        self.num_envs, self.render_mode = num_envs, render_mode
        self._everyone = np.ones(num_envs, dtype=bool)
        self.single_observation_space = self._batch.envs[0].observation_space
        self.single_action_space = self._batch.envs[0].action_space
        self.observation_space = batch_space(self.single_observation_space, num_envs)
        self.action_space = batch_space(self.single_action_space, num_envs)

    @property
    def spec(self) -> EnvSpec | None:
        return self._spec

    @spec.setter
    def spec(self, spec: EnvSpec | None) -> None:
        self._spec = Spec.for_task(spec, self._task)

    @property
    def np_random_seed(self) -> tuple[int, ...]:  # type: ignore[override]
        return self.get_attr("np_random_seed")

    @property  # type: ignore[misc]
    def np_random(self) -> Any:
        return self.get_attr("np_random")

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
        mask = np.asarray((options or {}).get("reset_mask", self._everyone))
        if mask.shape != (self.num_envs,) or mask.dtype != bool:
            raise ValueError(f"options['reset_mask'] must be an array of {self.num_envs} booleans")
        warn_of_options(options)
        observations, blank = self._reset(_indices(mask), seeds), {}
        for key, row in self._batch.reset_infos[mask.argmax()].items():
            blank[key] = np.zeros((self.num_envs, *row.shape), row.dtype)
        return observations, _infos(blank, mask)

    def step(self, actions: ArrayLike) -> _Step:
        batch = self._batch
        left = self._lengths() - batch.slots
        if left.item(left.argmin()) > 1:  # `min` takes several times as long.
            return batch.step(actions, self._going_on)

        ended = left <= 0
        if not ended.any():
            observations, rewards, report = batch.step(actions, lambda *arrays: arrays)
        elif self.autoreset_mode == AutoresetMode.DISABLED:
            raise RuntimeError(
                f"envs {_indices(ended)} have ended, and autoreset is disabled: "
                "call reset(options={'reset_mask': ...}) first"
            )
        else:
            _, rewards, report = batch.step(actions, lambda *arrays: arrays, ~ended)
            observations = self._reset(_indices(ended))
            for rows in (rewards, *report.values()):
                rows[ended] = 0

        truncated = batch.slots >= self._lengths()
        if self.autoreset_mode == AutoresetMode.SAME_STEP and truncated.any():
            final = np.full(self.num_envs, None, dtype=object)
            for index in _indices(truncated):
                final[index] = observations[index]
            going_on = {key: rows * ~truncated[:, None] for key, rows in report.items()}
            infos = _infos(going_on, self._everyone) | {
                "final_obs": final,
                "_final_obs": truncated.copy(),
                "final_info": _infos(report, truncated),
                "_final_info": truncated.copy(),
            }
            observations = self._reset(_indices(truncated))
        else:
            infos = _infos(report, self._everyone)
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

    def set_attr(self, name: str, values: Any) -> None:
        """Set each env's attribute, such as its `config`. A list or tuple has one value per env."""
        if not isinstance(values, list | tuple):
            values = [values] * self.num_envs
        if len(values) != self.num_envs:
            raise ValueError(f"set_attr got {len(values)} values for {self.num_envs} envs")
        self._batch.set_attr(range(self.num_envs), name, values)

    def close_extras(self, **kwargs: Any) -> None:
        if hasattr(self, "_batch"):  # Gymnasium 1.1 also closes envs whose constructor raised.
            self._batch.close()

    def _going_on(self, observations: Floats32, rewards: Floats, report: Report) -> _Step:
        nobody = np.zeros(self.num_envs, dtype=bool)
        return observations, rewards, nobody, nobody.copy(), _infos(report, self._everyone)

    def _lengths(self) -> Ints:
        slots = self._batch.episode_slots
        return slots if self._limit is None else np.minimum(slots, self._limit)


def _checked_limit(steps: int | None, config: Config) -> int | None:
    if steps is None or isinstance(steps, StatedLength) or steps == -1:
        return None
    warn_of_idle_limit(checked_count("max_episode_steps", steps, 1, ", or -1"), config)
    return steps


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
