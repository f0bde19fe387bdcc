"""Two rules of power control, as parts for any scheduler, in either direction."""

from typing import Any

import numpy as np

from cellfree_baselines.controls import set_powers
from cellfree_baselines.part import Part
from cellfree_baselines.scheduler import LinkWatch, checked_number
from cellfree_gym import Config, ObservationView, Policy
from cellfree_gym.base.arrays import Floats, Floats32
from cellfree_gym.extensions.controls import POWER_RANGE_DB
from cellfree_gym.interface.observation import GAIN_SCALE_DB, observation_rows

# Chosen on tuning seeds.
_FRACTION, _MAX_MIN_FRACTION = 0.3, 0.7
_STEP_DB, _OUTAGE_STEP_DB = 1.0, 0.1
"""With outages a UE's rate follows its power only as the rate memory is renewed."""
_REPAYMENT = 0.02
"""The share of its lead in service so far that a UE is to give back in each of its turns."""


class FractionalPower(Part):
    """Fractional power control: strong UEs turn down, and so interfere less.

    A UE whose summed gain is x dB above the weakest covered UE's gets `fraction`·x dB below the
    full power (Nikbakht and Lozano, IEEE ICC 2019). The policy is shown the links as they are at
    those powers.

    Args:
        policy: Chooses who transmits, and may set other controls. An object, or a name with
            `parameters` for it. By default the objective's reference scheduler.
        fraction: From 0, the full power for all, to 1, equal gains. By default 0.3, and 0.7 for
            the worst UE under ergodic service.
    """

    _control, _may_idle = "power", True
    _grid = (("fraction", (0.0, 0.15, 0.3, 0.45, 0.6, 0.7, 0.8, 1.0)),)

    def __init__(
        self, policy: Policy | str | None = None, fraction: float | None = None, **parameters: Any
    ) -> None:
        super().__init__(policy, parameters, fraction=checked_number("fraction", fraction, 0, 1))

    def reset(self, config: Config, seed: int | None = None) -> None:
        """Start an episode."""
        super().reset(config, seed)
        self._links = LinkWatch.in_step_with(config)

    def _defaults(self, config: Config) -> dict[str, float]:
        for_the_worst = config.objective == "max_min" and config.service == "ergodic"
        return {"fraction": _MAX_MIN_FRACTION if for_the_worst else _FRACTION}

    def _act(self, observation: Floats32, config: Config) -> Floats:
        view = ObservationView(observation, config)
        if self._links.needs_rebuild(view):
            self._powers_db = fractional_powers_db(view, self._values["fraction"])
        action = self._ask(at_powers(observation, self._powers_db, config), config)
        set_powers(action, self._powers_db, config)
        return action


class MaxMinPower(Part):
    """Max-min power control, by a fixed-point iteration on the measured rates.

    After each slot, a UE that transmitted lowers its power in dB in proportion to its rate's lead
    over the others' mean, and all powers are scaled so that the highest is full. They rest where
    the rates are equal. That is the iteration of Foschini and Miljanic (IEEE Trans. Vehicular
    Technology 42(4), 1993), damped against the fading. It starts from fractional power control,
    and a UE also gives back what it gained on the way.

    Args:
        policy: As for `FractionalPower`.
        step: The change in dB for a lead as large as the mean rate. By default 1 under ergodic
            service, and 0.1 with outages.
    """

    _control = "power"
    _grid = (("step", (0.01, 0.03, 0.1, 0.3, 1.0, 3.0, 10.0)),)

    def __init__(
        self, policy: Policy | str | None = None, step: float | None = None, **parameters: Any
    ) -> None:
        super().__init__(policy, parameters, step=checked_number("step", step, 0.001, 20))
        self.objective = "max_min"

    @classmethod
    def suits(cls, config: Config) -> bool:
        """Comparisons list it unasked only for its own objective."""
        return super().suits(config) and config.objective == "max_min"

    def reset(self, config: Config, seed: int | None = None) -> None:
        """Start an episode."""
        super().reset(config, seed)
        self._powers_db: Floats | None = None
        self._leads = np.zeros(config.num_ues)

    def _defaults(self, config: Config) -> dict[str, float]:
        return {"step": _STEP_DB if config.service == "ergodic" else _OUTAGE_STEP_DB}

    def _act(self, observation: Floats32, config: Config) -> Floats:
        view = ObservationView(observation, config)
        if self._powers_db is None:
            self._powers_db = fractional_powers_db(view, _MAX_MIN_FRACTION)
        elif view.service_rate.any():
            self._iterate(self._powers_db, view)
        action = self._ask(observation, config)
        set_powers(action, self._powers_db, config)
        return action

    def _iterate(self, powers_db: Floats, view: ObservationView) -> None:
        active = view.active
        rates = view.service_rate[active]
        leads = rates / rates.mean() - 1
        self._leads[active] += leads
        powers_db[active] -= self._values["step"] * (leads + _REPAYMENT * self._leads[active])
        np.clip(powers_db - powers_db[active].max(), -POWER_RANGE_DB, 0, out=powers_db)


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
