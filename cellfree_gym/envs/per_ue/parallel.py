"""The agents as a PettingZoo parallel env. It needs the `multiagent` extra."""

import copy
from collections.abc import Mapping
from typing import Any

import gymnasium as gym
import numpy as np

from cellfree_gym.base.arrays import Floats32
from cellfree_gym.base.seeds import TRAINING_SEEDS
from cellfree_gym.envs.env import CellFreeUplinkEnv, checked_render_mode, warn_of_options
from cellfree_gym.envs.per_ue.engine import OPTIONS_ADVICE, Engine, Face, Info
from cellfree_gym.interface.observation import observation_space

try:
    from pettingzoo import ParallelEnv
except ModuleNotFoundError as error:
    raise ImportError(
        'parallel_env needs PettingZoo: in the checkout, run pip install ".[multiagent]"'
    ) from error


class PerUeParallelEnv(Face, ParallelEnv):  # type: ignore[misc]
    """One network. Its agents `ue_0`, `ue_1`, ... all stay until the episode is truncated."""

    metadata: dict[str, Any] = {"name": "cellfree_uplink_v0"} | CellFreeUplinkEnv.metadata
    _is_fresh_copy = False

    def __init__(self, *, render_mode: str | None = None, **keywords: Any) -> None:
        self.render_mode = checked_render_mode(render_mode, self.metadata["render_modes"])
        self._engine = engine = Engine(1, **keywords)
        engine.batch.envs[0].render_mode = render_mode  # A batch offers no window.
        self.possible_agents = names = [f"ue_{ue}" for ue in range(engine.num_agents)]
        self.agents: list[str] = []
        self.observation_spaces = {a: copy.copy(engine.observation_space) for a in names}
        self.action_spaces = {a: copy.copy(engine.action_space) for a in names}
        own, whole = engine.observation_space, observation_space(engine.config)
        assert isinstance(whole, gym.spaces.Box)
        low = np.append(np.tile(own.low, engine.num_agents), whole.low)
        high = np.append(np.tile(own.high, engine.num_agents), whole.high)
        self.state_space = gym.spaces.Box(low, high, dtype=np.float32)

    @property
    def np_random(self) -> np.random.Generator:
        """The generator from which a `reset` without a seed draws its episode."""
        return self._engine.batch.envs[0].np_random

    @np_random.setter
    def np_random(self, generator: np.random.Generator) -> None:
        self._engine.batch.envs[0].np_random, self._is_fresh_copy = generator, False

    def observation_space(self, agent: str) -> gym.Space[Any]:
        return self.observation_spaces[agent]

    def action_space(self, agent: str) -> gym.Space[Any]:
        return self.action_spaces[agent]

    def reset(
        self, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[dict[str, Floats32], dict[str, dict[str, Any]]]:
        warn_of_options(options, OPTIONS_ADVICE)
        if seed is None and self._is_fresh_copy:
            seed = int(np.random.default_rng().integers(TRAINING_SEEDS.start, TRAINING_SEEDS.stop))
        observations = self._engine.reset(seed)
        self.agents, self._is_fresh_copy = list(self.possible_agents), False
        return self._by_agent(observations), self._infos(self._engine.reset_info())

    def step(self, actions: Mapping[str, Any]) -> tuple[dict[str, Any], ...]:
        engine = self._engine
        if not self.agents:
            raise RuntimeError("no episode is running: call reset() first")
        if not isinstance(actions, Mapping):
            raise ValueError(f"the actions must be a dict by agent, not {type(actions).__name__}")
        if odd := actions.keys() ^ self.action_spaces.keys():
            agent = min(odd, key=str)
            fault = "is no agent" if agent in actions else "has no action"
            raise ValueError(f"{agent!r} {fault}: give one action for each of `agents`")
        ordered = [actions[agent] for agent in self.possible_agents]
        observations, rewards, info = engine.step(ordered, lambda *arrays: arrays)
        self._is_fresh_copy = False
        if self.render_mode == "human":
            self.render()
        if engine.ended:
            self.agents = []
        return (
            self._by_agent(observations),
            self._by_agent(rewards.tolist()),
            dict.fromkeys(self.possible_agents, False),
            dict.fromkeys(self.possible_agents, engine.ended),
            self._infos(info),
        )

    def state(self) -> Floats32:
        """For a centralised critic: all agents' observations, and then the env's own."""
        return np.append(self._engine.observations(), self._engine.env_observations)

    def render(self) -> Any:
        return self._engine.render()[0]

    def close(self) -> None:
        self._engine.batch.close()

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A copy that steps on continues alike, but one that is reset at once gets a new seed.

        SuperSuit pickles one env into all its copies, which would else play the same networks.
        """
        self.__dict__.update(state, _is_fresh_copy=True)

    def _infos(self, info: Info) -> dict[str, dict[str, Any]]:
        rows = zip(*(values.tolist() for values in info.values()), strict=True)
        return self._by_agent(dict(zip(info, row, strict=True)) for row in rows)

    def _by_agent(self, values: Any) -> dict[str, Any]:
        return dict(zip(self.possible_agents, values, strict=True))
