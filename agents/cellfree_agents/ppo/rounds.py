"""The rounds of soft selection for one observation, compiled. `network.py` has them in torch.

In NumPy a round is some fifty calls on short arrays. Only its two products with the harms remain
there, as that matrix may be dense or sparse.
"""

import math
from typing import Annotated

import numpy as np

from cellfree_agents.ppo.formulas import CHANNELS, MIN_SINR, ROUND_SETTINGS, ROUNDS, Array, Terms
from cellfree_gym.base.arrays import Floats32
from cellfree_gym.kernel.compiler import Record, entry, inline


class Climb(Record):
    """The fields of `Terms`, and what a round hands on."""

    base: Annotated[Floats32, "channel", "ue"]
    sharpness: Annotated[Floats32, "ue"]
    threshold: Annotated[Floats32, "ue"]
    now: Annotated[Floats32, "ue"]
    later: Annotated[Floats32, "ue"]
    bonus: Annotated[Floats32, "ue"]
    covered: Annotated[Floats32, "ue"]
    logit: Annotated[Floats32, "ue"]
    settings: Annotated[Floats32, "round", "setting"]
    active: Annotated[Floats32, "ue"]
    exposure: Annotated[Floats32, "channel", "ue"]
    gain: Annotated[Floats32, "ue"]


_climb_at = Climb.at


def new_climb(num_ues: int) -> Climb:
    return Climb(ue=num_ues, channel=CHANNELS, round=ROUNDS, setting=ROUND_SETTINGS)


def run_rounds(climb: Climb, terms: Terms, harm: Array, places: int) -> tuple[Floats32, Floats32]:
    """The last round's logit and gain. They lie in `climb`, until its next use."""
    for name, values in zip(Terms._fields, terms, strict=True):
        setattr(climb, name, values)
    assess, move, address = _assess.compiled, _move.compiled, climb.address
    active, exposure, harm_by_victim = climb.active, climb.exposure.ravel(), harm.T
    active[:] = (0.5 + 0.5 * np.tanh(0.5 * terms.logit)) * terms.covered
    for index in range(ROUNDS):
        assess(address, harm_by_victim.dot(active))
        move(address, harm.dot(exposure), index, places)
    return climb.logit, climb.gain


@inline
def _sigmoid(value: float) -> float:
    return 1 / (1 + math.exp(-value))


@entry("void(i8, f4[::1])")
def _assess(address: int, harms: Floats32) -> None:
    """Each UE's own gain, and how fast its worth falls with the harm to each of its channels."""
    climb = _climb_at(address)
    exposure, count = climb.exposure, len(climb.gain)
    for channel in range(CHANNELS):
        for ue in range(count):
            exposure[channel, ue] = math.exp(climb.base[channel, ue] - harms[channel * count + ue])
    for ue in range(count):
        sinr = MIN_SINR
        for channel in range(CHANNELS):
            sinr += exposure[channel, ue]
        now, later, sharpness = climb.now[ue], climb.later[ue], climb.sharpness[ue]
        success = _sigmoid(sharpness * (math.log(sinr) - climb.threshold[ue]))
        climb.gain[ue] = now * success + later * math.log(1 + sinr) + climb.bonus[ue]
        slope = now * sharpness * success * (1 - success) / sinr + later / (1 + sinr)
        for channel in range(CHANNELS):
            exposure[channel, ue] *= climb.active[ue] * slope


@entry("void(i8, f4[::1], i8, i8)")
def _move(address: int, costs: Floats32, index: int, places: int) -> None:
    """Take the costs from the gains, and move the logits by what is left, less a common price."""
    climb = _climb_at(address)
    step, keep, idle_cost, active_cost = climb.settings[index]
    logit, excess, doubts = climb.logit, -float(places), 1e-6
    for ue in range(len(logit)):
        active = climb.active[ue]
        climb.gain[ue] -= costs[ue] * (idle_cost + (active_cost - idle_cost) * active)
        change = (1.1 * keep - 1) * logit[ue] + 2.2 * step * climb.gain[ue]
        doubt = active * (1.02 - active) + 0.005 * climb.covered[ue]
        excess += active + doubt * change
        doubts += doubt
        logit[ue] += change
    for ue in range(len(logit)):
        logit[ue] -= excess / doubts if excess > 0 else 0.0
        climb.active[ue] = _sigmoid(logit[ue]) * climb.covered[ue]
