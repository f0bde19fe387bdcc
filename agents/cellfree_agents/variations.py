"""Networks near the training config, so that the weights carry over to such."""

import math
from typing import Any

import numpy as np

from cellfree_gym import Config
from cellfree_gym.network.drop import draw_layout

ANTENNA_FACTORS = (1, 1, 2, 4)
TASK_FACTORS = {
    "speed_mps": (0.5, 10.0),
    "offered_bps": (0.65, 1.35),
    "packet_bits": (0.1, 1.0),
    "deadline_slots": (0.18, 1.0),
}
"""The lowest and the highest factor on each."""

_VARIED_SHARE = 0.4
_OTHER_POWER_SHARE = 0.3
"""Of the varied networks."""
_POWER_SHIFTS_DB = (-15.0, 40.0)
_HIGHEST_SNR_DB = 80.0
"""The observation shows no more."""


def resize(config: Config, rng: np.random.Generator) -> dict[str, Any]:
    """Random changes of size and load at the same density, and none for a layout."""
    if config.layout is not None:
        return {}
    size, load = 2 ** rng.uniform(-1.2, 1.2), 2 ** rng.uniform(-0.4, 0.4)
    # An even number, as a prime one would put all RUs in one row.
    rus = max(1, round(config.num_rus * size / 2) * 2)
    size = rus / config.num_rus
    changes = {
        "num_rus": rus,
        "num_ues": math.ceil(config.num_ues * size),
        "max_active": math.ceil(min(config.max_active, config.num_ues) * size * load),
        "area_side_m": config.area_side_m * math.sqrt(size),
    }
    return within_limits(config, changes)


def vary(config: Config, rng: np.random.Generator) -> dict[str, Any]:
    """Random changes of size, load, antennas and power: mostly none, and none for a layout."""
    if config.layout is not None or rng.random() > _VARIED_SHARE:
        return {}
    changes = resize(config, rng)
    changes["num_antennas"] = config.num_antennas * int(rng.choice(ANTENNA_FACTORS))
    if rng.random() < _OTHER_POWER_SHARE:
        example = draw_layout(config, rng)
        shift_db = min(rng.uniform(*_POWER_SHIFTS_DB), _HIGHEST_SNR_DB - example.snr_db.max())
        assert example.tx_power_dbm is not None
        changes["tx_power_dbm"] = example.tx_power_dbm + shift_db
    return within_limits(config, changes)


def vary_task(config: Config, rng: np.random.Generator) -> dict[str, Any]:
    """Random changes of size, and of the speed and the traffic where the config has them."""
    changes = resize(config, rng)
    speed, load, packets = rng.random(3)
    if config.speed_mps is not None:
        changes["speed_mps"] = _scaled(config, "speed_mps", speed)
    if config.offered_bps is not None:
        changes["offered_bps"] = _scaled(config, "offered_bps", load)
        for name in ("packet_bits", "deadline_slots"):
            changes[name] = math.ceil(_scaled(config, name, packets))
    return within_limits(config, changes)


def _scaled(config: Config, name: str, position: float) -> float:
    low, high = TASK_FACTORS[name]
    return float(getattr(config, name) * low * (high / low) ** position)


def within_limits(config: Config, changes: dict[str, Any]) -> dict[str, Any]:
    try:
        config.replace(**changes)
    except ValueError:
        return {}
    return changes
