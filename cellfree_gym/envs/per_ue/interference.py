"""Who would be served in the last slot's set, and what each UE costs the others there.

Each serving link of a UE has a load z: the noise and the interference that the cluster cannot
cancel, over the signal. With θ the SINR that the UE's rate needs, its margin is
t = Σ beams / (1 + θ·z) over the links, and its chance of service t⁴ / (1 + t⁴).
"""

from typing import Any, NamedTuple

import numpy as np

from cellfree_gym.base.arrays import Floats32, Ints
from cellfree_gym.config import Config
from cellfree_gym.interface.neighbourhood import LINKS, find_neighbourhood
from cellfree_gym.interface.nulling import estimate_nulling
from cellfree_gym.interface.view import ObservationView
from cellfree_gym.kernel.compiler import LANES, entry, inline, load, splat, stage, total

# Trained agents rest on these, so they stay as they are when `greedy`'s are tuned anew.
_DIVERSITY, _NOISE, _LEAK = 1.2, 2.8, 1.1
_CROWDING, _EFFICIENCY = 0.7, 0.8
_ZERO, _ONE = np.float32(0), np.float32(1)


class Interference(NamedTuple):
    """One network's links. The neighbours lie along the last axis, and fill the vector lanes."""

    ues: Ints
    """(n,): the covered UEs."""
    neighbours: Ints
    """(n, neighbour)."""
    beams: Floats32
    """(n, LINKS): a link's largest share of the margin."""
    floor: Floats32
    """(n, LINKS): the load with no neighbour active."""
    added: Floats32
    """(n, LINKS, neighbour): the load that a neighbour adds at full power."""


def survey(view: ObservationView, config: Config) -> Interference:
    """From the links of one observation."""
    ues = np.flatnonzero(view.covered)
    if len(ues) == 0:
        none = np.zeros((0, LINKS), np.float32)
        return Interference(ues, ues[:, None], none, none, none[..., None])
    around = find_neighbourhood(view, config)
    residual = estimate_nulling(around, _CROWDING, _EFFICIENCY).residual
    signal = around.signal / around.beams
    return Interference(
        ues,
        ues[around.neighbours],
        _DIVERSITY * around.beams * around.serving,
        (_NOISE + _LEAK * around.background) / signal,
        np.ascontiguousarray(residual.mT * (_LEAK / signal[..., None])),
    )


POWER, THRESHOLD, WORTH, CHANCE, HARM = range(5)
"""The rows of `assess`'s table. The power is 0 for an idle UE, and 1 at most."""


@entry(
    "void(i8[::1], i8[:, ::1], f4[:, ::1], f4[:, ::1], f4[:, :, ::1], f4[:, ::1])",
    "the per-UE view",
)
def assess(
    ues: Ints, neighbours: Ints, beams: Floats32, floor: Floats32, added: Floats32, table: Floats32
) -> None:
    """Fill the (5, UE) table's CHANCE and HARM, from an `Interference` and the other three rows.

    A UE's harm is Σ worth × (chance without it − chance with it) over the other active UEs. An
    idle UE is assessed as if it alone joined, at full power.
    """
    width = neighbours.shape[1]
    powers, losses = np.empty(width, np.float32), np.empty(width, np.float32)
    loads = np.empty(LINKS, np.float32)
    table[CHANCE] = table[HARM] = 0
    for index, ue in enumerate(ues):
        for place in range(width):
            powers[place] = table[POWER, np.uint64(neighbours[index, place])]
        own_power = table[POWER, ue]
        threshold = table[THRESHOLD, ue] / (own_power if own_power > 0 else _ONE)
        margin = _ZERO
        for link in range(LINKS):
            loads[link] = floor[index, link] + _dot(added, index, link, powers)
            margin += beams[index, link] / (_ONE + threshold * loads[link])
        chance = table[CHANCE, ue] = _chance(margin)
        if own_power > 0:
            _losses(added[index], beams[index], loads, threshold, chance, powers, losses)
            worth = table[WORTH, ue]
            for place in range(width):
                table[HARM, np.uint64(neighbours[index, place])] += worth * losses[place]


@inline
def _dot(added: Floats32, index: int, link: int, powers: Floats32) -> Any:
    summed = splat(0.0)
    for first in range(0, len(powers), LANES):
        summed += load(added, index, link, first) * load(powers, first)
    return total(summed)


@inline
def _chance(margin: Any) -> Any:
    square = margin * margin
    return square * square / (_ONE + square * square)


@stage
def _losses(
    added: Floats32,
    beams: Floats32,
    loads: Floats32,
    threshold: np.float32,
    chance: np.float32,
    powers: Floats32,
    out: Floats32,
) -> None:
    """The chance that each neighbour takes from one UE, or would take by joining."""
    for place in range(len(out)):
        change = -powers[place] if powers[place] > 0 else _ONE
        margin = _ZERO
        for link in range(LINKS):
            changed = max(loads[link] + change * added[link, place], _ZERO)
            margin += beams[link] / (_ONE + threshold * changed)
        out[place] = abs(chance - _chance(margin))
