"""Networks whose UEs are agents: the engine of the three faces."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from cellfree_gym.base.arrays import Floats32
from cellfree_gym.config import Config
from cellfree_gym.envs.batch import Batch
from cellfree_gym.envs.env import checked_seed
from cellfree_gym.envs.per_ue import spaces
from cellfree_gym.envs.per_ue.agents import Agents, check_config
from cellfree_gym.envs.tasks import DEFAULT_TASK, task_config
from cellfree_gym.physics import Uplink

OPTIONS_ADVICE = "For another config, make new agents"


class Engine:
    """UE k of network n is agent n·K + k. All networks start and end their episodes together.

    The keywords are those of every face.
    """

    def __init__(
        self,
        num_networks: int,
        *,
        env: str = DEFAULT_TASK,
        config: Config | None = None,
        physics: Uplink | None = None,
        team_reward: bool = False,
        num_threads: int | None = None,
        render_mode: str | None = None,
        **fields: Any,
    ) -> None:
        if not isinstance(num_networks, int | np.integer) or num_networks < 1:
            raise ValueError(f"num_networks={num_networks!r}: must be a whole number from 1 up")
        if not isinstance(team_reward, bool):
            raise ValueError(f"team_reward={team_reward!r}: must be True or False")
        self.config = task_config(env, config, **fields)
        check_config(self.config)
        self.physics, self.render_mode, self.team_reward = physics, render_mode, team_reward
        self.num_networks = int(num_networks)
        self.num_agents = self.num_networks * self.config.num_ues
        self.observation_space = spaces.observation_space()
        self.action_space = spaces.action_space(self.config)
        self.batch = Batch(self.config, num_networks, num_threads, render_mode, physics)
        self._agents: Agents | None = None

    def reset(self, seed: int | None = None) -> Floats32:
        """Seed s gives network n the episode of the env's seed s + n."""
        networks = range(self.num_networks)
        seed = checked_seed(seed)
        seeds = None if seed is None else [seed + n for n in networks]
        self.env_observations = self.batch.reset(networks, seeds)
        self._agents = Agents(self.config, self.env_observations)
        return self.observations()

    def step(self, actions: ArrayLike) -> tuple[Floats32, dict[str, NDArray[Any]]]:
        """Run one slot. Returns the agents' rewards, and the env's info with a value per agent."""
        agents = self._running()
        self.env_observations, team, info = self.batch.step(agents.act(actions), lambda *new: new)
        rewards = agents.observe(self.env_observations)
        if self.team_reward:
            rewards = team.astype(np.float32).repeat(self.config.num_ues)
        return rewards, {key: values.ravel() for key, values in info.items()}

    def observations(self) -> Floats32:
        """(agent, column), as a new array."""
        return self._running().rows()

    @property
    def ended(self) -> bool:
        return self._running().slot >= self.config.episode_slots

    def render(self) -> list[Any]:
        """A picture of each network."""
        return self.batch.call(range(self.num_networks), "render")

    def _running(self) -> Agents:
        if self._agents is None:
            raise RuntimeError("call reset() first")
        return self._agents


class Face:
    """What the three faces have in common."""

    _engine: Engine
    _heeded: Config | None = None
    """For `heed_wrappers`, through which a config that is assigned to a wrapper is refused too."""

    @property
    def config(self) -> Config:
        return self._engine.config

    @config.setter
    def config(self, config: Config) -> None:
        raise ValueError("the per-UE envs keep their config: make new ones for another")

    @property
    def physics(self) -> Uplink | None:
        return self._engine.physics
