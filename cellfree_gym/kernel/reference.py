"""The NumPy back end's radio stages: they run physics/, and fill the same `Radio`."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from cellfree_gym.base.arrays import Ints
from cellfree_gym.base.limits import MAX_RATE
from cellfree_gym.kernel.state import Radio
from cellfree_gym.network.links import Links
from cellfree_gym.physics.checked import blame
from cellfree_gym.physics.slot import Draws, associate, draw, receive
from cellfree_gym.physics.uplink import NO_PILOT, Association, Uplink


class Reference:
    """Steps 1 to 7 for the UEs in `radio.order`, with what each stage hands to the next."""

    links: Links
    association: Association | None
    """None in a slot without active UEs."""
    draws: Draws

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
        association = rule(self._uplink, self.links, order)
        sends = association.pilot != NO_PILOT
        radio.num_senders = count = int(sends.sum())
        radio.sender[:count] = order[sends]
        radio.pilot[:count] = association.pilot[sends]
        radio.serves[:, :count] = association.serves[:, sends]
        self.association = replace(association, gain=association.gain * radio.power[order])

    def fade(self) -> None:
        if self.association:
            self.draws = draw(self.association, self._rng)

    def receive(self) -> None:
        """Steps 3 to 7: add to the senders' `information`."""
        if self.association:
            information = receive(self._uplink, self.association, self.draws)
            if not (information < MAX_RATE).all():
                fault = f"gave a mutual information that is NaN or above {MAX_RATE:g}"
                raise blame(self._uplink, fault)
            share = self._radio.information_per_nat * math.log(2)
            self._radio.information[self.association.ues] += share * information
