"""All that `cellfree_baselines` and `cellfree_agents` take from here beside the public names.

None of it is a promise to users. The modules are apart so that each loads only what it needs.
"""

from cellfree_gym.base.arrays import Bools, Floats, Floats32, Ints
from cellfree_gym.base.atomic import atomic_write
from cellfree_gym.config import OBJECTIVE_ALPHAS
from cellfree_gym.interface.observation import COVERED, EXPECTED_RATE, SERVICE_RATE

__all__ = [
    "COVERED",
    "EXPECTED_RATE",
    "OBJECTIVE_ALPHAS",
    "SERVICE_RATE",
    "Bools",
    "Floats",
    "Floats32",
    "Ints",
    "atomic_write",
]
