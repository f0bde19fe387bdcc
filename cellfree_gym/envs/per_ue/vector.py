"""The agents as a Gymnasium vector env."""

from typing import Any, TypeAlias

import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space
from numpy.typing import ArrayLike

from cellfree_gym.base.arrays import Bools, Floats32
from cellfree_gym.envs.batch import RENDER_MODES
from cellfree_gym.envs.env import warn_of_options
from cellfree_gym.envs.outside import heed_wrappers
from cellfree_gym.envs.per_ue.engine import OPTIONS_ADVICE, Engine, Face, Info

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
        return self._reset(seed), {}

    def step(self, actions: ArrayLike) -> Step:
        engine = self._engine
        if engine.ended:
            if self.autoreset_mode == AutoresetMode.DISABLED:
                raise RuntimeError("the episodes have ended, and autoreset is disabled: call reset")
            rewards = np.zeros(self.num_envs, np.float32)
            return self._reset(), rewards, self._all(False), self._all(False), {}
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
