"""Hard fairness among the UEs that can reach the target."""

import numpy as np

from cellfree_baselines.ledger import Ledger
from cellfree_baselines.simple import RankingScheduler
from cellfree_gym import Config, ObservationView
from cellfree_gym.base.arrays import Ints


class Admission(RankingScheduler):
    """Brings as many UEs as it can to `target_throughput` by the episode's end.

    In each slot it rejects the UEs that cost most, until the others' debts fit into the slots that
    are left. Of these it serves the ones that are owed most, which is hard fairness among them.
    """

    @staticmethod
    def suits(config: Config) -> bool:
        """Whether `compare` lists it without being asked."""
        return config.objective == "admission"

    def _rank(self, view: ObservationView, config: Config) -> Ints:
        if self._slot == 0:
            self._ledger = Ledger(config, view)
        else:
            self._ledger.record(view)
        admitted = self._rng.permutation(np.flatnonzero(self._ledger.admitted(view)))
        return admitted[np.argsort(-self._ledger.owed[admitted], kind="stable")]
