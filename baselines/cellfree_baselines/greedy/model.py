"""The form in which a formula or a network states who harms whom."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from cellfree_gym import Config
from cellfree_gym.base.arrays import Floats32, Ints
from cellfree_gym.interface.neighbourhood import Neighbourhood

Terms = tuple[Floats32, Floats32, Floats32]
"""The `floor`, `worth` and `harm` of some UEs."""

_PAIRS_AT_ONCE = 2**13
"""Of UEs and their neighbours. The planner needs up to 10 kB for each."""


@dataclass(frozen=True)
class ChanceModel:
    """In a set, UE k has the loads z = floor[k] + Σ harm[k, n] over its active neighbours n.

    If its rate needs the SINR θ, it is served with the chance t⁴ / (1 + t⁴), where
    t = Σ worth[k] / (1 + θ·z). On several resource blocks, `sharpness` steepens it.
    """

    floor: Floats32
    """(UE, term)"""
    worth: Floats32
    """(UE, term)"""
    harm: Floats32
    """(UE, neighbour, term)"""
    neighbours: Ints
    """(UE, neighbour), whole lanes wide. A place that holds the UE itself is empty and harmless."""
    gentle: bool = False
    """The rates follow the set: t / (1 + t), a share of the rate, stands in the chance's place."""


def sharpness(config: Config) -> float:
    """How many times as steep the chance is as on one resource block."""
    return min(math.pow(config.resource_blocks, 0.25), 2.0)


def build_model(around: Neighbourhood, terms_of: Callable[[Neighbourhood], Terms]) -> ChanceModel:
    """Ask `terms_of` about so many UEs at a time that its memory stays small."""
    num_ues, width = around.neighbours.shape
    step = max(_PAIRS_AT_ONCE // width, 1)
    parts = (terms_of(around.of(slice(at, at + step))) for at in range(0, num_ues, step))
    floor, worth, harm = map(np.concatenate, zip(*parts, strict=True))
    return ChanceModel(floor, worth, harm, around.neighbours)
