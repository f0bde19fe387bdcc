"""Many envs stepped by one compiled call per thread: the engine of both vector interfaces."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from cellfree_gym.base.arrays import Bools, Floats, Floats32, Ints
from cellfree_gym.base.threads import Threads, split, usable_cores
from cellfree_gym.config import Config, check_memory
from cellfree_gym.envs.env import CellFreeUplinkEnv, checked_render_mode, checked_seed
from cellfree_gym.kernel import slot
from cellfree_gym.kernel.state import SCRATCH
from cellfree_gym.simulator import Episode, Slot, checked_scores

RENDER_MODES = ["rgb_array"]
_SHARED_FIELDS = ("scores", "observation", "reward", "slots", *Slot._fields)
_LINKS_PER_THREAD = 2000
"""With fewer active links in a step, waking another thread costs more than it saves."""
_HEAD_START_LINKS = 1000
"""The caller's thread gets through about this many while the others wake up."""


class Batch:
    """Ordinary envs, whose inputs and outputs are rows of arrays that they share.

    The envs of one thread share their scratch memory too, which keeps it in that core's cache.
    """

    def __init__(
        self, config: Config, num_envs: int, num_threads: int | None, render_mode: str | None
    ) -> None:
        _check_count("num_envs", num_envs)
        links = config.num_rus * min(config.max_active, config.num_ues)
        if num_threads is None:
            num_threads = min(usable_cores(), max(1, num_envs * links // _LINKS_PER_THREAD))
        _check_count("num_threads", num_threads)
        checked_render_mode(render_mode, RENDER_MODES)
        check_memory(config, num_envs)
        self.config = config
        self.envs = [CellFreeUplinkEnv(config, render_mode) for _ in range(num_envs)]
        self._threads = Threads()
        head_start = min(_HEAD_START_LINKS // links, num_envs // 8)
        self._parts = split(num_envs, num_threads, head_start)
        self._forget_episodes()

    def reset(self, indices: Sequence[int], seeds: Sequence[int | None] | None = None) -> Floats32:
        """Reset some envs, each with its entry of `seeds`. Returns all observations."""
        checked = [checked_seed(seed) for seed in seeds or [None] * len(self.envs)]

        def work(start: int, stop: int) -> None:
            for index in indices[start:stop]:
                self.envs[index].reset(seed=checked[index])

        try:
            self._threads.share(work, split(len(indices), len(self._parts)))
        finally:
            self.adopt_episodes()
        return self._array("observation").reshape(len(self.envs), -1).copy()

    def step(
        self, actions: ArrayLike, chosen: Bools | None = None
    ) -> tuple[Floats32, Floats, Slot]:
        """Step some envs, or all. Returns new arrays with a row for every env."""
        scores = self._array("scores")
        scores[:] = checked_scores(actions, scores.shape)
        current = self._shared["observation"].reshape(len(scores), -1)
        observations = np.empty_like(current)
        together = chosen is None and self.config.backend == "numba"

        def work(start: int, stop: int) -> None:
            if together:
                slot.run_slots.compiled(self._addresses[start:stop], slot.WHOLE_SLOT, 1)
            else:
                for index in range(start, stop):
                    if chosen is None or chosen[index]:
                        self._episodes[index].run(slot.WHOLE_SLOT)
            observations[start:stop] = current[start:stop]

        self._threads.share(work, self._parts)
        report = Slot(*(self._shared[name].copy() for name in Slot._fields))
        return observations, self._shared["reward"].flatten(), report

    @property
    def slots(self) -> Ints:
        """The slots that each env has run since its reset."""
        return self._array("slots")[:, 0]

    def adopt_episodes(self) -> None:
        """Move the inputs and outputs of new episodes into the shared arrays."""
        for index, env in enumerate(self.envs):
            episode = env.simulator._episode
            if episode is None or episode is self._episodes.get(index):
                continue
            for name in _SHARED_FIELDS:
                own = getattr(episode.state, name)
                if name not in self._shared:
                    self._shared[name] = np.zeros((len(self.envs), *own.shape), own.dtype)
                self._shared[name][index] = own
                episode.state.bind(name, self._shared[name][index])
            scratch = next(arrays for part, arrays in self._scratch.items() if index in part)
            for name in SCRATCH:
                own = getattr(episode.state, name)
                episode.state.bind(name, scratch.setdefault((name, own.shape), own))
            self._episodes[index], self._addresses[index] = episode, episode.state.address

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
        return {"config": self.config, "envs": self.envs, "_parts": self._parts}

    def __setstate__(self, attributes: dict[str, Any]) -> None:
        vars(self).update(attributes)
        self._threads = Threads()
        self._forget_episodes()
        self.adopt_episodes()

    def _forget_episodes(self) -> None:
        self._episodes: dict[int, Episode] = {}
        self._shared: dict[str, NDArray[Any]] = {}
        self._scratch: dict[range, dict[object, NDArray[Any]]] = {p: {} for p in self._parts}
        self._addresses = np.zeros(len(self.envs), dtype=np.int64)

    def _array(self, name: str) -> NDArray[Any]:
        if len(self._episodes) < len(self.envs):
            raise RuntimeError("call reset() for all envs first")
        return self._shared[name]


def _check_count(name: str, value: object) -> None:
    if not isinstance(value, int | np.integer) or value < 1:
        raise ValueError(f"{name}={value!r}: must be a whole number from 1 up")
