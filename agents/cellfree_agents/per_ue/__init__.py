"""`per-ue`: one small network that all UEs share, trained by reinforcement learning alone."""

from cellfree_agents.per_ue.scheduler import PerUeScheduler

__all__ = ["PerUeScheduler"]
