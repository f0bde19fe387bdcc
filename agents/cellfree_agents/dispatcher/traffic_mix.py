"""Traffic near the training config's, so that the weights carry over to such."""

import math

import numpy as np

from cellfree_agents.variations import resize, within_limits
from cellfree_gym import Config

FACTORS = {"offered_bps": (0.6, 1.45), "packet_bits": (0.08, 1.5), "deadline_slots": (0.12, 1.6)}
"""The least and the most, on the config's values."""

_NEAR_LOADS = (0.88, 1.1)
_FAR_LOAD_SHARE, _OTHER_PACKETS_SHARE, _RESIZED_SHARE = 0.35, 0.5, 0.15
_DEADLINE_POWER, _DEADLINE_FACTORS = 0.75, (0.7, 1.4)
"""Smaller packets come with shorter deadlines."""


def vary_traffic(config: Config, rng: np.random.Generator) -> Config:
    """Another load, often other packets, and at times another size of network."""
    assert config.offered_bps is not None

    def factor(bounds: tuple[float, float]) -> float:
        return math.exp(rng.uniform(*np.log(bounds)))

    changes = resize(config, rng) if rng.random() < _RESIZED_SHARE else {}
    loads = FACTORS["offered_bps"] if rng.random() < _FAR_LOAD_SHARE else _NEAR_LOADS
    changes["offered_bps"] = config.offered_bps * factor(loads)
    if rng.random() < _OTHER_PACKETS_SHARE:
        size = factor(FACTORS["packet_bits"])
        patience = size**_DEADLINE_POWER * factor(_DEADLINE_FACTORS)
        changes["packet_bits"] = math.ceil(config.packet_bits * size)
        changes["deadline_slots"] = math.ceil(config.deadline_slots * patience)
    return config.replace(**within_limits(config, changes))
