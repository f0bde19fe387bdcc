"""`Part`: a policy that wraps any scheduler, and fills one of the action's controls for it."""

import copy
from abc import ABC, abstractmethod
from typing import Any, ClassVar, Self

from numpy.typing import ArrayLike

from cellfree_baselines.controls import whole_action
from cellfree_gym import Config, Policy
from cellfree_gym.base.arrays import Bools, Floats, Floats32
from cellfree_gym.envs.env import CellFreeUplinkEnv
from cellfree_gym.evaluation.policies import parse_policy
from cellfree_gym.evaluation.trained import TrainedPolicy
from cellfree_gym.evaluation.trained.wrappers import layers_of, only_watches
from cellfree_gym.interface.objectives import objective_of
from cellfree_gym.interface.policy import cautions_of, parameters_of

Grid = tuple[tuple[str, tuple[float, ...]], ...]
"""Each argument's name, and the values that tuning tries."""


class Part(ABC):
    """A policy around another one. A subclass names its `_control`, and fills that in `_act`.

    Args:
        policy: An object, or a name as in a command. By default the objective's reference.
        parameters: Keywords that the subclass does not know. They go to a policy given by name.
        arguments: The subclass's own. Those that are None get its `_defaults`, and are tuned.
    """

    _control: ClassVar[str]
    _grid: ClassVar[Grid]
    _reads_links: ClassVar[bool] = True
    _may_idle: ClassVar[bool] = False
    """Whether, around an object, it passes the action on where the config lacks its control."""
    _config: Config | None = None
    _allowed: Bools | None = None

    def __init__(
        self, policy: Policy | str | None, parameters: dict[str, Any], **arguments: float | None
    ) -> None:
        self._given = {name: value for name, value in arguments.items() if value is not None}
        self._values = self._given
        self._is_default, self._name = policy is None, ""
        own = f"{type(self).__name__} itself takes policy, {', '.join(arguments)}"
        if isinstance(policy, str):
            words = ",".join(f"{name}={value}" for name, value in parameters.items())
            try:
                self._adopt(policy + (words and ("," if "=" in policy else ":") + words))
            except ValueError as error:
                raise ValueError(f"{error}. {own}" if words else error) from None
        elif parameters:
            raise ValueError(f"unknown parameter {next(iter(parameters))!r}: {own}")
        elif isinstance(policy, Policy) and not isinstance(policy, type):
            self.policy: Policy = policy
            if hasattr(policy, "objective"):
                self.objective = policy.objective
        elif policy is not None:
            raise ValueError(
                f"{type(self).__name__} needs a policy with reset and act, such as PFS(), or a "
                f"name, not {policy!r:.60}"
            )

    @classmethod
    def suits(cls, config: Config) -> bool:
        """Whether `compare` lists it without being asked."""
        return cls._control in config.controls and config.observed_links > 0

    def reset(self, config: Config, seed: int | None = None) -> None:
        """Start an episode."""
        self._check(config)
        self._follow(config)
        if isinstance(self.policy, TrainedPolicy):
            _prepare_model(self.policy, config)
        self.policy.reset(config, seed)
        self._config, self._allowed = config, None
        self._values = self._defaults(config) | self._given

    def restrict(self, allowed: Bools) -> None:
        """Take note that only these (K, `observed_links`) links may serve in the coming slot."""
        self._allowed = allowed

    def act(self, observation: Floats32) -> ArrayLike:
        """The policy's action, with this part's control filled. Call it once per slot."""
        if self._config is None:
            raise RuntimeError(f"call {type(self).__name__}.reset(config, seed) before act")
        if self._control in self._config.controls:
            action: ArrayLike = self._act(observation, self._config)
        else:
            action = self._policys_action(observation)
        self._allowed = None
        return action

    @abstractmethod
    def _act(self, observation: Floats32, config: Config) -> Floats:
        """For a config that has the control. It calls `_ask` once."""

    @abstractmethod
    def _defaults(self, config: Config) -> dict[str, float]:
        """The value that each argument takes if it is left out."""

    def _default_policy(self, config: Config) -> str:
        return objective_of(config).reference

    def _ask(self, observation: Floats32, config: Config, allowed: Bools | None = None) -> Floats:
        """The policy's whole action, where this part lets only the `allowed` links serve."""
        if allowed is not None:
            self._allowed = allowed if self._allowed is None else allowed & self._allowed
        return whole_action(self._policys_action(observation), config)

    def _policys_action(self, observation: Floats32) -> ArrayLike:
        if self._allowed is not None and hasattr(self.policy, "restrict"):
            self.policy.restrict(self._allowed)
        return self.policy.act(observation)

    def _adopt(self, name: str) -> None:
        self.policy, self._name = parse_policy(name), name

    def _follow(self, config: Config) -> None:
        if self._is_default and self._name != (name := self._default_policy(config)):
            self._adopt(name)

    def _check(self, config: Config) -> None:
        name = type(self).__name__
        if self._control not in config.controls:
            if self._is_default or self._name or not self._may_idle:
                raise ValueError(
                    f"{name} sets the control {self._control!r}, which this task lacks"
                    + _how_to_add(self._control, config)
                )
        elif self._reads_links and config.observed_links == 0:
            raise ValueError(
                f"{name} reads the observed links, but observed_links=0 hides them: "
                "set observed_links to 1 or more"
            )

    def parameters(self) -> dict[str, Any]:
        """The policy's name and values in use, and this part's."""
        theirs = parameters_of(getattr(self, "policy", None))
        return theirs | ({"policy": self._name} if self._name else {}) | self._values

    def cautions(self) -> list[str]:
        """The policy's, and whether this part had nothing to do."""
        cautions = cautions_of(getattr(self, "policy", None))
        if self._config is not None and self._control not in self._config.controls:
            cautions.append(
                f"controls lacks {self._control!r}, so {type(self).__name__} changed nothing"
            )
        return cautions

    def candidates(self, config: Config) -> list[Self]:
        """Itself, then one change at a time: its own, then the policy's. Given values stay."""
        self._check(config)
        self._follow(config)
        changes: list[dict[str, Any]] = [{}]
        for name, default in self._defaults(config).items():
            if name not in self._given and self._control in config.controls:
                others = (value for value in dict(self._grid)[name] if value != default)
                changes += [{"_given": self._given | {name: value}} for value in others]
        if hasattr(self.policy, "candidates"):
            changes += [{"policy": policy} for policy in self.policy.candidates(config)[1:]]
        variants = [copy.deepcopy(self) for _ in changes]
        for variant, change in zip(variants, changes, strict=True):
            vars(variant).update(change)
        return variants

    def __setstate__(self, state: dict[str, Any]) -> None:
        """As for `Scheduler`: arrays may arrive read-only."""
        vars(self).update(copy.deepcopy(state))

    def __repr__(self) -> str:
        words = [] if self._is_default else [repr(self.policy)]
        words += [f"{name}={value:g}" for name, value in self._given.items()]
        return f"{type(self).__name__}({', '.join(words)})"


def _how_to_add(control: str, config: Config) -> str:
    """The end of a refusal: the setting that adds a control, or why none does."""
    try:
        controls = config.replace(controls=(*config.controls, control)).controls
    except ValueError as error:
        return f" and cannot have: {error}"
    return f": set controls={','.join(controls)}"


def _prepare_model(model: TrainedPolicy, config: Config) -> None:
    """Check a saved model against the task, and give it its normaliser."""
    bare = CellFreeUplinkEnv(config)
    env = model.wrap(bare, [])
    if env.unwrapped is not bare or not all(map(only_watches, layers_of(env))):
        raise ValueError(
            "the model needs wrappers around its env, which a part cannot give it: "
            "enter it on its own"
        )
