"""Networks whose UEs are agents: the engine of the three faces, and Gymnasium's face."""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space
from numpy.typing import ArrayLike, NDArray

from cellfree_gym.base.arrays import Bools, Floats32
from cellfree_gym.config import Config
from cellfree_gym.envs.batch import RENDER_MODES, Batch
from cellfree_gym.envs.env import checked_seed, warn_of_options, with_controls
from cellfree_gym.envs.outside import heed_wrappers
from cellfree_gym.envs.per_ue import spaces
from cellfree_gym.envs.per_ue.agents import Agents, check_config
from cellfree_gym.envs.per_ue.extensions import check_credit, link_price
from cellfree_gym.envs.per_ue.kernel import assess_slot
from cellfree_gym.envs.tasks import DEFAULT_TASK, task_config
from cellfree_gym.extensions import ObservationView
from cellfree_gym.interface.info import info_keys
from cellfree_gym.kernel.compiler import address_of
from cellfree_gym.physics import Uplink
from cellfree_gym.simulator.group import Copier, Packed, Sequel

Info: TypeAlias = dict[str, NDArray[Any]]

OPTIONS_ADVICE = "For another config, make new agents"
_NO_COPIES = Copier()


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
        if not team_reward:
            check_credit(self.config)
        self.physics, self.render_mode, self.team_reward = physics, render_mode, team_reward
        self.num_networks = int(num_networks)
        self.num_agents = self.num_networks * self.config.num_ues
        self.observation_space = spaces.observation_space()
        self.action_space = with_controls(spaces.action_space(self.config), self.config)
        self.batch = Batch(self.config, num_networks, num_threads, render_mode, physics)
        self.info_keys = tuple(key for key in info_keys(self.config) if not key.startswith("ru_"))
        self._agents: Agents | None = None
        self._plan: tuple[Copier, Sequel] | None = None

    def reset(self, seed: int | None = None) -> Floats32:
        """Seed s gives network n the episode of the env's seed s + n."""
        networks = range(self.num_networks)
        seed = checked_seed(seed)
        seeds = None if seed is None else [seed + n for n in networks]
        self._agents, self._plan = Agents(self.config, self.batch.reset(networks, seeds)), None
        return self.observations()

    def step(
        self, actions: ArrayLike, pack: Callable[[Floats32, Floats32, Info], Packed]
    ) -> Packed:
        """Run one slot, and return `pack(observations, rewards, info)`, with a row per agent.

        These are new arrays, which are filled only after `pack`. The info has the `info_keys`.
        """
        agents, group = self._running(), self.batch.group
        copier, sequel = self._plan = self._plan or self._new_plan(agents)
        credits = copier.copies[1]
        group["action"][...] = agents.act(actions)

        def by_agent(rows: Floats32, rewards: Floats32, *report: Any) -> Packed:
            info = {key: own.ravel() for key, own in zip(self.info_keys, report, strict=True)}
            return pack(rows.reshape(self.num_agents, -1), rewards.ravel(), info)

        if agents.needs_briefing:
            group.step(_NO_COPIES, tuple)
            agents.brief(group["observation"])
            packed = group.run(copier, by_agent, sequel)
        else:
            packed = group.step(copier, by_agent, sequel)
        if self.team_reward:
            credits[...] = group["reward"]
        elif self.config.link_cost:
            view = ObservationView(self.env_observations, self.config)
            credits -= link_price(self.config, agents.state, view) * group["serving_links"]
        return packed

    def reset_info(self) -> Info:
        """The keys of a slot's info, with zeros."""
        infos = self.batch.reset_infos
        return {key: np.concatenate([info[key] for info in infos]) for key in self.info_keys}

    @property
    def env_observations(self) -> Floats32:
        """(network, entry), as a new array."""
        return self.batch.group["observation"].copy()

    def observations(self) -> Floats32:
        """(agent, column), as a new array."""
        return self._running().rows()

    @property
    def ended(self) -> bool:
        return self._running().slot >= self.config.episode_slots

    def render(self) -> list[Any]:
        """A picture of each network."""
        return self.batch.call(range(self.num_networks), "render")

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_plan": None}

    def _new_plan(self, agents: Agents) -> tuple[Copier, Sequel]:
        state, report = agents.state, (self.batch.group[key] for key in self.info_keys)
        return Copier(state.rows, state.credit, *report), Sequel(
            address_of(assess_slot), state.address
        )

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


Step: TypeAlias = tuple[Floats32, Floats32, Bools, Bools, dict[str, Any]]


class PerUeVectorEnv(Face, VectorEnv[Floats32, ArrayLike, Any]):
    """Each UE of `num_networks` networks is one env, so `num_envs` is `num_networks` × K.

    The keywords are those of `parallel_env`. All envs end their episodes together.
    """

    def __init__(
        self,
        num_networks: int = 1,
        *,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        **keywords: Any,
    ) -> None:
        self.autoreset_mode = AutoresetMode(autoreset_mode)
        self.metadata = {"autoreset_mode": self.autoreset_mode, "render_modes": RENDER_MODES}
        self._engine = engine = Engine(num_networks, **keywords)
        self.num_envs, self.render_mode = engine.num_agents, engine.render_mode
        self.single_observation_space = engine.observation_space
        self.single_action_space = engine.action_space
        self.observation_space = batch_space(engine.observation_space, self.num_envs)
        self.action_space = batch_space(engine.action_space, self.num_envs)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Floats32, dict[str, Any]]:
        """Seed s gives network n the seed s + n."""
        if not np.all((options or {}).get("reset_mask", True)):
            raise ValueError("options['reset_mask'] must be all True: the agents reset together")
        warn_of_options(options, OPTIONS_ADVICE)
        super().reset(seed=checked_seed(seed))
        return self._reset(seed), self._masked(self._engine.reset_info())

    def step(self, actions: ArrayLike) -> Step:
        engine = self._engine
        if engine.ended:
            if self.autoreset_mode == AutoresetMode.DISABLED:
                raise RuntimeError("the episodes have ended, and autoreset is disabled: call reset")
            observations, infos = self._reset(), self._masked(engine.reset_info())
            rewards = np.zeros(self.num_envs, np.float32)
            return observations, rewards, self._all(False), self._all(False), infos
        observations, rewards, terminated, truncated, infos = engine.step(actions, self._packed)
        if engine.ended and self.autoreset_mode == AutoresetMode.SAME_STEP:
            final = np.fromiter(observations, object, self.num_envs)
            infos = self._masked({"final_obs": final, "final_info": infos})
            observations = self._reset()
        return observations, rewards, terminated, truncated, infos

    def render(self) -> tuple[Any, ...]:
        """A picture of each network."""
        return tuple(self._engine.render())

    def close_extras(self, **kwargs: Any) -> None:
        if hasattr(self, "_engine"):  # Gymnasium 1.1 also closes envs whose constructor raised.
            self._engine.batch.close()

    def _reset(self, seed: int | None = None) -> Floats32:
        heed_wrappers(self)
        return self._engine.reset(seed)

    def _packed(self, observations: Floats32, rewards: Floats32, info: Info) -> Step:
        ended = self._engine.ended
        return observations, rewards, self._all(False), self._all(ended), self._masked(info)

    def _all(self, flag: bool) -> Bools:
        return np.full(self.num_envs, flag)

    def _masked(self, info: dict[str, Any]) -> dict[str, Any]:
        return info | {f"_{key}": self._all(True) for key in info}
