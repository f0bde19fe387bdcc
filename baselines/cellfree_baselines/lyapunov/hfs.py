"""The hard fairness scheduler."""

from cellfree_baselines.lyapunov.base import LyapunovScheduler
from cellfree_baselines.lyapunov.rule import hfs_forms


class HFS(LyapunovScheduler):
    """The hard fairness scheduler: maximises the smallest throughput.

    It schedules the UEs with the largest Q[k]·E[k], then sets Q ← max(Q − R, 0) + A.

    Args:
        v: V, the level at which the sum of the queues settles.
        a_max: A_max in bit/s/Hz, which arrives at every queue while their sum is below V.
        exact: with pilots that last, take the set without conflicts that has the largest Σ Q·E,
            instead of going down the weights.

    A value left out is chosen at `reset`, to suit `episode_slots` and the network.
    """

    objective = "max_min"
    forms = staticmethod(hfs_forms)
    _hard = True
