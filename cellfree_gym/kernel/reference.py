"""The NumPy back end's radio stages: they run physics/, and fill the same `Radio`."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from cellfree_gym.base.arrays import Complexes, Floats, Ints
from cellfree_gym.base.limits import MAX_RATE
from cellfree_gym.kernel.candidates import candidate_mask
from cellfree_gym.kernel.state import DATA, PILOT_AND_DATA, Radio
from cellfree_gym.network.links import Links
from cellfree_gym.physics.checked import blame
from cellfree_gym.physics.slot import (
    Draws,
    associate,
    cluster_members,
    combine,
    draw,
    mutual_information,
)
from cellfree_gym.physics.uplink import NO_PILOT, Association, Uplink


class Reference:
    """Steps 1 to 7 for the UEs in `radio.order`, with what each stage hands to the next."""

    links: Links
    bars_links = False
    """Whether a stage may have dropped some of the radio's candidates."""
    association: Association | None
    """None in a slot without active UEs."""
    draws: Draws
    receiver: Complexes
    channel: Complexes

    def __init__(self, uplink: Uplink, radio: Radio, entropy: list[int]) -> None:
        self._uplink, self._radio = uplink, radio
        self._rng = np.random.default_rng(np.array(entropy, np.uint64))

    def associate(self, rule: Callable[[Uplink, Links, Ints], Association] = associate) -> None:
        """Form pilots and clusters by the rule, and scale the gains by the UEs' powers."""
        radio = self._radio
        order = radio.order[: radio.num_active].astype(np.int64)
        radio.num_senders, self.association = 0, None
        if len(order) == 0:
            return
        if self.bars_links:
            allowed = candidate_mask(radio).T
            links = replace(self.links, usable=self.links.usable & allowed)
            association = rule(self._uplink, links, order)
            association.serves[~allowed[:, order]] = False
        else:
            association = rule(self._uplink, self.links, order)
        sends = association.pilot != NO_PILOT
        radio.num_senders = count = int(sends.sum())
        radio.sender[:count] = order[sends]
        radio.pilot[:count] = association.pilot[sends]
        radio.serves[:, :count] = association.serves[:, sends]
        members = cluster_members(association.serves[:, sends], len(radio.cluster))
        radio.cluster[:, :count] = members.T.clip(min=0)
        radio.cluster_size[:count] = (members >= 0).sum(axis=1)
        gain = association.gain * radio.power[PILOT_AND_DATA, order]
        self.association = replace(association, gain=gain)

    def fade(self) -> None:
        if self.association:
            self.draws = draw(self.association, self._rng)

    def combine(self) -> None:
        """Steps 3 to 6."""
        radio, association = self._radio, self.association
        if association:
            power = radio.power[DATA, association.ues]
            self.receiver, self.channel = combine(self._uplink, association, self.draws, power)

    def listen(self) -> None:
        """Step 7 of the uplink."""
        if self.association:
            self.add_information(
                self.association.ues, mutual_information(self.receiver, self.channel)
            )

    def add_information(self, ues: Ints, information: Floats) -> None:
        if not (information < MAX_RATE).all():
            fault = f"gave a mutual information that is NaN or above {MAX_RATE:g}"
            raise blame(self._uplink, fault)
        self._radio.information[ues] += self._radio.information_per_nat * math.log(2) * information
