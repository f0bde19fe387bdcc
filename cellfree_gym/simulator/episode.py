"""One drawn network, from its start-up phase on."""

from typing import Any

import numpy as np

from cellfree_gym.base.arrays import Bools, Ints
from cellfree_gym.config import Config
from cellfree_gym.interface.info import info_keys
from cellfree_gym.interface.observation import COVERED, show_links
from cellfree_gym.kernel import slot
from cellfree_gym.kernel.radio.state import new_radio, set_links, set_pilot_rule
from cellfree_gym.kernel.service.state import new_service
from cellfree_gym.layout import Layout
from cellfree_gym.network.drop import draw_layout
from cellfree_gym.network.links import Links, make_links
from cellfree_gym.physics.uplink import NO_PILOT, Uplink
from cellfree_gym.simulator.reference import Reference

_LINKS_PER_CALL = 5_000_000
"""About a tenth of a second. Compiled code does not notice Ctrl-C."""
_PATIENCE_SLOTS = 200
"""So many slots of their own without a single success show that UEs can never be served."""


class Episode:
    """It holds the kernel's two records, and runs slots on them with either back end."""

    def __init__(self, config: Config, physics: Uplink | None, rng: np.random.Generator) -> None:
        self.config, self.info_keys = config, info_keys(config)
        # The streams come first, so that a saved layout with the same seed repeats the episode.
        streams = rng.integers(2**64, size=2, dtype=np.uint64)
        layout = draw_layout(config, rng)
        links = make_links(layout, config)
        self.radio = new_radio(config, taps=int(links.beam_count.max()))
        self.service = new_service(config)
        self.service.stream, self.radio.stream = streams
        self._reference = None
        if physics is None and config.backend == "numba":
            set_pilot_rule(self.radio, config.pilot_choice)
        else:
            self._reference = Reference(config, physics, np.random.default_rng(streams))
        self._locate()
        self._set_links(layout, links)
        self._start_up()

    def __setstate__(self, attributes: dict[str, Any]) -> None:
        vars(self).update(attributes)
        self._locate()

    @property
    def is_compiled(self) -> bool:
        """Whether one call of the kernel runs a whole slot."""
        return self._reference is None

    def step(self) -> None:
        """Run a slot on the action in `service`."""
        if self._reference is None:
            slot.run_slots.compiled(self.addresses, slot.WHOLE_SLOT, 1)
        else:
            self._run(slot.WHOLE_SLOT)

    def association(self) -> tuple[Ints, Bools]:
        """The last slot's (UE,) pilots and (RU, UE) clusters."""
        radio, count = self.radio, self.radio.num_senders
        pilots = np.full(self.layout.num_ues, NO_PILOT)
        pilots[radio.sender[:count]] = radio.pilot[:count]
        clusters = np.zeros(self.layout.snr_db.shape, dtype=bool)
        clusters[:, radio.sender[:count]] = radio.serves[:, :count] > 0
        return pilots, clusters

    def _locate(self) -> None:
        self.addresses = np.array([[self.radio.address, self.service.address]])

    def _set_links(self, layout: Layout, links: Links) -> None:
        self.layout = layout
        self._links = links if self._reference else None  # The kernel has its own copy.
        set_links(self.radio, links)
        rows = self.service.observation
        show_links(rows, layout, links, self.config)
        rows[:, COVERED] = self.service.covered = links.covered

    def _run(self, parts: int, slots: int = 1) -> None:
        run = slot.run_slots.compiled
        if self._reference is None or self._links is None:
            run(self.addresses, parts, slots)
            return
        for _ in range(slots):
            run(self.addresses, slot.CHOOSE, 1)
            self._reference.transmit(self.radio, self._links)
            run(self.addresses, parts & ~(slot.CHOOSE | slot.PHYSICAL_LAYER), 1)

    def _start_up(self) -> None:
        """Fill the rate memory with random slots, until every covered UE has a positive rate."""
        service = self.service
        service.action[:] = 1
        slots, at_once = self.config.warmup_slots, 1 + _LINKS_PER_CALL // self.radio.draws.size
        for done in range(0, slots, at_once):
            self._run(slot.START_UP_SLOT, min(at_once, slots - done))
        self._serve_the_rest()
        share = min(1, service.max_active / max(service.covered.sum(), 1))
        service.throughput = service.data_share * share * service.expected_rate
        service.active[:] = self.radio.num_senders = 0
        slot.run_slots.compiled(self.addresses, slot.OBSERVE, 1)
        service.reward[:] = 0

    def _serve_the_rest(self) -> None:
        service, fewest, in_vain = self.service, np.inf, 0
        while (waiting := service.covered & (service.expected_rate == 0)).any():
            fewest, in_vain = min(fewest, waiting.sum()), (in_vain + 1) * (waiting.sum() >= fewest)
            if in_vain > _PATIENCE_SLOTS:
                fault = f"never serves UE {waiting.argmax()}: its mutual information stays 0"
                raise self._reference.blame(fault) if self._reference else ValueError(fault)
            service.action[:] = waiting
            self._run(slot.START_UP_SLOT)
