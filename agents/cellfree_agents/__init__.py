"""Learned schedulers for cellfree-gym's tasks. Only `SchedulingPolicy` needs torch."""

from typing import TYPE_CHECKING

from cellfree_agents.extras import require_train_extra
from cellfree_agents.graph.scheduler import GraphScheduler
from cellfree_agents.per_ue import PerUeScheduler
from cellfree_agents.ppo.scheduler import PPOScheduler
from cellfree_agents.search import Dispatcher, Planner, Tracker

if TYPE_CHECKING:
    from cellfree_agents.ppo.policy import SchedulingPolicy as SchedulingPolicy

# SchedulingPolicy is public too, but a star import must work without torch.
__all__ = ["Dispatcher", "GraphScheduler", "PPOScheduler", "PerUeScheduler", "Planner", "Tracker"]


def __getattr__(name: str) -> object:
    if name != "SchedulingPolicy":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    require_train_extra("SchedulingPolicy")
    from cellfree_agents.ppo.policy import SchedulingPolicy

    return SchedulingPolicy
