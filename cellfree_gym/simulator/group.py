"""Episodes that one compiled call steps together."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cellfree_gym.base.arrays import Bools
from cellfree_gym.kernel import slot
from cellfree_gym.kernel.radio.state import SCRATCH, Radio
from cellfree_gym.simulator import Simulator
from cellfree_gym.simulator.episode import Episode


class Group:
    """The episodes' inputs and outputs become rows of shared arrays.

    Each of `parts` is the range of episodes that one thread steps. They share their scratch
    memory too, which keeps it in that core's cache.
    """

    def __init__(self, parts: Sequence[range]) -> None:
        self._size = parts[-1].stop
        self._episodes: dict[int, Episode] = {}
        self._shared: dict[str, NDArray[Any]] = {}
        self._scratch: dict[range, list[NDArray[Any]]] = {part: [] for part in parts}
        self._addresses = np.zeros((self._size, 2), dtype=np.int64)
        self._runner: slot.Runner | None = None
        self._changing = False

    def __getitem__(self, name: str) -> NDArray[Any]:
        """The rows of "action", "observation", "reward", "slots" or one of the info's keys."""
        if len(self._episodes) < self._size:
            raise RuntimeError("call reset() for all envs first")
        return self._shared[name]

    def adopt(self, simulators: Sequence[Simulator]) -> None:
        """Take in the episodes that are new. Their configs must give arrays of one shape."""
        for index, simulator in enumerate(simulators):
            episode = simulator._episode
            if episode is None or episode is self._episodes.get(index):
                continue
            for name in ("action", "observation", "reward", "slots", *episode.info_keys):
                own = getattr(episode.service, name)
                if name not in self._shared:
                    self._shared[name] = np.zeros((self._size, *own.shape), own.dtype)
                self._shared[name][index] = own
                episode.service.bind(name, self._shared[name][index])
            self._share_scratch(index, episode.radio)
            self._episodes[index], self._addresses[index] = episode, episode.addresses[0]
        episodes = self._episodes.values()
        runners = {episode.runner if episode.is_compiled else None for episode in episodes}
        self._runner = runners.pop() if len(runners) == 1 else None
        self._changing = any(episode.changes for episode in episodes)

    def _share_scratch(self, index: int, radio: Radio) -> None:
        shared = next(arrays for part, arrays in self._scratch.items() if index in part)
        own = [getattr(radio, name) for name in SCRATCH]
        if [(a.shape, a.dtype) for a in own] != [(a.shape, a.dtype) for a in shared]:
            shared[:] = own
        for name, array in zip(SCRATCH, shared, strict=True):
            radio.bind(name, array)

    def step(self, start: int, stop: int, chosen: Bools | None = None) -> None:
        """Run a slot in the episodes of one part, or in those of them that are `chosen`."""
        if chosen is None and self._runner:
            self._runner.compiled(self._addresses[start:stop], slot.WHOLE_SLOT, 1)
            for index in range(start, stop) if self._changing else ():
                self._episodes[index].follow()
            return
        for index in range(start, stop):
            if chosen is None or chosen[index]:
                self._episodes[index].step()
