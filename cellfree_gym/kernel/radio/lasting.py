"""Pilots and clusters that last. A slot only has to keep UEs that conflict apart.

The senders on each pilot form a list, from `last_holder` back through `earlier_holder`. Both hold
a place plus 1, so that 0 ends the list.
"""

import numpy as np

from cellfree_gym.kernel.compiler import flat, inline, short_loops, stage
from cellfree_gym.kernel.radio.state import Radio


@inline
def pilots_last(radio: Radio) -> bool:
    return len(radio.lasting_pilot) > 0


@stage
def start_joining(radio: Radio) -> None:
    radio.num_senders = 0
    serves = flat(radio.serves)
    for index in range(len(serves)):
        serves[index] = False
    for pilot in range(len(radio.last_holder)):
        radio.last_holder[pilot] = 0


@inline
def join_unless_in_conflict(radio: Radio, ue: int) -> None:
    """Make the UE a sender with its own pilot and cluster."""
    short_loops()
    pilot, size, place = radio.lasting_pilot[ue], radio.lasting_size[ue], radio.num_senders
    cluster, holder, in_conflict = radio.lasting_cluster[ue], radio.last_holder[pilot], False
    while radio.has_rival[ue] and holder:
        other = np.uint32(holder - 1)
        for member in range(size):
            ru = cluster[member]
            in_conflict |= radio.serves[ru, other] & _share_a_beam(
                radio, ru, ue, radio.sender[other]
            )
        holder = radio.earlier_holder[other]
    if in_conflict:
        return
    for member in range(size):
        radio.cluster[member, place] = cluster[member]
        radio.serves[cluster[member], place] = True
    radio.sender[place], radio.pilot[place], radio.cluster_size[place] = ue, pilot, size
    radio.earlier_holder[place], radio.last_holder[pilot] = radio.last_holder[pilot], place + 1
    radio.num_senders = place + 1


@inline
def _share_a_beam(radio: Radio, ru: int, ue: int, other: int) -> bool:
    """Two runs of beams on a circle meet if either starts within the other."""
    ahead = np.int64(radio.first_port[other, ru]) - np.int64(radio.first_port[ue, ru])
    if radio.draws.shape[2] == 1:
        return bool(ahead == 0)
    ahead += radio.antennas * (ahead < 0)
    behind = radio.antennas - ahead
    return bool((ahead < radio.beam_count[ue, ru]) | (behind < radio.beam_count[other, ru]))
