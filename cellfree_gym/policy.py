"""What a scheduler looks like, and how one is found by name."""

import difflib
from importlib.metadata import entry_points
from typing import Any, Protocol, runtime_checkable

from numpy.typing import ArrayLike

from cellfree_gym.arrays import Floats32
from cellfree_gym.config import Config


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


def make_policy(name: str, /, **parameters: Any) -> Policy:
    """The policy that a package registered as `name` under `cellfree_gym.policies`."""
    known = entry_points(group="cellfree_gym.policies")
    if name not in known.names:
        close = difflib.get_close_matches(name.lower(), known.names, n=1)
        hint = f"did you mean {close[0]!r}? " if close else ""
        raise ValueError(
            f"unknown policy {name!r}: {hint}The names are {', '.join(sorted(known.names))}"
        )
    policy: Policy = known[name].load()(**parameters)
    return policy
