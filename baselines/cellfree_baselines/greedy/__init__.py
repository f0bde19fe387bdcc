"""`Greedy`, and the set search that it shares with the learned planner."""

from cellfree_baselines.greedy.scheduler import Greedy

__all__ = ["Greedy"]
