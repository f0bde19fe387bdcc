"""The NumPy back end: it fills the kernel's records as the compiled stages would."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from cellfree_gym.base.limits import MAX_RATE
from cellfree_gym.kernel import slot
from cellfree_gym.kernel.radio.state import Radio
from cellfree_gym.kernel.service.state import Service
from cellfree_gym.network.links import Links
from cellfree_gym.physics.checked import blame
from cellfree_gym.physics.doppler import DopplerFading
from cellfree_gym.physics.lasting import Lasting
from cellfree_gym.physics.queues import Queues
from cellfree_gym.physics.slot import associate, draw, receive
from cellfree_gym.physics.uplink import NO_PILOT, Uplink


class Reference:
    """The physical layer and the queues. The action rule and the rate memory stay compiled."""

    links: Links
    lasting: Lasting | None

    def __init__(self, uplink: Uplink, radio: Radio, service: Service, seed: Any) -> None:
        self._uplink, self._radio, self._service = uplink, radio, service
        self._rng, config = np.random.default_rng(seed), uplink.config
        self._fading = self._queues = None
        if config.speed_mps is not None:
            self._fading = DopplerFading(config, int(radio.fading_key))
        if config.offered_bps is not None:
            self._queues = Queues(config, int(service.arrivals_key), service.counted.copy())

    def run(self, parts: int, compiled: Callable[[int], None]) -> None:
        """Some parts of one slot."""
        service = self._service
        compiled(parts & slot.CHOOSE)
        if parts & slot.RECEIVE:
            self._transmit()
        compiled(parts & slot.SERVE)
        if parts & slot.QUEUE and self._queues:
            outcome = self._queues.step(service.slots.item(), service.service_rates)
            for name, values in outcome.items():
                setattr(service, name, values)
        compiled(parts & (slot.TRACK | slot.REMEMBER | slot.OBSERVE))

    def _transmit(self) -> None:
        """Steps 1 to 7 for the UEs in `radio.order`."""
        radio, uplink, config = self._radio, self._uplink, self._uplink.config
        order, now = radio.order[: radio.num_active].astype(np.int64), radio.clock
        radio.num_senders, radio.clock = 0, now + 1
        if len(order) == 0:
            return
        if self.lasting:
            association = self.lasting.of(self.links, order, config.num_antennas)
        else:
            association = associate(uplink, self.links, order)
        sends = association.pilot != NO_PILOT
        radio.num_senders = count = int(sends.sum())
        radio.sender[:count] = order[sends]
        radio.pilot[:count] = association.pilot[sends]
        radio.serves[:, :count] = association.serves[:, sends]

        association = replace(association, gain=association.gain * radio.power[order])
        blocks = [draw(association, self._rng) for _ in range(config.resource_blocks)]
        if self._fading:
            past = zip(blocks, self._fading.at(now, order), strict=True)
            blocks = [replace(draws, fading=fading) for draws, fading in past]
        information = np.mean([receive(uplink, association, draws) for draws in blocks], axis=0)
        if not (information < MAX_RATE).all():
            raise blame(uplink, f"gave a mutual information that is NaN or above {MAX_RATE:g}")
        radio.information[order] = information
