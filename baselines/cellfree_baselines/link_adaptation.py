"""Outer-loop link adaptation (OLLA), the rate rule of cellular networks, and PFS inside it."""

import math
from typing import Any, ClassVar

import numpy as np
from scipy import special

from cellfree_baselines.controls import (
    can_track,
    log_sinr_for,
    rate_at,
    set_rates,
)
from cellfree_baselines.lyapunov import PFS
from cellfree_baselines.lyapunov.rule import PFS_LONG, Form, pfs_forms
from cellfree_baselines.part import Grid, Part
from cellfree_baselines.scheduler import checked_count, checked_number
from cellfree_gym import Config, ObservationView, Policy
from cellfree_gym.base.arrays import Floats, Floats32
from cellfree_gym.extensions.controls import RATE_RANGE
from cellfree_gym.extensions.mobility.fading import doppler_phase
from cellfree_gym.interface.observation import observation_rows

_PER_DB = math.log(10) / 10
_LARGEST_OFFSET_DB = 20.0
# Chosen for PFS's throughput on tuning seeds.
_TARGET_OUTAGE, _BLOCK_FADING_TARGET_OUTAGE, _STEP_DB = 0.15, 0.27, 0.15
_LARGEST_STEP_DB = 3.0
_DIVERSITY = 2.0
"""d in P(outage) = 1 − exp(−c·SINRᵈ), which tells how far off another target's offset lies."""
_HEADROOM_DB, _FIRST_OFFSET_DB = 1.5, -2.0
"""With `speed_mps`. The allocated rate has a margin of its own, and a sample has none."""
_HARMLESS_TURNOVER, _DISTRUST, _TURNOVER_STEP = 0.15, 0.8, 0.02
"""A sample says less if the interferers change. The turnover is the share of new UEs in a set."""
_TOLERANCE = 0.5
"""A target t is missed beyond chance plus this share of t or 1 − t, whichever is less."""

# For `PFSOlla`, chosen likewise.
_HOLD_SLOTS, _FEWEST_HOLDS = 12, 30
"""A set is held for so many slots, or for fewer if a UE would get fewer turns in the episode."""
_AWARENESS, _FROZEN_AWARENESS = 1.7, 0.5
"""E[k] is multiplied by this power of the UE's predicted rate over its usual one. The second is
for fades that outlast the episode, which no UE can wait out."""
_FASTEST_PHASE = 1.3
"""In radians per slot. Faster fading is too new in each slot for a held set to help."""
_TRACKING = PFS_LONG._replace(
    name="PFS, tracking", constants=(0.12, 0.025), grid=((0.06, 0.12, 0.24), (0.012, 0.025, 0.05))
)


class OuterLoop(Part):
    """Chooses the rates for any policy: an estimate of each UE's SINR, plus an offset in dB.

    The offset falls by Δ on an outage and rises by Δ·t/(1 − t) on a success, so it rests where
    the share of outages is t. The estimate is the SINR of the allocated rate. With `speed_mps`,
    it is the last sample, which gives way to that as it ages, and the more the sets change.
    The rule is that of Sampath, Kumar and Holtzman, IEEE VTC 1997.

    Args:
        policy: As for `FractionalPower`.
        target_outage: t, by default 0.15 with `speed_mps` and 0.27 without.
        step_db: Δ, by default 0.15, and for t < 0.15 more in proportion, up to 3: the offset
            moves only as often as outages happen.
    """

    _control, _may_idle, _reads_links = "rate", True, False
    _grid: ClassVar[Grid] = (("target_outage", (0.05, 0.1, 0.2, 0.35)), ("step_db", (0.03, 0.6)))
    _attempts = _outages = 0

    def __init__(
        self,
        policy: Policy | str | None = None,
        target_outage: float | None = None,
        step_db: float | None = None,
        **parameters: Any,
    ) -> None:
        super().__init__(
            policy,
            parameters,
            target_outage=checked_number("target_outage", target_outage, 0.001, 0.999),
            step_db=checked_number("step_db", step_db, 0.001, 20),
        )

    @classmethod
    def suits(cls, config: Config) -> bool:
        """Comparisons list `pfs-olla` in its place."""
        return False

    def reset(self, config: Config, seed: int | None = None) -> None:
        """Start an episode."""
        super().reset(config, seed)
        first = 0.0 if config.speed_mps is None else _FIRST_OFFSET_DB
        first += _head_start_db(self._values["target_outage"])
        self._offsets_db: Floats = np.full(config.num_ues, first)
        self._attempts = self._outages = 0
        self._was_active, self._turnover = np.zeros(config.num_ues, np.bool_), 0.0

    def cautions(self) -> list[str]:
        """The policy's, and whether the episode missed a `target_outage` that was given."""
        cautions, target = super().cautions(), self._given.get("target_outage")
        if target and self._attempts:
            share = self._outages / self._attempts
            chance = 3 * math.sqrt(target * (1 - target) / self._attempts)
            if abs(share - target) > chance + _TOLERANCE * min(target, 1 - target):
                cautions.append(
                    f"the share of outages was {share:.2g}, and not target_outage={target:g}. "
                    "A larger step_db or a longer episode helps, unless the target needs rates "
                    f"beyond the control's reach: 1/{RATE_RANGE:g} to {RATE_RANGE:g} times the "
                    "allocated one"
                )
        return cautions

    def _act(self, observation: Floats32, config: Config) -> Floats:
        view = ObservationView(observation, config)
        self._adapt(view)
        usual = predicted = log_sinr_for(view.allocated_rate)
        if config.speed_mps is not None:
            usual = usual + _PER_DB * _HEADROOM_DB
            freshness = special.j0(doppler_phase(config) * (view.idle_slots + 1)) ** 2
            last = np.where(view.last_information > 0, log_sinr_for(view.last_information), usual)
            predicted = usual + self._trust(view) * freshness * (last - usual)
        action = self._schedule(observation, usual, predicted, config)
        set_rates(action, rate_at(predicted + _PER_DB * self._offsets_db), view, config)
        return action

    def _schedule(
        self, observation: Floats32, usual: Floats, predicted: Floats, config: Config
    ) -> Floats:
        return self._ask(observation, config)

    def _trust(self, view: ObservationView) -> float:
        active = view.active
        new = int((active & ~self._was_active).sum()) / max(int(active.sum()), 1)
        self._turnover += _TURNOVER_STEP * (new - self._turnover)
        self._was_active = active
        return 1 - _DISTRUST * max(self._turnover - _HARMLESS_TURNOVER, 0)

    def _adapt(self, view: ObservationView) -> None:
        target, step_db = self._values["target_outage"], self._values["step_db"]
        tried, failed = view.active & (view.allocated_rate > 0), view.service_rate == 0
        self._attempts += int(tried.sum())
        self._outages += int((tried & failed).sum())
        offsets = self._offsets_db + tried * step_db * np.where(failed, -1, target / (1 - target))
        self._offsets_db = np.minimum(np.maximum(offsets, -_LARGEST_OFFSET_DB), _LARGEST_OFFSET_DB)

    def _defaults(self, config: Config) -> dict[str, float]:
        target = _BLOCK_FADING_TARGET_OUTAGE if config.speed_mps is None else _TARGET_OUTAGE
        rarity = max(1, _TARGET_OUTAGE / self._given.get("target_outage", target))
        return {"target_outage": target, "step_db": min(rarity * _STEP_DB, _LARGEST_STEP_DB)}


def _head_start_db(target: float) -> float:
    """How far the resting offset of this target lies from that of the nearest usual one."""
    usual = min(max(target, _TARGET_OUTAGE), _BLOCK_FADING_TARGET_OUTAGE)
    return 10 / _DIVERSITY * math.log10(math.log1p(-target) / math.log1p(-usual))


def _gains_by_holding(config: Config) -> bool:
    return (
        can_track(config) and config.offered_bps is None and doppler_phase(config) < _FASTEST_PHASE
    )


class _PatientPFS(PFS):
    """Its queues are long enough for a UE to wait out a fade."""

    @staticmethod
    def forms(config: Config) -> tuple[Form, ...]:
        return (_TRACKING,) if _gains_by_holding(config) else pfs_forms(config)


class PFSOlla(OuterLoop):
    """`PFS` in an `OuterLoop`. With `speed_mps` it also holds its sets, and prefers good fades.

    Args:
        v, a_max: As for `PFS`.
        target_outage, step_db: As for `OuterLoop`.
        hold_slots: It picks a set once in so many slots, since a rate is easier to predict while
            the interferers stay. By default 12 with `speed_mps` and full buffers, and else 1.
    """

    _grid = (*OuterLoop._grid, ("hold_slots", (1, 4, 8, 24)))

    def __init__(
        self,
        v: float | None = None,
        a_max: float | None = None,
        target_outage: float | None = None,
        step_db: float | None = None,
        hold_slots: int | None = None,
    ) -> None:
        super().__init__(_PatientPFS(v, a_max), target_outage, step_db)
        if slots := checked_count("hold_slots", hold_slots):
            self._given["hold_slots"] = slots

    @classmethod
    def suits(cls, config: Config) -> bool:
        """Without the rate control it is plain PFS."""
        return "rate" in config.controls

    def reset(self, config: Config, seed: int | None = None) -> None:
        """Start an episode."""
        super().reset(config, seed)
        frozen = can_track(config) and doppler_phase(config) * config.episode_slots < 1
        self._awareness = _FROZEN_AWARENESS if frozen else _AWARENESS
        self._slot = 0

    def _schedule(
        self, observation: Floats32, usual: Floats, predicted: Floats, config: Config
    ) -> Floats:
        shown = np.array(observation, np.float32)
        expected = observation_rows(config).column(shown, "expected_rate")
        expected *= (rate_at(predicted) / rate_at(usual)) ** self._awareness
        chosen = self._ask(shown, config)  # In every slot, as it keeps its queues.
        if self._slot % self._values["hold_slots"] == 0:
            self._held = chosen
        self._slot += 1
        return self._held.copy()

    def _defaults(self, config: Config) -> dict[str, float]:
        turns = config.episode_slots * min(1, config.max_active / config.num_ues)
        slots = min(_HOLD_SLOTS, turns / _FEWEST_HOLDS) if _gains_by_holding(config) else 1
        return super()._defaults(config) | {"hold_slots": max(1, int(slots))}

    def __repr__(self) -> str:
        return f"PFSOlla({', '.join(f'{n}={x:g}' for n, x in self.parameters().items())})"
