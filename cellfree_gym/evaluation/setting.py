"""The task of a comparison: its config and physics, the env that they make, and extra metrics."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import gymnasium as gym

from cellfree_gym.config import Config, merged_config
from cellfree_gym.envs.env import CellFreeUplinkEnv
from cellfree_gym.envs.tasks import DEFAULT_TASK, task_config
from cellfree_gym.evaluation.trained import TrainedPolicy, differences
from cellfree_gym.evaluation.trained.wrappers import Env, Wrapper, config_of, layers_of
from cellfree_gym.interface.metrics import metrics_of
from cellfree_gym.jobs.fingerprint import fingerprint
from cellfree_gym.jobs.payload import Payload
from cellfree_gym.physics import Uplink
from cellfree_gym.physics.checked import check_physics, replaced_steps
from cellfree_gym.report.scores import OTHER_COLUMNS

_MAKES_OWN = (gym.wrappers.TimeLimit, gym.wrappers.OrderEnforcing, gym.wrappers.PassiveEnvChecker)
"""What `gym.make` puts on an env by itself."""


@dataclass(frozen=True)
class Setting:
    """The user's own code is in payloads, so that each episode gets a fresh copy on any worker."""

    config: Config
    physics: Payload | None = None
    maker: Payload | None = None
    """A function that returns an env."""
    metrics: dict[str, Payload] = field(default_factory=dict)
    """The user's own, as functions of an episode's infos."""

    def payloads(self) -> dict[str, Payload]:
        payloads = {"the physics": self.physics, "the function of env=": self.maker}
        payloads |= {f"metric {name!r}": payload for name, payload in self.metrics.items()}
        return {name: payload for name, payload in payloads.items() if payload is not None}

    def code(self) -> dict[str, str | None]:
        """Digests of the user's own code, for resuming."""
        digests = {name: fingerprint(payload.open()) for name, payload in self.payloads().items()}
        return dict.fromkeys(["the physics", "the function of env="]) | digests

    def describe_physics(self) -> str | None:
        if self.physics is None:
            return None
        physics = self.physics.open()
        steps = ", ".join(replaced_steps(physics)) or "no step"
        return f"{type(physics).__name__}, which replaces {steps}"

    def make(self) -> tuple[Env, list[Wrapper]]:
        """A bare env, and the wrappers that the user's function put on it."""
        physics = {} if self.physics is None else {"physics": self.physics.open()}
        if self.maker is None:
            return gym.make(DEFAULT_TASK, config=self.config, **physics).unwrapped, []
        env = self.maker.open()()
        bare, layers = env.unwrapped, layers_of(env)
        bare.config = self.config
        if physics:
            bare.simulator.physics = physics["physics"]
        return bare, [layer for layer in layers if type(layer) is not gym.wrappers.TimeLimit]


def choose_setting(
    env: str | Callable[[], Env] | None,
    config: Config | None,
    physics: Uplink | None,
    fields: dict[str, Any],
    policies: Iterable[object],
    metrics: Mapping[str, Any] | None,
) -> Setting:
    """What `evaluate`'s arguments mean together. Where they name no task, live models do."""
    maker, own_physics = None, None
    if isinstance(env, str):
        config = task_config(env, config, **fields)
    elif env is not None:
        config, own_physics, maker = _functions_task(env, config, fields)
    elif config is None:
        config, own_physics = _models_task(policies, fields)
    else:
        config = merged_config(config, fields)
    physics = own_physics if physics is None else physics
    if physics is not None:
        check_physics(physics)
    payload = None if physics is None else Payload(physics)
    return Setting(config, payload, maker, _own_metrics({} if metrics is None else metrics, config))


def _own_metrics(metrics: Mapping[str, Any], config: Config) -> dict[str, Payload]:
    if not isinstance(metrics, Mapping):
        raise ValueError(
            f"metrics={metrics!r:.60}: must be a dict of functions, such as "
            '{"served": lambda infos: infos["active"].mean()}'
        )
    for name, function in metrics.items():
        if not (isinstance(name, str) and name.strip() and name.isprintable() and len(name) <= 60):
            raise ValueError(f"a metric's name must be 1 to 60 characters, not {name!r:.80}")
        if name in metrics_of(config) or name in OTHER_COLUMNS:
            raise ValueError(f"the results have a column {name!r} already: rename your metric")
        if not callable(function):
            raise ValueError(
                f"metric {name!r} must be a function of the infos, not {function!r:.60}"
            )
    return {name: Payload(function) for name, function in metrics.items()}


def _functions_task(
    make: Any, config: Config | None, fields: dict[str, Any]
) -> tuple[Config, Any, Payload | None]:
    """The config and physics of its env, and the function if it adds anything to those."""
    if isinstance(make, gym.Env) or not callable(make):
        raise ValueError(
            f"env={make!r:.60}: must be an id, or a function such as lambda: gym.make(...)"
        )
    maker = Payload(make)
    env = maker.open()()  # Not the user's own env, if the function holds one.
    if not isinstance(env, gym.Env) or (own := config_of(env)) is None:
        raise ValueError(f"env= must return one env of cellfree-gym, not {env!r:.80}")
    env.close()
    bare: Any = env.unwrapped
    config = merged_config(config or own, fields)
    if type(bare) is CellFreeUplinkEnv and all(isinstance(w, _MAKES_OWN) for w in layers_of(env)):
        return config, bare.physics, None
    try:
        bare.config = config
    except ValueError as error:
        raise ValueError(f"{error}, inside the function of env=") from None
    return config, bare.physics, maker


def _models_task(policies: Iterable[object], fields: dict[str, Any]) -> tuple[Config, Any]:
    trainings = [policy.training for policy in policies if isinstance(policy, TrainedPolicy)]
    tasks = [(merged_config(t.config, fields), t.physics) for t in trainings if t.config]
    for config, physics in tasks[1:]:
        changes = differences(config, tasks[0][0])
        if changes or type(physics) is not type(tasks[0][1]):
            raise ValueError(
                f"the models were trained on different tasks, one with {changes or 'other physics'}"
                ": name the task to compare them on, with config= or env="
            )
    return tasks[0] if tasks else (merged_config(None, fields), None)
