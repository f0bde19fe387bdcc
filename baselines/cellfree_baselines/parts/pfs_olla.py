"""PFS as a cellular network would run it."""

import numpy as np
from numpy.typing import ArrayLike

from cellfree_baselines.controls import can_track, rate_at
from cellfree_baselines.lyapunov.pfs import PFS
from cellfree_baselines.lyapunov.rule import PFS_LONG, Form, pfs_forms
from cellfree_baselines.parts.base import checked_number
from cellfree_baselines.parts.outer_loop import OuterLoop
from cellfree_gym import Config
from cellfree_gym.base.arrays import Floats, Floats32
from cellfree_gym.interface.observation import EXPECTED_RATE
from cellfree_gym.physics.doppler import doppler_phase

# Chosen for throughput on tuning seeds.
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

    def __init__(
        self,
        v: float | None = None,
        a_max: float | None = None,
        target_outage: float | None = None,
        step_db: float | None = None,
        hold_slots: int | None = None,
    ) -> None:
        super().__init__(_PatientPFS(v, a_max), target_outage, step_db)
        self._hold_slots = checked_number("hold_slots", hold_slots, 1, 1e9)
        if self._hold_slots and self._hold_slots % 1:
            raise ValueError(f"hold_slots={hold_slots!r}: must be a whole number")
        self._period = int(self._hold_slots or 1)

    @staticmethod
    def suits(config: Config) -> bool:
        """Without the rate control it is plain PFS."""
        return "rate" in config.controls

    def reset(self, config: Config, seed: int | None = None) -> None:
        """Start an episode."""
        super().reset(config, seed)
        frozen = can_track(config) and doppler_phase(config) * config.episode_slots < 1
        self._awareness = _FROZEN_AWARENESS if frozen else _AWARENESS
        turns = config.episode_slots * min(1, config.max_active / config.num_ues)
        usual = min(_HOLD_SLOTS, turns / _FEWEST_HOLDS) if _gains_by_holding(config) else 1
        self._period, self._slot = max(1, int(self._hold_slots or usual)), 0

    def _schedule(self, observation: Floats32, usual: Floats, levels: Floats) -> ArrayLike:
        rows = np.array(observation, np.float32).reshape(len(levels), -1)
        rows[:, EXPECTED_RATE] *= (rate_at(levels) / rate_at(usual)) ** self._awareness
        chosen = self.policy.act(rows.ravel())  # In every slot, as it keeps its queues.
        if self._slot % self._period == 0:
            self._held = chosen
        self._slot += 1
        return self._held

    def _own_parameters(self) -> dict[str, float]:
        return super()._own_parameters() | {"hold_slots": self._period}

    def _grid(self) -> dict[str, tuple[float, ...]]:
        return super()._grid() | {"_hold_slots": (1, 4, 8, 24)}

    def __repr__(self) -> str:
        return f"PFSOlla({', '.join(f'{n}={x:g}' for n, x in self.parameters().items())})"
