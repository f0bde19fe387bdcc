"""Reference schedulers for cellfree-gym."""

from cellfree_baselines.admission import Admission
from cellfree_baselines.clusters import StrongestRUs
from cellfree_baselines.greedy import Greedy
from cellfree_baselines.link_adaptation import OuterLoop, PFSOlla
from cellfree_baselines.lyapunov import HFS, PFS
from cellfree_baselines.power_control import FractionalPower, MaxMinPower
from cellfree_baselines.ranking import (
    MLWDF,
    EarliestDeadline,
    LeastWork,
    MaxSumRate,
    MaxWeight,
    RandomScheduler,
    RoundRobin,
)
from cellfree_baselines.sleep import SleepThreshold
from cellfree_baselines.wmmse import WMMSE

__all__ = [
    "HFS",
    "MLWDF",
    "PFS",
    "WMMSE",
    "Admission",
    "EarliestDeadline",
    "FractionalPower",
    "Greedy",
    "LeastWork",
    "MaxMinPower",
    "MaxSumRate",
    "MaxWeight",
    "OuterLoop",
    "PFSOlla",
    "RandomScheduler",
    "RoundRobin",
    "SleepThreshold",
    "StrongestRUs",
]
