"""Fading with a past, as in physics/doppler.py, for the UEs that transmit.

Each tap keeps its last `KNOTS` knots in a ring. The ring's position depends on the time alone, so
one set of weights serves all links, and a UE that was idle just fills in the knots that it missed.
"""

import numpy as np

from cellfree_gym.kernel.compiler import (
    LANES,
    complex_zeros,
    inline,
    load,
    load_split,
    short_loops,
    stage,
    total,
)
from cellfree_gym.kernel.radio.association import beam_of
from cellfree_gym.kernel.radio.draws import FADING, complex_normal
from cellfree_gym.kernel.radio.state import IMAG, REAL, Radio
from cellfree_gym.kernel.words import GAMMA, random_word
from cellfree_gym.physics.doppler import KNOTS, PHASES


@inline
def has_past(radio: Radio) -> bool:
    return len(radio.knots) > 0


@stage
def advance_time(radio: Radio) -> None:
    """Set this slot's `knot_weights`, and bring the senders' knots up to date."""
    time = radio.clock * radio.knots_per_slot
    radio.clock += 1
    first = int(time)
    row = int((time - first) * PHASES)
    beyond, table = (time - first) * PHASES - row, radio.doppler_filter
    for knot in range(KNOTS):
        weight = (1 - beyond) * table[row, knot] + beyond * table[row + 1, knot]
        radio.knot_weights[(first + knot) % KNOTS] = weight
    for place in range(radio.num_senders):
        ue = radio.sender[place]
        if radio.knots_drawn[ue] < first + KNOTS:
            _draw_knots(radio, ue, max(radio.knots_drawn[ue], first), first + KNOTS)


@stage
def filter_knots(radio: Radio, block: int) -> None:
    """Put one block's ν into the fading half of `draws`."""
    weights = radio.knot_weights
    for place in range(radio.num_senders):
        knots = radio.knots[radio.sender[place], block]
        for ru in range(knots.shape[0]):
            for tap in range(knots.shape[1]):
                fading = complex_zeros(weights)
                for first in range(0, KNOTS, LANES):
                    fading += load_split(knots, ru, tap, first) * load(weights, first)
                radio.draws[FADING, ru, tap, place] = total(fading)


@stage
def _draw_knots(radio: Radio, ue: int, start: int, stop: int) -> None:
    short_loops()
    knots, beams = radio.knots[ue], radio.antennas
    blocks, rus, taps = knots.shape[:3]
    for block in range(blocks):
        for ru in range(rus):
            for tap in range(taps):
                beam = np.int64(beam_of(radio, ue, ru, tap))
                process = ((ue * rus + ru) * beams + beam) * blocks + block
                key = random_word(radio.fading_key + np.uint64(process) * GAMMA)
                for knot in range(start, stop):
                    value = complex_normal(random_word(key + np.uint64(knot) * GAMMA))
                    knots[block, ru, tap, REAL, knot % KNOTS] = value.real
                    knots[block, ru, tap, IMAG, knot % KNOTS] = value.imag
    radio.knots_drawn[ue] = stop
