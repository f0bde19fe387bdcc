"""All that `cellfree_baselines` and `cellfree_agents` take from here beside the public names.

None of it is a promise to users. The modules are apart so that each loads only what it needs.
"""

from cellfree_gym.base.arrays import Bools, Floats, Floats32, Indices, Ints
from cellfree_gym.base.atomic import atomic_write
from cellfree_gym.config import OBJECTIVE_ALPHAS
from cellfree_gym.envs.per_ue.spaces import COLUMNS as PER_UE_COLUMNS
from cellfree_gym.interface.action import POWER_RANGE_DB, RATE_RANGE, checked_action
from cellfree_gym.interface.observation import (
    COVERED,
    EXPECTED_RATE,
    GAIN_SCALE_DB,
    SERVICE_RATE,
    row_of,
)
from cellfree_gym.physics.doppler import doppler_phase

__all__ = [
    "COVERED",
    "EXPECTED_RATE",
    "GAIN_SCALE_DB",
    "OBJECTIVE_ALPHAS",
    "PER_UE_COLUMNS",
    "POWER_RANGE_DB",
    "RATE_RANGE",
    "SERVICE_RATE",
    "Bools",
    "Floats",
    "Floats32",
    "Indices",
    "Ints",
    "atomic_write",
    "checked_action",
    "doppler_phase",
    "row_of",
]
