"""The RUs' sleep states and their power: in NumPy, and then compiled.

The figures are those of 3GPP TR 38.864 for base stations of category 1, in its set 1.
"""

import math
from typing import Annotated

import numpy as np

from cellfree_gym.base.arrays import Bools, Floats, Ints
from cellfree_gym.config import Config
from cellfree_gym.kernel.candidates import keep_candidates, keep_candidates_in_numpy
from cellfree_gym.kernel.compiler import Record, short_loops, stage
from cellfree_gym.kernel.state import Radio, Service

AWAKE, LIGHT, DEEP = range(3)
REQUESTS = (0.0, -0.5, -1.0)
"""For each state, a value of the action that asks for it."""

# By state, with the power relative to that of deep sleep
IDLE_POWER = (55.0, 25.0, 1.0)
TRANSITION_MS = (0.0, 3.0, 25.0)
EXTRA_ENERGY_MS = (0.0, 90.0, 1000.0)

_LOWEST_AWAKE, _LOWEST_LIGHT = np.float32(-1 / 3), np.float32(-2 / 3)
"""In 32 bits like the action space, so that a value on an edge counts alike in any precision."""
_SERVING_POWER = {"uplink": (110.0, 0.0), "downlink": (55 + 225 * 0.4, 225 * 0.6)}
"""Of an RU that serves a UE: a fixed part, and one that grows with the share of its power limit."""


def transition_slots(config: Config) -> list[int]:
    """By state, the slots that falling asleep takes, and waking likewise."""
    return [math.ceil(ms / 1000 / config.slot_seconds * (1 - 1e-12)) for ms in TRANSITION_MS]


class RuStates(Record):
    """An RU is in a sleep state from the first slot of falling asleep to the last of waking."""

    # The config, with powers as shares of full activity
    cost: float
    column: int
    serving_power: float
    load_power: float
    idle_power: Annotated[Floats, "three"]
    falling_power: Annotated[Floats, "three"]
    """The extra energy of a sleep, as a power in its first slot."""
    transition_slots: Annotated[Ints, "three"]

    state: Annotated[Ints, "ru"]
    is_waking: Annotated[Bools, "ru"]
    slots_left: Annotated[Ints, "ru"]
    """Of the transition, after this slot."""
    has_fallen: Annotated[Bools, "ru"]
    """Whether it began to fall asleep in this slot."""
    is_awake: Annotated[Bools, "ru"]
    served_ues: Annotated[Ints, "ru"]
    ru_power: Annotated[Floats, "ru"]

    def __init__(self, config: Config) -> None:
        super().__init__(ru=config.num_rus)
        fixed, by_load = _SERVING_POWER[config.direction]
        full = fixed + by_load
        self.cost = config.power_cost
        self.serving_power, self.load_power = fixed / full, by_load / full
        self.idle_power = np.divide(IDLE_POWER, full)
        self.falling_power = np.divide(EXTRA_ENERGY_MS, full * 1000 * config.slot_seconds)
        self.transition_slots[:] = transition_slots(config)


def follow_requests_in_numpy(rus: RuStates, service: Service, radio: Radio) -> None:
    values = service.ru_action[:, 0].clip(-1, 1).astype(np.float32)
    wanted = 2 - np.digitize(values, [_LOWEST_LIGHT, _LOWEST_AWAKE])
    is_free = rus.slots_left == 0
    state = np.where(is_free & rus.is_waking, AWAKE, rus.state)
    rus.has_fallen = falls = is_free & (wanted > state)
    wakes = is_free & (wanted == AWAKE) & (state != AWAKE)
    rus.state = np.where(falls, wanted, state)
    rus.is_waking = np.where(is_free, wakes, rus.is_waking)
    left = np.where(falls | wakes, rus.transition_slots[rus.state], rus.slots_left)
    rus.slots_left = np.maximum(left - 1, 0)
    keep_candidates_in_numpy(radio, np.broadcast_to(rus.state == AWAKE, radio.candidates.shape))


def draw_power_in_numpy(rus: RuStates, radio: Radio) -> None:
    rus.served_ues = radio.serves[:, : radio.num_senders].sum(axis=1)
    resting = rus.idle_power[rus.state] + rus.has_fallen * rus.falling_power[rus.state]
    serving = rus.serving_power + rus.load_power * radio.ru_load
    rus.ru_power = np.where(rus.served_ues > 0, serving, resting)


@stage
def follow_requests(rus: RuStates, service: Service, radio: Radio) -> None:
    """Move each RU on by a slot, and bar the links of those that sleep in it.

    An RU can only go deeper or wake, and ignores requests during a transition.
    """
    short_loops()
    for ru in range(len(rus.state)):
        rus.has_fallen[ru] = False
        if rus.slots_left[ru] == 0:
            value = np.float32(service.ru_action[ru, 0])
            wanted = AWAKE if value >= _LOWEST_AWAKE else LIGHT if value >= _LOWEST_LIGHT else DEEP
            state = AWAKE if rus.is_waking[ru] else rus.state[ru]
            rus.has_fallen[ru] = wanted > state
            rus.is_waking[ru] = wanted == AWAKE and state != AWAKE
            rus.state[ru] = max(state, wanted)
            if rus.has_fallen[ru] or rus.is_waking[ru]:
                rus.slots_left[ru] = rus.transition_slots[rus.state[ru]]
        rus.slots_left[ru] = max(rus.slots_left[ru] - 1, 0)
        rus.is_awake[ru] = rus.state[ru] == AWAKE
    for ue in range(len(radio.candidates)):
        keep_candidates(radio, ue, rus.is_awake)


@stage
def draw_power(rus: RuStates, radio: Radio) -> None:
    """Set `served_ues` and `ru_power`."""
    short_loops()
    for ru in range(len(rus.state)):
        served, state = 0, rus.state[ru]
        for place in range(radio.num_senders):
            served += radio.serves[ru, place]
        power = rus.idle_power[state] + rus.has_fallen[ru] * rus.falling_power[state]
        if served:
            power = rus.serving_power + rus.load_power * radio.ru_load[ru]
        rus.served_ues[ru], rus.ru_power[ru] = served, power


@stage
def charge_power(rus: RuStates, service: Service) -> None:
    """Take the cost of the RUs' mean power off the reward."""
    summed = 0.0
    for ru in range(len(rus.ru_power)):
        summed += rus.ru_power[ru]
    service.reward[0] -= rus.cost * summed / len(rus.ru_power)
