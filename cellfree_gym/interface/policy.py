"""What a scheduler looks like, and how one is found by name."""

import difflib
import inspect
import math
from collections.abc import Callable, Iterable
from importlib.metadata import entry_points
from typing import Any, Protocol, runtime_checkable

import numpy as np
from numpy.typing import ArrayLike

from cellfree_gym.base.arrays import Floats32
from cellfree_gym.config import Config

Parameters = dict[str, bool | int | float | str]

_GROUP = "cellfree_gym.policies"
SHIPPED = (
    "random",
    "round-robin",
    "max-sum-rate",
    "pfs",
    "pfs-olla",
    "hfs",
    "admission",
    "max-weight",
    "m-lwdf",
    "earliest-deadline",
    "least-work",
    "greedy",
    "outer-loop",
    "fractional-power",
    "max-min-power",
    "wmmse",
    "strongest-rus",
    "sleep-threshold",
    "per-ue",
    "ppo",
    "planner",
    "tracker",
    "dispatcher",
    "graph",
)
"""The order of tables and legends."""


@runtime_checkable
class Policy(Protocol):
    """A scheduler. It sees the config and the observations, and nothing else.

    Three more methods are optional:

    - `parameters() -> dict[str, float | int | str]`: the values in use, after `reset`.
    - `cautions() -> list[str]`: what a reader of the results must know, after an episode.
    - `candidates(config) -> list[Policy]`: the variants among which tuning picks the best by
      the policy's attribute `objective`, or else by the config's.
    """

    def reset(self, config: Config, seed: int | None) -> None:
        """Forget the last episode."""

    def act(self, observation: Floats32) -> ArrayLike:
        """One number per UE: the `max_active` highest positive ones transmit."""


def parameters_of(policy: Any) -> Parameters:
    """A policy's `parameters` as JSON values. A torch module has one too, which gives no dict."""
    method = getattr(policy, "parameters", None)
    values = method() if callable(method) else method
    plain: Parameters = {}
    for name, value in values.items() if isinstance(values, dict) else ():
        number = value.item() if isinstance(value, np.generic) else value
        exact = isinstance(number, int) or (isinstance(number, float) and math.isfinite(number))
        plain[str(name)] = number if exact else str(value)
    return plain


def cautions_of(policy: Any) -> list[str]:
    """A policy's `cautions`, as a list of texts."""
    said = policy.cautions() if hasattr(policy, "cautions") else []
    return [said] if isinstance(said, str) else list(map(str, said or ()))


def policy_names() -> list[str]:
    """The names that packages registered under `cellfree_gym.policies`, the simplest first."""
    names = entry_points(group=_GROUP).names
    return [name for name in SHIPPED if name in names] + sorted(names - set(SHIPPED))


def make_policy(name: str, /, **parameters: Any) -> Policy:
    """The policy that a package registered as `name` under `cellfree_gym.policies`.

    An unknown name, an unknown parameter or a bad value raises `ValueError`.
    """
    known = entry_points(group=_GROUP)
    if name not in known.names:
        names = policy_names()
        raise ValueError(
            f"unknown policy {name!r}: {suggestion(name, names)}the names are {', '.join(names)}"
        )
    policy: Policy = construct(name, known[name].load(), parameters)
    return policy


def construct(name: str, factory: Callable[..., Any], parameters: dict[str, Any]) -> Any:
    """Call `factory(**parameters)`, and blame the policy `name` for parameters that don't fit."""
    accepted = inspect.signature(factory).parameters.values()
    names = [p.name for p in accepted if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)]
    unknown = [key for key in parameters if key not in names]
    if unknown and not any(p.kind is p.VAR_KEYWORD for p in accepted):
        raise ValueError(
            f"policy {name!r} has no parameter {unknown[0]!r}: {suggestion(unknown[0], names)}"
            f"it takes {', '.join(names) or 'none'}"
        )
    try:
        return factory(**parameters)
    except (TypeError, ValueError, OverflowError) as error:
        given = ", ".join(f"{key}={value!r:.60}" for key, value in parameters.items())
        raise ValueError(f"policy {name!r}{given and ' with '}{given}: {error}") from error


def suggestion(word: str, choices: Iterable[str]) -> str:
    """The words "did you mean ...? " if `word` is close to one of `choices`, or else none."""
    spellings = {choice.lower(): choice for choice in choices}
    close = difflib.get_close_matches(str(word).lower(), spellings, n=1)
    return f"did you mean {spellings[close[0]]!r}? " if close else ""
