"""Schedulers that rank the UEs one by one, and ignore interference."""

from abc import abstractmethod
from typing import NamedTuple

import numpy as np

from cellfree_baselines.scheduler import Conflicts, Scheduler, is_worth_listing
from cellfree_gym import Config, ObservationView
from cellfree_gym.base.arrays import Bools, Floats, Floats32, Ints

_LEAST_THROUGHPUT = 1e-9


class RankingScheduler(Scheduler):
    """Ranks the UEs, and gives the places to the first that can use them."""

    @classmethod
    def suits(cls, config: Config) -> bool:
        """Whether `compare` lists it without being asked."""
        return is_worth_listing(cls, config)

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


class Backlog(NamedTuple):
    """The UEs that have something to send."""

    expected_rate: Floats
    throughput: Floats
    queue_bits: Floats
    head_bits: Floats
    age_slots: Floats
    """Of the oldest packet, counting the coming slot."""


class QueueRule(RankingScheduler):
    """Takes the `max_active` waiting UEs of the highest priority. Ties fall at random.

    Full buffers count as queues of one length, whose oldest packet came with the last service.
    """

    @classmethod
    def suits(cls, config: Config) -> bool:
        """Comparisons list it unasked only where there are queues."""
        return config.offered_bps is not None

    @abstractmethod
    def _priority(self, ues: Backlog) -> Floats: ...

    def _rank(self, view: ObservationView, config: Config) -> Ints:
        if config.offered_bps is None:
            queue = head = np.ones(config.num_ues, np.float32)
            age = view.wait_slots
        else:
            queue, head, age = view.queue_bits, view.head_bits, view.head_age_slots
        ues = self._rng.permutation(np.flatnonzero(view.covered & (head > 0)))
        columns = np.array([view.expected_rate, view.throughput, queue, head, age + 1], np.float64)
        order = np.argsort(-self._priority(Backlog(*columns[:, ues])), kind="stable")
        return ues[order]


class MaxWeight(QueueRule):
    """Max-weight scheduling: long queues on good links first.

    Tassiulas and Ephremides, IEEE Trans. Automatic Control 37(12), 1992.
    """

    def _priority(self, ues: Backlog) -> Floats:
        return ues.queue_bits * ues.expected_rate


class MLWDF(QueueRule):
    """Modified largest weighted delay first: proportional fairness, weighted by the delay.

    Andrews et al., IEEE Communications Magazine 39(2), 2001.
    """

    def _priority(self, ues: Backlog) -> Floats:
        return ues.age_slots * ues.expected_rate / np.maximum(ues.throughput, _LEAST_THROUGHPUT)


class EarliestDeadline(QueueRule):
    """Earliest deadline first: the oldest packets, whatever their links.

    Liu and Layland, Journal of the ACM 20(1), 1973.
    """

    def _priority(self, ues: Backlog) -> Floats:
        return ues.age_slots


class LeastWork(QueueRule):
    """Shortest remaining processing time: the packets that need the fewest further slots first.

    Schrage, Operations Research 16(3), 1968.
    """

    def _priority(self, ues: Backlog) -> Floats:
        return ues.expected_rate / ues.head_bits
