"""The dispatcher: the planner with learned values of the queues. Only its training needs torch."""

from cellfree_agents.dispatcher.policy import Dispatcher

__all__ = ["Dispatcher"]
