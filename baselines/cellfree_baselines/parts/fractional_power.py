"""Fractional power control: the power rule of cellular uplinks."""

from numpy.typing import ArrayLike

from cellfree_baselines.controls import action_rows, at_powers, fractional_powers_db, set_powers
from cellfree_baselines.link_watch import LinkWatch
from cellfree_baselines.parts.base import Part, checked_number
from cellfree_gym import Config, ObservationView, Policy
from cellfree_gym.base.arrays import Floats32

_FRACTION = 0.3


class FractionalPower(Part):
    """Chooses the powers for any policy: strong UEs turn down, and so interfere less.

    A UE whose summed gain is x dB above the weakest covered UE's sends `fraction`·x dB below the
    full power. The policy is shown the links as they are at those powers.

    Args:
        policy: Chooses who transmits, and may choose the rates.
        fraction: From 0, the full power for all, to 1, equal gains. By default 0.3.
    """

    _control = "power"

    def __init__(self, policy: Policy, fraction: float | None = None) -> None:
        super().__init__(policy)
        self._fraction = checked_number("fraction", fraction, 0, 1)

    def reset(self, config: Config, seed: int | None = None) -> None:
        """Start an episode."""
        if "power" in config.controls and config.observed_links == 0:
            raise ValueError(
                "FractionalPower reads the gains from the observed links, but observed_links=0 "
                "hides them: set observed_links to 1 or more"
            )
        super().reset(config, seed)
        self._links = LinkWatch.in_step_with(config)

    def _act(self, observation: Floats32, config: Config) -> ArrayLike:
        view = ObservationView(observation, config)
        if self._links.needs_rebuild(view):
            self._powers_db = fractional_powers_db(view, self._own_parameters()["fraction"])
        rows = action_rows(self.policy.act(at_powers(observation, self._powers_db, config)), config)
        set_powers(rows, self._powers_db, config)
        return rows.ravel()

    def _own_parameters(self) -> dict[str, float]:
        return {"fraction": _FRACTION if self._fraction is None else self._fraction}

    def _grid(self) -> dict[str, tuple[float, ...]]:
        return {"_fraction": (0.0, 0.15, 0.6, 1.0)}
