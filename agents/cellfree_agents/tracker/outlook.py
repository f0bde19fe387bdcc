"""Greedy's outlook, with the networks in the place of its rules for rates and prospects."""

from collections.abc import Mapping

import numpy as np

from cellfree_agents.tracker.features import Witness
from cellfree_agents.tracker.network import forward, mixture
from cellfree_baselines.controls import bounded, rate_at
from cellfree_baselines.greedy.rates import Plan
from cellfree_baselines.greedy.tracking import LinkAdaptation
from cellfree_gym import Config, ObservationView
from cellfree_gym.base.arrays import Bools, Floats, Floats32

_MARGINS = np.linspace(-0.2, 3.4, 19, dtype=np.float32)[:, None]
"""The rates that are tried lie so many mean widths below the mixture's mean."""


class LearnedOutlook(LinkAdaptation):
    """It keeps greedy's tracks and search."""

    def __init__(
        self, config: Config, view: ObservationView, arrays: Mapping[str, Floats32]
    ) -> None:
        super().__init__(config, view)
        self.witness, self._arrays = Witness(config, self.tracks), arrays

    def record(self, view: ObservationView) -> None:
        self.witness.record(view)
        self.tracks.record(view)

    def plan(self, view: ObservationView) -> Plan:
        plan = super().plan(view)
        corrections = self._prospects(self.witness.before_choice())
        return plan._replace(rates=bounded(plan.rates * np.exp(corrections)))

    def _prospects(self, features: Floats32) -> Floats32:
        corrections: Floats32 = forward(self._arrays, "prospect", features)[:, 0]
        return corrections

    def send(self, view: ObservationView, members: Bools, chances: Floats32) -> Floats:
        levels, fades = self.tracks.log_sinr, self.tracks.fades
        before = levels.members
        self.tracks.move_to(members)
        features = self.witness.after_choice(before)[members]
        rates = np.zeros(len(members))
        rates[members] = self._rates(
            features, (levels.now + fades.mean())[members], fades.deviation()[members]
        )
        return rates

    def _rates(self, features: Floats32, levels: Floats, deviations: Floats) -> Floats:
        outputs = forward(self._arrays, "level", features)
        return best_rates(levels, *mixture(np, outputs, deviations.astype(np.float32)))


def best_rates(levels: Floats, shares: Floats32, centres: Floats32, widths: Floats32) -> Floats:
    """About the r with the largest r·P(I > r), for mixtures around the `levels`."""
    tried = np.vecdot(shares, centres) - _MARGINS * np.vecdot(shares, widths)
    halves = np.tanh((centres.T[:, None] - tried) / (2 * widths.T[:, None]))
    chances = (shares.T[:, None] * (1 + halves)).sum(axis=0) / 2
    rates = rate_at(levels + tried)
    best: Floats = rates[(rates * chances).argmax(axis=0), np.arange(len(levels))]
    return best
