"""What the parts have in common."""

import copy
import numbers
from abc import ABC, abstractmethod
from typing import Any, Self

from numpy.typing import ArrayLike

from cellfree_gym import Config, Policy
from cellfree_gym.base.arrays import Floats32


class Part(ABC):
    """A policy around another one. Where the config lacks its control, it changes nothing."""

    _control: str
    _config: Config | None = None

    def __init__(self, policy: Policy) -> None:
        if isinstance(policy, type) or not isinstance(policy, Policy):
            raise ValueError(
                f"{type(self).__name__} needs a policy with reset and act, such as PFS(), "
                f"not {policy!r:.60}"
            )
        self.policy = policy
        if hasattr(policy, "objective"):
            self.objective = policy.objective

    def reset(self, config: Config, seed: int | None = None) -> None:
        """Start an episode."""
        self.policy.reset(config, seed)
        self._config = config

    def act(self, observation: Floats32) -> ArrayLike:
        """The policy's action, with this part's column filled. Call it once per slot."""
        if self._config is None:
            raise RuntimeError(f"call {type(self).__name__}.reset(config, seed) before act")
        if self._control not in self._config.controls:
            return self.policy.act(observation)
        return self._act(observation, self._config)

    @abstractmethod
    def _act(self, observation: Floats32, config: Config) -> ArrayLike:
        """For a config that has the control."""

    @abstractmethod
    def _own_parameters(self) -> dict[str, float]:
        """The values in use."""

    @abstractmethod
    def _grid(self) -> dict[str, tuple[float, ...]]:
        """The values beside the default that tuning tries, for attributes that are None."""

    def parameters(self) -> dict[str, Any]:
        """The policy's values in use, and this part's."""
        theirs: dict[str, Any] = getattr(self.policy, "parameters", dict)()
        return theirs | self._own_parameters()

    def cautions(self) -> list[str]:
        """The policy's, and whether this part had nothing to do."""
        cautions = list(getattr(self.policy, "cautions", list)())
        if self._config is not None and self._control not in self._config.controls:
            cautions.append(
                f"controls lacks {self._control!r}, so {type(self).__name__} changed nothing"
            )
        return cautions

    def candidates(self, config: Config) -> list[Self]:
        """Itself, then one change at a time: its own, then the policy's. Given values stay."""
        changes: list[dict[str, Any]] = [{}]
        if self._control in config.controls:
            free = {name: grid for name, grid in self._grid().items() if vars(self)[name] is None}
            changes += [{name: value} for name, grid in free.items() for value in grid]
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
        own = "".join(f", {name}={value:g}" for name, value in self._own_parameters().items())
        return f"{type(self).__name__}({self.policy!r}{own})"


def checked_number(name: str, value: object, low: float, high: float) -> float | None:
    if value is None:
        return None
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not (is_number and low <= value <= high):  # type: ignore[operator]
        raise ValueError(f"{name}={value!r}: must be a number from {low:g} to {high:g}")
    return float(value)  # type: ignore[arg-type]
