"""The hard fairness scheduler."""

from cellfree_baselines.lyapunov.base import LyapunovScheduler
from cellfree_baselines.lyapunov.decision import ARRIVALS, QUEUES, SIGNATURE, update_and_choose
from cellfree_baselines.lyapunov.rule import hfs_forms
from cellfree_gym.internal import Bools, Floats, Floats32
from cellfree_gym.internal.compiled import entry


@entry(SIGNATURE, "HFS")
def _decide_hfs(
    books: Floats, obs: Floats32, v: float, a_max: float, places: int, draws: int, chosen: Bools
) -> None:
    """A[k] = A_max if V > ΣQ, else 0, which maximises V·min A[k] − Σ Q[k]·A[k]."""
    update_and_choose(books, obs, places, draws, chosen)
    books[ARRIVALS] = a_max if v > books[QUEUES].sum() else 0.0


class HFS(LyapunovScheduler):
    """The hard fairness scheduler: maximises the smallest throughput.

    It schedules the UEs with the largest Q[k]·E[k], then sets Q ← max(Q − R, 0) + A.

    Args:
        v: V, the level at which the sum of the queues settles.
        a_max: A_max in bit/s/Hz, which arrives at every queue while their sum is below V.

    A value left out is chosen at `reset`, to suit `episode_slots` and the network.
    """

    objective = "max_min"
    forms = staticmethod(hfs_forms)
    _decide = _decide_hfs
