"""The action's columns beside the score: each UE's rate and power."""

import math

from cellfree_gym.interface.action import POWER_RANGE_DB, RATE_RANGE
from cellfree_gym.kernel.compiler import short_loops, stage
from cellfree_gym.kernel.radio.state import Radio
from cellfree_gym.kernel.service.state import Service

_LOG_RATE_RANGE, _LOG_POWER_RANGE = math.log(RATE_RANGE), POWER_RANGE_DB / 10 * math.log(10)


@stage
def apply_controls(service: Service, radio: Radio) -> None:
    """Set `rate_factor` to 4^a, and the active UEs' `power` to 20·min(a, 0) dB, for a within ±1."""
    short_loops()
    action, width = service.action, service.action_width
    if service.rate_column:
        for ue in range(len(service.rate_factor)):
            value = min(max(action[ue * width + service.rate_column], -1.0), 1.0)
            service.rate_factor[ue] = math.exp(_LOG_RATE_RANGE * value)
    if service.power_column:
        for index in range(radio.num_active):
            ue = radio.order[index]
            value = min(max(action[ue * width + service.power_column], -1.0), 0.0)
            radio.power[ue] = math.exp(_LOG_POWER_RANGE * value)
