"""The action's controls beside the score, and `Part`, a policy that fills one for any scheduler."""

import copy
import math
from abc import ABC, abstractmethod
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike

from cellfree_gym import Config, ObservationView, Policy
from cellfree_gym.base.arrays import Floats, Floats32
from cellfree_gym.extensions.controls import RATE_RANGE
from cellfree_gym.interface.action import action_rows, checked_action

LEAST_RATE, LARGEST_RATE = 1e-9, 40.0
"""In bit/s/Hz. Between them, the SINR that a rate needs is safe in 32 bits."""

_ROUNDING = 1 + 1e-5


def bounded(rates: Floats32 | Floats) -> Floats:
    return np.minimum(np.maximum(rates.astype(np.float64), LEAST_RATE), LARGEST_RATE)


def sinr_for(rates: Floats) -> Floats:
    return np.expm1(math.log(2) * rates)


def log_sinr_for(rates: Floats32 | Floats) -> Floats:
    """The natural logarithm of the SINR that each rate needs."""
    return np.log(sinr_for(bounded(rates)))


def rate_at(log_sinr: Floats) -> Floats:
    rates: Floats = np.logaddexp(0, log_sinr) / math.log(2)
    return rates


def can_track(config: Config) -> bool:
    """Whether rates can follow the fading: it has a past, and the rate control is offered."""
    return config.speed_mps is not None and "rate" in config.controls


def whole_action(action: ArrayLike, config: Config) -> Floats:
    """Any valid action as a new flat array with all columns, and the RUs' rows."""
    return checked_action(action, (action_rows(config).size,), config).astype(np.float64)


def reachable_rates(rates: Floats, view: ObservationView, config: Config) -> Floats:
    """The rates at which the UEs send after `set_rates` has asked for these."""
    allocated = bounded(view.allocated_rate)
    rates = np.maximum(_needed(rates, view, config), allocated / RATE_RANGE)
    return np.minimum(rates, np.minimum(allocated * RATE_RANGE, LARGEST_RATE))


def _needed(rates: Floats, view: ObservationView, config: Config) -> Floats:
    if config.offered_bps is None:
        return rates
    symbols = config.data_share * config.bandwidth_hz * config.slot_seconds
    return np.minimum(rates, _ROUNDING / symbols * view.queue_bits)


def set_rates(action: Floats, rates: Floats, view: ObservationView, config: Config) -> None:
    """Ask for these rates, as far as the control reaches. None is higher than its queue needs."""
    rates = _needed(rates, view, config)
    steps = np.log(bounded(rates) / bounded(view.allocated_rate)) / math.log(RATE_RANGE)
    action_rows(config).column(action, "rate")[:] = np.minimum(np.maximum(steps, -1), 1)


class Part(ABC):
    """A policy around another one. Where the config lacks its control, it changes nothing.

    A subclass names its `_control`, and fills that column in `_act` from its `_values`.
    """

    _control: ClassVar[str]
    _grid: ClassVar[tuple[tuple[str, tuple[float, ...]], ...]]
    """The values that tuning tries for each argument that was left out."""
    _config: Config | None = None

    def __init__(self, policy: Policy, **arguments: float | None) -> None:
        if isinstance(policy, type) or not isinstance(policy, Policy):
            raise ValueError(
                f"{type(self).__name__} needs a policy with reset and act, such as PFS(), "
                f"not {policy!r:.60}"
            )
        self.policy = policy
        if hasattr(policy, "objective"):
            self.objective = policy.objective
        self._given = {name: value for name, value in arguments.items() if value is not None}
        self._values = self._given

    def reset(self, config: Config, seed: int | None = None) -> None:
        """Start an episode."""
        self.policy.reset(config, seed)
        self._config, self._values = config, self._defaults(config) | self._given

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
    def _defaults(self, config: Config) -> dict[str, float]:
        """The value that each argument takes if it is left out."""

    def parameters(self) -> dict[str, Any]:
        """The policy's values in use, and this part's."""
        return {**getattr(self.policy, "parameters", dict)(), **self._values}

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
        own = "".join(f", {name}={value:g}" for name, value in self._given.items())
        return f"{type(self).__name__}({self.policy!r}{own})"
