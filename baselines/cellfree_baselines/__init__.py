"""Reference schedulers for cellfree-gym."""

from cellfree_baselines.fair import HFS, PFS
from cellfree_baselines.simple import MaxSumRate, RandomScheduler, RoundRobin

__all__ = ["HFS", "PFS", "MaxSumRate", "RandomScheduler", "RoundRobin"]
