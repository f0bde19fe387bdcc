"""The network as one agent per UE. docs/per-ue.md says what an agent sees, does and earns."""

from typing import Any

from cellfree_gym.envs.per_ue.agents import PerUePolicy
from cellfree_gym.envs.per_ue.engine import PerUeVectorEnv
from cellfree_gym.envs.per_ue.spaces import is_per_ue

__all__ = ["PerUePolicy", "PerUeVectorEnv", "is_per_ue", "parallel_env"]


def parallel_env(**keywords: Any) -> Any:
    """One network as a PettingZoo `ParallelEnv`, with an agent for each UE.

    Args:
        env: A task id. By default, the paper's network.
        config: A `Config`. Any of its fields is a keyword too, and overrides it.
        physics: As for the env.
        team_reward: Whether all agents get the env's reward, in place of their own credit.
        render_mode: None, "rgb_array", or "human" for a window that follows every slot.
    """
    from cellfree_gym.envs.per_ue.parallel import PerUeParallelEnv

    return PerUeParallelEnv(**keywords)
