"""Runs per-UE agents as an ordinary policy."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from cellfree_gym.base.arrays import Floats32
from cellfree_gym.config import Config
from cellfree_gym.envs.per_ue.agents import Agents, check_config


class PerUePolicy:
    """A `Policy` that plays exactly as the agents do in the three faces.

    Args:
        decide: Maps the (UE, column) observations of one slot's agents to their actions. If it
            has a method `reset(config, seed)`, that is called before each episode.
    """

    def __init__(self, decide: Callable[[Floats32], ArrayLike]) -> None:
        if not callable(decide):
            raise ValueError(
                f"decide={decide!r:.60}: must be a function from the agents' observations to "
                "their actions"
            )
        self.decide = decide
        self._config: Config | None = None
        self._agents: Agents | None = None

    def reset(self, config: Config, seed: int | None = None) -> None:
        """Start an episode."""
        check_config(config)
        self._config, self._agents = config, None
        if hasattr(self.decide, "reset"):
            self.decide.reset(config, seed)

    def act(self, observation: Floats32) -> Floats32:
        """The env's action. Call it once per slot."""
        if self._config is None:
            raise RuntimeError("call reset(config, seed) before act")
        observations = np.array(observation, np.float32, ndmin=2)
        if len(observations) != 1:
            raise ValueError(f"act takes one observation at a time, not {len(observations)}")
        if self._agents is None:
            self._agents = Agents(self._config, observations)
        else:
            self._agents.observe(observations)
        action: Floats32 = self._agents.act(self.decide(self._agents.rows()))[0]
        return action
