"""The outlooks that follow the fades, with and without the rate control."""

import dataclasses

import numpy as np

from cellfree_baselines.controls import bounded, level_for, rate_at
from cellfree_baselines.greedy.model import ChanceModel
from cellfree_baselines.greedy.outlook import BlindOutlook, Outlook, Plan
from cellfree_baselines.greedy.rates import first_rates
from cellfree_baselines.greedy.tracking.fades import Fades, transition
from cellfree_baselines.greedy.tracking.levels import Levels
from cellfree_baselines.greedy.tracking.margins import Margins, growth
from cellfree_gym import Config, ObservationView
from cellfree_gym.base.arrays import Bools, Floats, Floats32
from cellfree_gym.physics.doppler import doppler_phase

# Chosen for throughput on tuning seeds.
_HEADROOM = 0.7
"""A UE's usual level above that of its allocated rate, before the model has been read."""
_LOOK_AHEAD = 0.3
"""In Doppler phase. A UE that joins stays for a while, so it is judged by its level then."""
_LOYALTY = 0.06
"""A member's bonus. A swap spoils what is known of its neighbours' fades."""
_GENTLE_LEVEL, _GROWTH, _LEAST_SHARE = 0.5, 1.3, 0.1
"""These bend t / (1 + t) to the shape of the rate log2(1 + SINR), around a UE's usual level."""
_TRUST = 0.7
"""In a fade, where the rate cannot follow it."""


class Tracks:
    """Each UE's level: the model's part and the fade."""

    def __init__(self, config: Config, view: ObservationView) -> None:
        self.levels = Levels(level_for(first_rates(view.allocated_rate, view)) + _HEADROOM)
        self.fades = Fades(config)
        step = transition(_LOOK_AHEAD if doppler_phase(config) else 0)
        self._ahead: Floats = step[0] + step[1]

    def record(self, view: ObservationView) -> None:
        measured = view.active & self.levels.members
        self.fades.observe(measured, level_for(view.last_information) - self.levels.now)
        self.fades.advance()

    def move_to(self, members: Bools) -> None:
        self.levels.move_to(members)
        self.fades.upset(self.levels.joined, self.levels.left)

    def fades_ahead(self) -> Floats:
        return self.fades.offset + self.fades.state @ self._ahead


class AdaptiveOutlook(Outlook):
    """With the rate control, each UE sends just below its predicted level.

    A rate then follows its set, so a neighbour costs a share of the rate rather than an outage.
    """

    def __init__(self, config: Config, view: ObservationView) -> None:
        self.tracks, self._margins = Tracks(config, view), Margins()

    def record(self, view: ObservationView) -> None:
        self._margins.record(view.active, view.last_information)
        self.tracks.record(view)

    def forget(self, share: float) -> None:
        """The tracks do that by themselves."""

    def adopt(self, model: ChanceModel, view: ObservationView) -> ChanceModel:
        self.tracks.levels.adopt(model, view.covered)
        shares = np.maximum(1 - _GROWTH * growth(self.tracks.levels.usual), _LEAST_SHARE)
        self._shares = shares
        """Of t / (1 + t) at a UE's usual level. A high rate gains less from a higher one."""
        worth = model.worth * (shares / (1 - shares))[view.covered, None].astype(np.float32)
        return dataclasses.replace(model, worth=worth, gentle=True)

    def plan(self, view: ObservationView) -> Plan:
        usual = self.tracks.levels.usual
        rates = bounded(rate_at(usual + self.tracks.fades_ahead()))
        factors = (1 + _LOYALTY * view.active) / self._shares
        return Plan(rates, np.exp(usual + _GENTLE_LEVEL), factors)

    def send(self, view: ObservationView, members: Bools, chances: Floats32) -> Floats:
        self.tracks.move_to(members)
        fades = self.tracks.fades
        return self._margins.rates(
            members, self.tracks.levels.now + fades.mean(), fades.deviation()
        )


class WaryOutlook(BlindOutlook):
    """Without the rate control, a UE in a fade waits until its allocated rate is safe again."""

    def __init__(self, config: Config, view: ObservationView, doubt: float) -> None:
        super().__init__(config, view, doubt)
        self._tracks = Tracks(config, view)

    def record(self, view: ObservationView) -> None:
        super().record(view)
        self._tracks.record(view)

    def adopt(self, model: ChanceModel, view: ObservationView) -> ChanceModel:
        self._tracks.levels.adopt(model, view.covered)
        return model

    def plan(self, view: ObservationView) -> Plan:
        rates, thresholds, _ = super().plan(view)
        return Plan(rates, thresholds * np.exp(-_TRUST * self._tracks.fades.state[:, 1]))

    def send(self, view: ObservationView, members: Bools, chances: Floats32) -> None:
        super().send(view, members, chances)
        self._tracks.move_to(members)
