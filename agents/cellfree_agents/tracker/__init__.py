"""The tracker: `Greedy` with learned rates and prospects. Only its training needs torch."""

from cellfree_agents.tracker.policy import Tracker

__all__ = ["Tracker"]
