"""The Gymnasium environment."""

import warnings
from typing import TYPE_CHECKING, Any, NamedTuple

import gymnasium as gym
import numpy as np
from gymnasium.envs.registration import EnvSpec
from numpy.typing import ArrayLike

from cellfree_gym.base.arrays import Bools, Floats32
from cellfree_gym.config import Config, merged_config
from cellfree_gym.envs.outside import heed_wrappers
from cellfree_gym.envs.tasks import DEFAULT_TASK, Spec, StatedLength, config_of_keywords
from cellfree_gym.interface.action import action_space
from cellfree_gym.interface.info import info_keys
from cellfree_gym.interface.observation import observation_rows, observation_space
from cellfree_gym.layout import Layout
from cellfree_gym.physics import Uplink
from cellfree_gym.simulator import Simulator

if TYPE_CHECKING:
    from cellfree_gym.rendering import Viewer


class Outline(NamedTuple):
    """What an episode's metrics need beside its infos."""

    config: Config
    slots: int
    covered: Bools
    totals: dict[str, Any]


class CellFreeUplinkEnv(gym.Env[Floats32, ArrayLike]):
    """Scheduling in cell-free massive MIMO, after Göttsch et al. (arXiv:2211.15294).

    In each slot the agent picks which of K UEs transmit. The network then assigns pilots and
    clusters, estimates the channels, combines, and serves each UE at its allocated rate unless
    that slot's mutual information falls short of it.

    ## Action
    One number per UE. UEs with a positive number ask to transmit, and the `max_active` highest of
    them do. Ties fall at random, and an uncovered UE takes no place. The space is
    `Box(-1, 1, (K,), float32)`, or `MultiBinary(K)` with `action_mode="mask"`. Values outside
    it are ranked as given.

    With more `controls`, the Box is flat: a row per UE that starts with its score, and then any
    rows of the RUs. K scores are still accepted, and mean zeros for the rest.

    ## Observation
    A flat float32 Box: a row per UE, and then any rows of the RUs, of which the paper's task has
    none. `ObservationView` names the columns:

    | Column | Meaning |
    |---|---|
    | 0 to 3 | expected, allocated, moving-average and last service rate, in bit/s/Hz |
    | 4, 5 | active in the last slot, covered: 0 or 1 |
    | 6 | n / (n + 10), after n slots without service |
    | 7 on | per link, strongest first: RU / `num_rus`, `snr_db` / 40 within ±2, angle / π |

    There are `observed_links` links. A missing one reads (−1, −2, 0). After the links come the
    columns of the extensions that are on, which each task's page lists: see docs/tasks.md.

    ## Reward
    U(x before) + W·(U(x after) − U(x before)): the objective's level, plus the slot's effect on it.
    x is the UEs' moving-average throughput over W = `reward_window_slots`, and U its mean over
    covered UEs by the `objective`: geometric, minimum, arithmetic, or the power mean of order
    1 − α. With `reward="exact"`, an episode's mean reward equals the metric `objective`.
    docs/tasks/traffic.md and docs/extensions.md have the rewards of the other objectives.

    ## Info
    `active`, `allocated_rates`, `mutual_information` and `service_rates`, each of length K, and
    the extensions' keys. `reset` gives the same keys, with zeros.

    ## Start
    A new network, unless `layout` fixes it, and `warmup_slots` random slots that fill the rate
    memory. A seed fixes both, whatever the policy does later.

    ## End
    Truncated after `episode_slots`. It never terminates.

    ## Arguments
    `render_mode`, your own `physics`, a `config`, and any field of `Config`, which overrides it.
    `env` is the id of the task whose preset fills in the other fields; `gym.make` passes it.
    """

    metadata = {"render_modes": ["human", "rgb_array"], "render_fps": 10}  # noqa: RUF012
    _spec: Spec | None = None

    def __init__(
        self,
        config: Config | None = None,
        render_mode: str | None = None,
        *,
        env: str = DEFAULT_TASK,
        physics: Uplink | None = None,
        **fields: Any,
    ) -> None:
        config = config_of_keywords(env, config, fields)
        self.render_mode = checked_render_mode(render_mode, self.metadata["render_modes"])
        self.observation_space = observation_space(config)
        self.action_space = with_controls(action_space(config), config)
        self.simulator = Simulator(config, physics=physics)
        self._task = env
        self._first_config = self._episode_config = self._heeded = config
        self._previous: Outline | None = None
        self._viewer: Viewer | None = None

    @property
    def config(self) -> Config:
        """A new one takes effect at the next reset. It must fit the spaces."""
        return self.simulator.config

    @config.setter
    def config(self, config: Config) -> None:
        config = Simulator(merged_config(config, {}), physics=self.physics).config  # Its checks.
        if not _fits(config, self._first_config):
            changed = [name for name, value in config if value != getattr(self.config, name)]
            raise ValueError(
                f"a config with another {', '.join(changed)} changes the env's spaces, which a "
                "learner has already read: make a new env with it"
            )
        self.simulator.config = config
        if self._spec is not None:
            self.spec = self._spec.with_config(config)

    @property
    def spec(self) -> EnvSpec | None:
        return self._spec

    @spec.setter
    def spec(self, spec: EnvSpec | None) -> None:
        length = StatedLength(self.config.episode_slots)
        self._spec = Spec.for_task(spec, self._task, max_episode_steps=length)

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
        warn_of_options(options)
        heed_wrappers(self)
        super().reset(seed=checked_seed(seed))
        self._previous = self._outlines()[0]
        self.simulator.reset(self.np_random)
        if self._episode_config is not self.config:
            self._episode_config = self.config
            self.close()  # The viewer is for the old config.
        if self.render_mode == "human":
            self.render()
        records = self.simulator._current().info
        info = {key: np.zeros_like(getattr(records[key], key)) for key in info_keys(self.config)}
        return self.simulator.observation(), info

    def step(self, action: ArrayLike) -> tuple[Floats32, float, bool, bool, dict[str, Any]]:
        episode = self.simulator._episode or self.simulator._current()
        info, service = episode.advance(action), episode.service
        if self.render_mode == "human":
            self.render()
        truncated = service.slots.item() >= episode.config.episode_slots
        return service.observation.copy(), service.reward.item(), False, truncated, info

    def render(self) -> Any:
        if self.render_mode is None:
            return None
        if self._viewer is None:
            from cellfree_gym.rendering import Viewer

            self._viewer = Viewer(self._episode_config, self.render_mode)
        return self._viewer.render(self.simulator)

    def close(self) -> None:
        if self._viewer is not None:
            self._viewer.close()
            self._viewer = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_viewer": None}

    def _outlines(self) -> tuple[Outline | None, Outline | None]:
        """Of this episode and the one before, since vector envs may reset before they return."""
        simulator = self.simulator
        if simulator._episode is None:
            return None, None
        counts = simulator.slots, simulator.covered, simulator._current().totals()
        return Outline(self._episode_config, *counts), self._previous


def with_controls(space: gym.Space[Any], config: Config) -> gym.Space[Any]:
    """The action space, marked with its `controls`. A saved model then tells what it controls."""
    vars(space)["controls"] = config.controls
    return space


def _fits(config: Config, first: Config) -> bool:
    """Whether an env with the spaces of `first` can run `config`."""
    new, old = observation_rows(config), observation_rows(first)
    return (
        (config.num_ues, new.size, new.places) == (first.num_ues, old.size, old.places)
        and action_space(config) == action_space(first)
        and bool((new.bounds()[1] <= old.bounds()[1]).all())
    )


_NEW_CONFIG = (
    "To change the config between episodes, assign a new one: "
    "env.unwrapped.config = config.replace(...), or envs.set_attr('config', ...)"
)


def warn_of_options(options: dict[str, Any] | None, advice: str = _NEW_CONFIG) -> None:
    """A warning and no error, since wrappers pass their own options on."""
    if names := [name for name in options or () if name not in ("reset_mask", "minari_autoseed")]:
        warnings.warn(f"reset ignores the options {names}. {advice}", stacklevel=3)


def checked_render_mode(mode: str | None, allowed: list[str]) -> str | None:
    if mode is not None and mode not in allowed:
        raise ValueError(f"render_mode={mode!r}: must be None or one of {allowed}")
    return mode


def checked_seed(seed: Any) -> int | None:
    return None if seed is None else checked_count("seed", seed, 0, ", or None")


def checked_count(name: str, value: Any, least: int = 1, other: str = "") -> int:
    if not isinstance(value, int | np.integer) or value < least:
        raise ValueError(f"{name}={value!r}: must be a whole number from {least} up{other}")
    return int(value)
