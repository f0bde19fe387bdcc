"""The Gymnasium environment."""

from typing import TYPE_CHECKING, Any

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike

from cellfree_gym.base.arrays import Floats32
from cellfree_gym.config import Config, merged_config
from cellfree_gym.interface.action import action_space
from cellfree_gym.interface.observation import observation_space
from cellfree_gym.layout import Layout
from cellfree_gym.physics import Uplink
from cellfree_gym.simulator import Simulator

if TYPE_CHECKING:
    from cellfree_gym.rendering import Viewer


class CellFreeUplinkEnv(gym.Env[Floats32, ArrayLike]):
    """Uplink scheduling in cell-free massive MIMO, after Göttsch et al. (arXiv:2211.15294).

    In each slot the agent picks which of K UEs transmit. The network then assigns pilots and
    clusters, estimates the channels, combines, and serves each UE at its allocated rate unless
    that slot's mutual information falls short of it.

    ## Action
    One number per UE. UEs with a positive number ask to transmit, and the `max_active` highest of
    them do. Ties fall at random, and an uncovered UE takes no place. The space is
    `Box(-1, 1, (K,), float32)`, or `MultiBinary(K)` with `action_mode="mask"`. Values outside
    it are ranked as given.

    ## Observation
    A flat float32 Box. `obs.reshape(K, -1)` has a row per UE, and `ObservationView` names its
    columns:

    | Column | Meaning |
    |---|---|
    | 0 to 3 | expected, allocated, moving-average and last service rate, in bit/s/Hz |
    | 4, 5 | active in the last slot, covered: 0 or 1 |
    | 6 | n / (n + 10), after n slots without service |
    | 7 on | per link, strongest first: RU / `num_rus`, `snr_db` / 40 within ±2, angle / π |

    There are `observed_links` links. A missing one reads (−1, −2, 0).

    ## Reward
    W·U(x after) − (W − 1)·U(x before), in bit/s/Hz. x is the UEs' moving-average throughput over
    W = `reward_window_slots`, and U its mean over covered UEs by the `objective`: geometric,
    minimum, arithmetic, or the power mean of order 1 − α.

    ## Info
    `active`, `allocated_rates`, `mutual_information` and `service_rates`, each of length K.

    ## Start
    A new network, unless `layout` fixes it, and `warmup_slots` random slots that fill the rate
    memory. A seed fixes both, whatever the policy does later.

    ## End
    Truncated after `episode_slots`. It never terminates.

    ## Arguments
    `render_mode`, your own `physics`, a `config`, and any field of `Config`, which overrides it.
    """

    metadata = {"render_modes": ["human", "rgb_array"], "render_fps": 10}  # noqa: RUF012

    def __init__(
        self,
        config: Config | None = None,
        render_mode: str | None = None,
        *,
        physics: Uplink | None = None,
        **fields: Any,
    ) -> None:
        self.config = merged_config(config, fields)
        self.render_mode = checked_render_mode(render_mode, self.metadata["render_modes"])
        self.observation_space = observation_space(self.config)
        self.action_space = action_space(self.config)
        self.simulator = Simulator(self.config, physics=physics)
        self._viewer: Viewer | None = None

    @property
    def physics(self) -> Uplink | None:
        """Your own steps of the slot, or None for the paper's."""
        return self.simulator.physics

    @property
    def layout(self) -> Layout:
        """This episode's network."""
        return self.simulator.layout

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Floats32, dict[str, Any]]:
        super().reset(seed=checked_seed(seed))
        self.simulator.reset(self.np_random)
        if self.render_mode == "human":
            self.render()
        return self.simulator.observation(), {}

    def step(self, action: ArrayLike) -> tuple[Floats32, float, bool, bool, dict[str, Any]]:
        service, info = self.simulator._advance(action)
        if self.render_mode == "human":
            self.render()
        truncated = service.slots.item() >= self.config.episode_slots
        return service.observation.flatten(), service.reward.item(), False, truncated, info

    def render(self) -> Any:
        if self.render_mode is None:
            return None
        if self._viewer is None:
            from cellfree_gym.rendering import Viewer

            self._viewer = Viewer(self.config, self.render_mode)
        return self._viewer.render(self.simulator)

    def close(self) -> None:
        if self._viewer is not None:
            self._viewer.close()
            self._viewer = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_viewer": None}


def checked_render_mode(mode: str | None, allowed: list[str]) -> str | None:
    if mode is not None and mode not in allowed:
        raise ValueError(f"render_mode={mode!r}: must be None or one of {allowed}")
    return mode


def checked_seed(seed: Any) -> int | None:
    if seed is None:
        return None
    if not isinstance(seed, int | np.integer) or seed < 0:
        raise ValueError(f"seed={seed!r}: must be None or a whole number from 0 up")
    return int(seed)
