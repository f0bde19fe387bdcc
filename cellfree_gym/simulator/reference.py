"""The NumPy back end: it fills the kernel's records as the compiled stages would."""

import numpy as np

from cellfree_gym.base.limits import MAX_RATE
from cellfree_gym.config import Config
from cellfree_gym.kernel.radio.state import Radio
from cellfree_gym.network.links import Links
from cellfree_gym.physics import Uplink, checked
from cellfree_gym.physics.slot import associate, draw, receive
from cellfree_gym.physics.uplink import NO_PILOT


class Reference:
    def __init__(self, config: Config, physics: Uplink | None, rng: np.random.Generator) -> None:
        self.uplink = checked.start(physics, config, rng.spawn(1)[0])
        self._rng = rng

    def transmit(self, radio: Radio, links: Links) -> None:
        """Steps 1 to 7 for the UEs in `radio.order`."""
        order = radio.order[: radio.num_active].astype(np.int64)
        radio.num_senders = 0
        if len(order) == 0:
            return
        association = associate(self.uplink, links, order)
        sends = association.pilot != NO_PILOT
        radio.num_senders = count = int(sends.sum())
        radio.sender[:count] = order[sends]
        radio.pilot[:count] = association.pilot[sends]
        radio.serves[:, :count] = association.serves[:, sends]
        information = receive(self.uplink, association, draw(association, self._rng))
        if not (information < MAX_RATE).all():
            raise self.blame(f"gave a mutual information that is NaN or above {MAX_RATE:g}")
        radio.information[order] = information

    def blame(self, fault: str) -> ValueError:
        uplink = self.uplink
        return uplink.blame(fault) if isinstance(uplink, checked.Checked) else ValueError(fault)
