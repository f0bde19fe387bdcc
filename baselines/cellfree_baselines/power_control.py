"""Power control, as parts for any scheduler."""

import numpy as np
from numpy.typing import ArrayLike

from cellfree_baselines.controls import Part, whole_action
from cellfree_baselines.scheduler import LinkWatch, checked_number
from cellfree_gym import Config, ObservationView, Policy
from cellfree_gym.base.arrays import Floats, Floats32
from cellfree_gym.extensions.controls import POWER_RANGE_DB
from cellfree_gym.interface.action import action_rows
from cellfree_gym.interface.observation import GAIN_SCALE_DB, observation_rows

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
    _grid = (("fraction", (0.0, 0.15, 0.3, 0.6, 1.0)),)

    def __init__(self, policy: Policy, fraction: float | None = None) -> None:
        super().__init__(policy, fraction=checked_number("fraction", fraction, 0, 1))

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
            self._powers_db = fractional_powers_db(view, self._values["fraction"])
        action = whole_action(
            self.policy.act(at_powers(observation, self._powers_db, config)), config
        )
        set_powers(action, self._powers_db, config)
        return action

    def _defaults(self, config: Config) -> dict[str, float]:
        return {"fraction": _FRACTION}


def set_powers(action: Floats, powers_db: Floats, config: Config) -> None:
    action_rows(config).column(action, "power")[:] = powers_db / POWER_RANGE_DB


def fractional_powers_db(view: ObservationView, fraction: float) -> Floats:
    """Each UE gives up this fraction of its lead in summed gain over the weakest covered UE."""
    powers_db, covered = np.zeros(len(view.covered)), view.covered
    if covered.any():
        gains = (10 ** (view.link_snr_db[covered].astype(np.float64) / 10)).sum(axis=1)
        powers_db[covered] = fraction * 10 * np.log10(gains.min() / gains)
    return np.maximum(powers_db, -POWER_RANGE_DB)


def at_powers(observation: Floats32, powers_db: Floats, config: Config) -> Floats32:
    """A copy of the observation, with the links' SNRs at these powers."""
    shown = np.array(observation, np.float32)
    snrs = observation_rows(config).column(shown, "link_snr_db")
    np.maximum(snrs + powers_db[:, None] / GAIN_SCALE_DB, -2, out=snrs, casting="same_kind")
    return shown
