"""The proportional fairness scheduler."""

from cellfree_baselines.lyapunov.base import LyapunovScheduler
from cellfree_baselines.lyapunov.rule import pfs_forms


class PFS(LyapunovScheduler):
    """The proportional fairness scheduler: maximises Σ log(throughput).

    It schedules the UEs with the largest Q[k]·E[k], then sets Q ← max(Q − R, 0) + A.

    Args:
        v: V. A larger one ends nearer the optimum, and takes longer to get there.
        a_max: A_max in bit/s/Hz, the largest arrival. It is also each queue after the first slot.
        exact: with pilots that last, take the set without conflicts that has the largest Σ Q·E,
            instead of going down the weights.

    By default, `reset` chooses V and A_max to suit `episode_slots` and the network. A V that is
    given alone gets A_max = 100, since a small A_max would cap every arrival and leave V idle.
    """

    objective = "proportional_fair"
    forms = staticmethod(pfs_forms)
    _hard = False
    _a_max_for_given_v = 100.0
