"""The three schedulers that keep no queues."""

import numpy as np

from cellfree_baselines.scheduler import Scheduler
from cellfree_gym import ObservationView
from cellfree_gym.internal import Bools, Floats32


class RandomScheduler(Scheduler):
    """Draws the UEs of each slot uniformly, whatever happened before."""

    def _choose(self, observation: Floats32, chosen: Bools) -> None:
        chosen[self._rng.permutation(self._covered_ues)[: self._places]] = True


class RoundRobin(Scheduler):
    """Takes the UEs in turn by index: with 40 of 100, UEs 0–39, then 40–79, then 80–19."""

    def _choose(self, observation: Floats32, chosen: Bools) -> None:
        turns = self._slot * self._places + np.arange(self._places)
        chosen[self._covered_ues[turns % len(self._covered_ues)]] = True


class MaxSumRate(Scheduler):
    """Takes the UEs with the largest expected rate E[k]. Ties fall at random."""

    def _choose(self, observation: Floats32, chosen: Bools) -> None:
        assert self._config is not None
        expected = ObservationView(observation, self._config).expected_rate
        shuffled = self._rng.permutation(self._covered_ues)
        by_rate = shuffled[np.argsort(-expected[shuffled], kind="stable")]
        chosen[by_rate[: self._places]] = True
