"""Four textbook rules for queues. Each ranks the UEs one by one, and ignores interference."""

from abc import abstractmethod
from typing import NamedTuple

import numpy as np

from cellfree_baselines.simple import RankingScheduler
from cellfree_gym import Config, ObservationView
from cellfree_gym.base.arrays import Floats, Ints

_LEAST_THROUGHPUT = 1e-9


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

    @staticmethod
    def suits(config: Config) -> bool:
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
    """Long queues on good links first."""

    def _priority(self, ues: Backlog) -> Floats:
        return ues.queue_bits * ues.expected_rate


class MLWDF(QueueRule):
    """Modified largest weighted delay first: proportional fairness, weighted by the delay."""

    def _priority(self, ues: Backlog) -> Floats:
        return ues.age_slots * ues.expected_rate / np.maximum(ues.throughput, _LEAST_THROUGHPUT)


class EarliestDeadline(QueueRule):
    """The oldest packets first, whatever their links."""

    def _priority(self, ues: Backlog) -> Floats:
        return ues.age_slots


class LeastWork(QueueRule):
    """The packets that need the fewest further slots first."""

    def _priority(self, ues: Backlog) -> Floats:
        return ues.expected_rate / ues.head_bits
