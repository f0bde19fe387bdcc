"""Plays one policy for one episode, and measures it. `play` is the one loop over an episode."""

import random
import sys
import threading
import time
import warnings
from collections.abc import Callable, Generator, Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import replace
from itertools import islice
from typing import Any, TypeAlias, cast

import gymnasium as gym
import numpy as np

from cellfree_gym.base.seeds import TUNING_SEEDS, policy_seed
from cellfree_gym.config import Config
from cellfree_gym.envs.env import CellFreeUplinkEnv
from cellfree_gym.evaluation.setting import Setting
from cellfree_gym.evaluation.tally import Tally
from cellfree_gym.evaluation.trained import TrainedPolicy
from cellfree_gym.evaluation.trained.wrappers import Env, keeping_spaces, only_watches, stacked
from cellfree_gym.interface.extension import Arrays
from cellfree_gym.interface.policy import Policy, cautions_of, parameters_of
from cellfree_gym.jobs.payload import Failure, Payload
from cellfree_gym.jobs.tasks import FatalFailure
from cellfree_gym.jobs.workers import one_thread
from cellfree_gym.layout import DoubtWarning
from cellfree_gym.physics.checked import PhysicsError
from cellfree_gym.report.scores import MAX_VALUE

Steps: TypeAlias = Iterator[tuple[dict[str, Any], float]]
"""Each step's info, and the seconds that the policy took to decide on it."""
_GLOBAL_GENERATORS = threading.RLock()
_PROBE_SLOTS = 8
_PROBE_WARMUP_SLOTS = 20
_LEAVE_IT_OUT = (
    "which a comparison must keep. Name the other wrappers, if any, as in "
    "cellfree_gym.Trained(model, wrap=lambda env: env)"
)


def play(env: Env, policy: Policy, config: Config, seed: int) -> Steps:
    """Reset the env and the policy now. The steps run as they are asked for, until the end."""
    observation, _ = env.reset(seed=seed)
    policy.reset(config, policy_seed(seed))
    return _steps(env, policy, observation)


def endless_env(config: Config) -> CellFreeUplinkEnv:
    """A bare env whose episodes start as the config's do, and go on for as long as one likes."""
    return CellFreeUplinkEnv(config, episode_slots=10**12)


def _steps(env: Env, policy: Policy, observation: Any) -> Steps:
    act, step, clock = policy.act, env.step, time.perf_counter
    terminated = truncated = False
    while not (terminated or truncated):
        start = clock()
        action = act(observation)
        seconds = clock() - start
        observation, _, terminated, truncated, info = step(action)
        yield info, seconds


class SettingError(ValueError):
    """A fault of the network, the physics, the env or a metric, and not of the policy."""


class Tap(gym.Wrapper[Any, Any, Any, Any]):
    """Lies on the bare env and shows each slot's info to a listener, whatever wrappers make of it.

    It also holds the env to one episode on the seed: wrappers may drop a seed, or reset at the end.
    """

    def __init__(self, env: Env, seed: int) -> None:
        super().__init__(env)
        self.bare: Any = cast(Any, env)
        self.on_reset: Callable[[], object] = lambda: None
        self.on_slot: Callable[[dict[str, Any]], object] = lambda info: None
        self.started = self.playing = self.ended = False
        self._seed, self._config = seed, self.bare.config

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Any, dict[str, Any]]:
        if self.playing:
            self.ended = True
            return self.bare.simulator.observation(), {}
        try:
            outcome = self.env.reset(seed=self._seed, options=options)
        except PhysicsError as error:
            raise self._physics_fault(error) from error
        except ValueError as error:
            raise SettingError(f"the network of seed {self._seed}: {error}") from error
        except Exception as error:
            cause = Failure.of(error).message
            raise SettingError(f"the env cannot start on seed {self._seed}: {cause}") from error
        if self.bare.config != self._config:
            raise ValueError(f"a wrapper changes the config, {_LEAVE_IT_OUT}")
        self.started, self.ended = True, False
        self.on_reset()
        return outcome

    def step(self, action: Any) -> tuple[Any, Any, bool, bool, dict[str, Any]]:
        try:
            outcome = self.env.step(action)
        except PhysicsError as error:
            raise self._physics_fault(error) from error
        if not self.ended:
            self.on_slot(outcome[4])
            self.ended = outcome[3]
        return outcome

    def _physics_fault(self, error: PhysicsError) -> SettingError:
        return SettingError(f"the physics failed on seed {self._seed}: {error}")


class EpisodeRun:
    """One policy's episode in a setting, on one thread and with the global generators seeded.

    Wrappers of the setting that keep the spaces are part of the task, and so for all policies.
    From the first that changes a space they are for models and functions alone.
    """

    def __init__(self, policy: Policy, setting: Setting, seed: int) -> None:
        try:
            bare, layers = setting.make()
        except Exception as error:
            raise SettingError(f"making the env raised {Failure.of(error).message}") from error
        self.tap = Tap(bare, seed)
        self.wrappers = keeping_spaces(layers, bare)
        self._agents_layers = layers[len(self.wrappers) :]
        self._policy, self._config, self._seed = policy, setting.config, seed

    def decisions(self) -> Generator[float, None, None]:
        """Play, and give the seconds of each decision."""
        policy, tap = self._policy, self.tap
        with _global_generators_seeded(self._seed), one_thread():
            env = stacked(self.wrappers, tap)
            if isinstance(policy, TrainedPolicy):
                env = policy.wrap(env, self._agents_layers)
            with closing(env):
                steps = play(env, policy, self._config, self._seed)
                if not tap.started:
                    raise ValueError(f"a wrapper replaces the env, {_LEAVE_IT_OUT}")
                tap.playing = True
                with one_thread():  # Again, as the policy's `reset` may have imported torch.
                    for _, seconds in steps:
                        yield seconds
                        if tap.ended:
                            return


def run_episode(
    payload: Payload, setting: Setting, seed: int, burn_in_slots: int
) -> dict[str, Any] | FatalFailure:
    """The fields of a `StoredEpisode`."""
    try:
        with warnings.catch_warnings(action="ignore", category=DoubtWarning):  # On workers too.
            return _measure(payload.open(), setting, seed, burn_in_slots)
    except SettingError as error:
        return FatalFailure(str(error), Failure.of(error).traceback)


def _measure(policy: Policy, setting: Setting, seed: int, burn_in_slots: int) -> dict[str, Any]:
    run = EpisodeRun(policy, setting, seed)
    tally = Tally(setting.config, burn_in_slots, keep_infos=bool(setting.metrics))
    simulator = run.tap.bare.simulator
    run.tap.on_reset = lambda: tally.start(simulator.covered, simulator._current().totals)
    run.tap.on_slot = tally.add
    with closing(run.decisions()) as decisions:
        first_s, later_s, later = next(decisions), 0.0, 0  # The first may load or compile code.
        for seconds in decisions:
            later_s, later = later_s + seconds, later + 1
    parameters, cautions = parameters_of(policy), cautions_of(policy)
    if names := [type(layer).__name__ for layer in run.wrappers if not only_watches(layer)]:
        parameters.setdefault("wrappers", "+".join(names))
    if tally.slots <= burn_in_slots:
        raise ValueError(f"its wrappers let only {tally.slots} slots through, and none is measured")
    if tally.slots < setting.config.episode_slots:
        cautions.append(f"a wrapper ended its episode after {tally.slots:,} slots.")
    return {
        "seed": seed,
        **tally.result(),
        "decision_time_ms": 1e3 * (later_s / later if later else first_s),
        "parameters": parameters,
        "cautions": cautions,
        "own_metrics": {
            name: _own_metric(name, function, tally.infos(), seed)
            for name, function in setting.metrics.items()
        },
    }


def _own_metric(name: str, function: Payload, infos: Arrays, seed: int) -> float:
    try:
        with _global_generators_seeded(seed):
            value = np.asarray(given := function.open()(infos))
    except Exception as error:
        keys = f". The infos have {', '.join(infos)}" if isinstance(error, KeyError) else ""
        cause = Failure.of(error).message
        raise SettingError(f"metric {name!r} failed on seed {seed}: {cause}{keys}") from error
    if value.size != 1 or value.dtype.kind not in "biuf" or not abs(value.item()) <= MAX_VALUE:
        what = f"an array of shape {value.shape}" if value.size != 1 else f"{given!r:.60}"
        raise SettingError(
            f"metric {name!r} gave {what} on seed {seed}, but must give one finite number"
        )
    return float(value.item())


def probe(payload: Payload, setting: Setting) -> list[bytes] | None:
    """Who transmits in a few slots of a tuning seed, or None if anything raises."""
    brief = replace(setting, config=setting.config.replace(warmup_slots=_PROBE_WARMUP_SLOTS))
    active: list[bytes] = []
    try:
        run = EpisodeRun(payload.open(), brief, TUNING_SEEDS[0])
        run.tap.on_slot = lambda info: active.append(info["active"].tobytes())
        with closing(run.decisions()) as decisions:
            list(islice(decisions, _PROBE_SLOTS))
    except (Exception, SystemExit):  # Its episodes will report this.
        return None
    return active


@contextmanager
def _global_generators_seeded(seed: int) -> Iterator[None]:
    """Seed them, so that a policy which calls `np.random.rand` repeats, and then restore them.

    Threads share these generators, and so take turns.
    """
    words = np.random.SeedSequence(seed).generate_state(3).tolist()
    with _GLOBAL_GENERATORS, ExitStack() as stack:
        stack.callback(random.setstate, random.getstate())
        random.seed(words[0])
        stack.callback(np.random.set_state, np.random.get_state())  # noqa: NPY002
        np.random.seed(words[1])  # noqa: NPY002
        if torch := sys.modules.get("torch"):
            stack.callback(torch.set_rng_state, torch.get_rng_state())
            torch.default_generator.manual_seed(words[2])
        yield
