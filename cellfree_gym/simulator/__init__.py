"""One network, slot by slot, without Gymnasium."""

import numpy as np
from numpy.typing import ArrayLike

from cellfree_gym.base.arrays import Bools, Floats32, Ints
from cellfree_gym.config import Config, merged_config
from cellfree_gym.interface.checks import check_memory
from cellfree_gym.interface.info import Slot, as_slot
from cellfree_gym.layout import Layout
from cellfree_gym.network.plausibility import warn_of_doubts
from cellfree_gym.physics.checked import Checked, check_model, check_physics
from cellfree_gym.physics.uplink import Uplink
from cellfree_gym.simulator.episode import Episode


class Simulator:
    """The uplink of one network. Call `reset`, then `step` for as many slots as you like.

    With `physics`, the slots run on the NumPy path whatever the config's `backend` is. A new
    `config` takes effect at the next reset.
    """

    def __init__(self, config: Config | None = None, *, physics: Uplink | None = None) -> None:
        self.config = merged_config(config, {})
        if physics is not None:
            check_physics(physics)
            check_model(physics, self.config)
            check_memory(self.config.replace(backend="numpy"))
        warn_of_doubts(self.config)
        self.physics = physics
        self._rng = np.random.default_rng()
        self._episode: Episode | None = None

    def reset(self, seed: int | np.random.Generator | None = None) -> None:
        """Draw a network and run its start-up phase. Without a seed, draw the next one."""
        if seed is not None:
            self._rng = np.random.default_rng(seed)
        self._episode = Episode(self.config, self.physics, self._rng)

    def step(self, action: ArrayLike) -> Slot:
        """Run one slot. The `max_active` UEs with the highest positive numbers transmit."""
        return as_slot(self._current().advance(action))

    def observation(self) -> Floats32:
        """The env's flat observation, as a new array."""
        return self._current().service.observation.copy()

    @property
    def slots(self) -> int:
        """The slots run since the reset."""
        return self._current().service.slots.item()

    @property
    def reward(self) -> float:
        """The env's reward for the last slot."""
        return self._current().service.reward.item()

    @property
    def layout(self) -> Layout:
        """This episode's network, as of now."""
        return self._current().layout

    @property
    def episode_physics(self) -> Uplink | None:
        """The running episode's own copy of `physics`, or None without one.

        A change to it counts from the next slot until the next reset, which copies `physics` anew.
        """
        uplink = self._current().uplink
        return uplink.own if isinstance(uplink, Checked) else None

    @property
    def covered(self) -> Bools:
        """(UE,) whether any RU could serve the UE at the reset. Metrics count these UEs."""
        return self._current().service.counted.copy()

    def delay_counts(self) -> Ints:
        """With `offered_bps`: the packets delivered since the reset, by their delay in slots."""
        return self._current().totals().get("delay_counts", np.zeros(0, np.int64))

    def pilots(self) -> Ints:
        """(UE,) the pilots of the last slot, and −1 for a UE that did not transmit."""
        return self._current().association()[0]

    def clusters(self) -> Bools:
        """(RU, UE) whether the RU served the UE in the last slot."""
        return self._current().association()[1]

    def _current(self) -> Episode:
        if self._episode is None:
            raise RuntimeError("call reset() first")
        return self._episode
