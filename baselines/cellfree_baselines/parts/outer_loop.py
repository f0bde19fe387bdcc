"""Outer-loop link adaptation: the rate rule of cellular networks."""

import math

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from cellfree_baselines.controls import action_rows, level_for, rate_at, set_rates
from cellfree_baselines.parts.base import Part, checked_number
from cellfree_gym import Config, ObservationView, Policy
from cellfree_gym.base.arrays import Floats, Floats32
from cellfree_gym.physics.doppler import doppler_phase

_PER_DB = math.log(10) / 10
_LARGEST_OFFSET_DB = 20.0
# Chosen for PFS's throughput on tuning seeds.
_TARGET_OUTAGE, _BLIND_TARGET_OUTAGE, _STEP_DB = 0.15, 0.27, 0.15
_HEADROOM_DB, _FIRST_OFFSET_DB = 1.5, -2.0
"""With `speed_mps`. The allocated rate has a margin of its own, and a sample has none."""
_HARMLESS_TURNOVER, _DISTRUST, _TURNOVER_STEP = 0.15, 0.8, 0.02
"""A sample says less if the interferers change. The turnover is the share of new UEs in a set."""


class OuterLoop(Part):
    """Chooses the rates for any policy: an estimate of each UE's SINR, plus an offset in dB.

    The offset falls by Δ on an outage and rises by Δ·t/(1 − t) on a success, so it rests where
    the share of outages is t. The estimate is the SINR of the allocated rate. With `speed_mps`,
    it is the last sample, which gives way to that as it ages, and the more the sets change.

    Args:
        policy: Chooses who transmits, and may choose the powers.
        target_outage: t, by default 0.15 with `speed_mps` and 0.27 without.
        step_db: Δ, by default 0.15.
    """

    _control = "rate"

    def __init__(
        self, policy: Policy, target_outage: float | None = None, step_db: float | None = None
    ) -> None:
        super().__init__(policy)
        self._target_outage = checked_number("target_outage", target_outage, 0.001, 0.999)
        self._step_db = checked_number("step_db", step_db, 0.001, 20)

    def reset(self, config: Config, seed: int | None = None) -> None:
        """Start an episode."""
        super().reset(config, seed)
        first = 0.0 if config.speed_mps is None else _FIRST_OFFSET_DB
        self._offsets_db: Floats = np.full(config.num_ues, first)
        self._was_active, self._turnover = np.zeros(config.num_ues, np.bool_), 0.0

    def _act(self, observation: Floats32, config: Config) -> ArrayLike:
        view = ObservationView(observation, config)
        self._adapt(view)
        usual = levels = level_for(view.allocated_rate)
        if config.speed_mps is not None:
            usual = usual + _PER_DB * _HEADROOM_DB
            freshness = special.j0(doppler_phase(config) * (view.idle_slots + 1)) ** 2
            last = np.where(view.last_information > 0, level_for(view.last_information), usual)
            levels = usual + self._trust(view) * freshness * (last - usual)
        rows = action_rows(self._schedule(observation, usual, levels), config)
        set_rates(rows, rate_at(levels + _PER_DB * self._offsets_db), view, config)
        return rows.ravel()

    def _schedule(self, observation: Floats32, usual: Floats, levels: Floats) -> ArrayLike:
        return self.policy.act(observation)

    def _trust(self, view: ObservationView) -> float:
        active = view.active
        new = int((active & ~self._was_active).sum()) / max(int(active.sum()), 1)
        self._turnover += _TURNOVER_STEP * (new - self._turnover)
        self._was_active = active
        return 1 - _DISTRUST * max(self._turnover - _HARMLESS_TURNOVER, 0)

    def _adapt(self, view: ObservationView) -> None:
        target, step_db = self._rule()
        steps = step_db * np.where(view.service_rate > 0, target / (1 - target), -1)
        offsets = self._offsets_db + steps * (view.active & (view.allocated_rate > 0))
        self._offsets_db = np.minimum(np.maximum(offsets, -_LARGEST_OFFSET_DB), _LARGEST_OFFSET_DB)

    def _own_parameters(self) -> dict[str, float]:
        return dict(zip(("target_outage", "step_db"), self._rule(), strict=True))

    def _rule(self) -> tuple[float, float]:
        is_blind = self._config is not None and self._config.speed_mps is None
        usual = _BLIND_TARGET_OUTAGE if is_blind else _TARGET_OUTAGE
        return self._target_outage or usual, self._step_db or _STEP_DB

    def _grid(self) -> dict[str, tuple[float, ...]]:
        return {"_target_outage": (0.05, 0.1, 0.2, 0.35), "_step_db": (0.03, 0.6)}
