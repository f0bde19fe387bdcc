"""The planner: the set search of `Greedy` on a learned model. Only its training needs torch."""

from cellfree_agents.planner.policy import Planner

__all__ = ["Planner"]
