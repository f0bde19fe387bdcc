"""The paper's two fairness schedulers."""

import numpy as np

from cellfree_baselines.lyapunov import LyapunovScheduler
from cellfree_baselines.rule import hfs_rule, pfs_rule
from cellfree_gym.arrays import Floats


class PFS(LyapunovScheduler):
    """The proportional fairness scheduler: maximises Σ log(throughput).

    It schedules the UEs with the largest Q[k]·E[k], then sets Q ← max(Q − R, 0) + A.

    Args:
        v: V. A larger one ends nearer the optimum, and takes longer to get there.
        a_max: A_max in bit/s/Hz, the largest arrival. It is also each queue after the first slot.

    A value left out is chosen at `reset`, to suit `episode_slots` and the network's size.
    """

    objective = "proportional_fair"
    _rule = staticmethod(pfs_rule)

    @staticmethod
    def arrivals(queues: Floats, v: float, a_max: float) -> Floats:
        """A[k] = min(V / Q[k], A_max), in a form that holds at Q[k] = 0 too."""
        return v / np.maximum(queues, v / a_max)


class HFS(LyapunovScheduler):
    """The hard fairness scheduler: maximises the smallest throughput.

    It schedules the UEs with the largest Q[k]·E[k], then sets Q ← max(Q − R, 0) + A.

    Args:
        v: V, the level at which the sum of the queues settles.
        a_max: A_max in bit/s/Hz, which arrives at every queue while their sum is below V.

    A value left out is chosen at `reset`, to suit `episode_slots` and the network's size.
    """

    objective = "max_min"
    _rule = staticmethod(hfs_rule)

    @staticmethod
    def arrivals(queues: Floats, v: float, a_max: float) -> Floats:
        """A[k] = A_max if V > ΣQ, else 0."""
        return np.full(len(queues), a_max if v > queues.sum() else 0.0)
