"""Reference schedulers for cellfree-gym."""

from cellfree_baselines.admission import Admission
from cellfree_baselines.greedy import Greedy
from cellfree_baselines.lyapunov.hfs import HFS
from cellfree_baselines.lyapunov.pfs import PFS
from cellfree_baselines.parts.fractional_power import FractionalPower
from cellfree_baselines.parts.outer_loop import OuterLoop
from cellfree_baselines.parts.pfs_olla import PFSOlla
from cellfree_baselines.queue_rules import MLWDF, EarliestDeadline, LeastWork, MaxWeight
from cellfree_baselines.simple import MaxSumRate, RandomScheduler, RoundRobin

__all__ = [
    "HFS",
    "MLWDF",
    "PFS",
    "Admission",
    "EarliestDeadline",
    "FractionalPower",
    "Greedy",
    "LeastWork",
    "MaxSumRate",
    "MaxWeight",
    "OuterLoop",
    "PFSOlla",
    "RandomScheduler",
    "RoundRobin",
]
