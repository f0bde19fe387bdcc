"""What the reference schedulers have in common."""

import copy
from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cellfree_gym import Config, ObservationView
from cellfree_gym.base.arrays import Bools, Floats32, Ints

_STREAM = int.from_bytes(b"scheduler")
"""Keeps a scheduler's draws apart from those of an env that has the same seed."""


class Scheduler(ABC):
    """Picks up to `max_active` of a slot's covered UEs, and returns them as a mask."""

    _config: Config | None = None

    def reset(self, config: Config, seed: int | None = None) -> None:
        """Start an episode."""
        self._rng = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=[_STREAM]))
        self._config = config
        self._checked_shape: tuple[int, ...] | None = None
        self._slot = 0

    def act(self, observation: Floats32) -> NDArray[Any]:
        """Which UEs transmit in the coming slot. Call it once per slot."""
        config = self._config
        if config is None:
            raise RuntimeError(f"call {type(self).__name__}.reset(config, seed) before act")
        observation = np.asarray(observation, np.float32)
        if observation.shape != self._checked_shape:
            if ObservationView(observation, config).covered.ndim > 1:
                raise ValueError(
                    f"the observation has shape {observation.shape}, but {type(self).__name__} "
                    "takes one observation at a time, not a batch"
                )
            self._checked_shape = observation.shape
        chosen = np.zeros(config.num_ues, np.bool_)
        self._choose(observation, config, chosen)
        self._slot += 1
        return chosen

    @abstractmethod
    def _choose(self, observation: Floats32, config: Config, chosen: Bools) -> None:
        """Mark the slot's UEs in `chosen`."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Dask and joblib may deliver arrays read-only, at any depth. Their copies are writable."""
        vars(self).update(copy.deepcopy(state))

    def __repr__(self) -> str:
        return f"{type(self).__name__}()"


def covered_ues(observation: Floats32, config: Config) -> Ints:
    """The indices of the UEs that some RU can serve now."""
    return ObservationView(observation, config).covered.nonzero()[0]
