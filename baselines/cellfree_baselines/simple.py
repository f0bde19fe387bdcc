"""The three schedulers that keep no queues."""

from abc import abstractmethod

import numpy as np

from cellfree_baselines.conflicts import Conflicts
from cellfree_baselines.scheduler import Scheduler
from cellfree_gym import Config, ObservationView
from cellfree_gym.base.arrays import Bools, Floats32, Ints


class RankingScheduler(Scheduler):
    """Ranks the UEs, and gives the places to the first that can use them."""

    def reset(self, config: Config, seed: int | None = None) -> None:
        """Start an episode."""
        super().reset(config, seed)
        self._conflicts = Conflicts(config)

    def _choose(self, observation: Floats32, config: Config, chosen: Bools) -> None:
        view = ObservationView(observation, config)
        chosen[self._conflicts.take(view, self._rank(view, config))] = True

    @abstractmethod
    def _rank(self, view: ObservationView, config: Config) -> Ints:
        """The UEs that may transmit, the most deserving first."""


class RandomScheduler(RankingScheduler):
    """Draws the UEs of each slot uniformly, whatever happened before."""

    def _rank(self, view: ObservationView, config: Config) -> Ints:
        return self._rng.permutation(view.covered.nonzero()[0])


class RoundRobin(RankingScheduler):
    """Takes the UEs in turn by index: with 40 of 100, UEs 0–39, then 40–79, then 80–19.

    A UE that cannot transmit in its turn stays at the front of the line.
    """

    def reset(self, config: Config, seed: int | None = None) -> None:
        """Start an episode, at UE 0."""
        super().reset(config, seed)
        self._line = np.arange(config.num_ues)

    def _choose(self, observation: Floats32, config: Config, chosen: Bools) -> None:
        super()._choose(observation, config, chosen)
        self._line = self._line[np.argsort(chosen[self._line], kind="stable")]

    def _rank(self, view: ObservationView, config: Config) -> Ints:
        return self._line


class MaxSumRate(RankingScheduler):
    """Takes the UEs with the largest expected rate E[k]. Ties fall at random."""

    def _rank(self, view: ObservationView, config: Config) -> Ints:
        shuffled = self._rng.permutation(view.covered.nonzero()[0])
        return shuffled[np.argsort(-view.expected_rate[shuffled], kind="stable")]
