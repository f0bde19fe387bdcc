"""The three schedulers that keep no queues."""

import numpy as np

from cellfree_baselines.scheduler import Scheduler, covered_ues
from cellfree_gym import Config, ObservationView
from cellfree_gym.internal import Bools, Floats32


class RandomScheduler(Scheduler):
    """Draws the UEs of each slot uniformly, whatever happened before."""

    def _choose(self, observation: Floats32, config: Config, chosen: Bools) -> None:
        shuffled = self._rng.permutation(covered_ues(observation, config))
        chosen[shuffled[: config.max_active]] = True


class RoundRobin(Scheduler):
    """Takes the UEs in turn by index: with 40 of 100, UEs 0–39, then 40–79, then 80–19."""

    def reset(self, config: Config, seed: int | None = None) -> None:
        """Start an episode, at UE 0."""
        super().reset(config, seed)
        self._next_ue = 0

    def _choose(self, observation: Floats32, config: Config, chosen: Bools) -> None:
        ues = covered_ues(observation, config)
        if len(ues) > 0:
            turns = ues.searchsorted(self._next_ue) + np.arange(min(config.max_active, len(ues)))
            taken = ues[turns % len(ues)]
            chosen[taken] = True
            self._next_ue = taken[-1] + 1


class MaxSumRate(Scheduler):
    """Takes the UEs with the largest expected rate E[k]. Ties fall at random."""

    def _choose(self, observation: Floats32, config: Config, chosen: Bools) -> None:
        expected = ObservationView(observation, config).expected_rate
        shuffled = self._rng.permutation(covered_ues(observation, config))
        by_rate = shuffled[np.argsort(-expected[shuffled], kind="stable")]
        chosen[by_rate[: config.max_active]] = True
