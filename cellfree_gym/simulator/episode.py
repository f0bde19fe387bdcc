"""One drawn network: the kernel's two records, and what changes in them between slots."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cellfree_gym.base.arrays import Bools, Ints
from cellfree_gym.config import Config
from cellfree_gym.interface.action import checked_action
from cellfree_gym.interface.info import info_keys
from cellfree_gym.interface.observation import COVERED, show_clusters, show_links
from cellfree_gym.kernel import slot
from cellfree_gym.kernel.radio.set_up import new_radio, set_lasting, set_links, set_pilot_rule
from cellfree_gym.kernel.service.state import new_service
from cellfree_gym.layout import Layout
from cellfree_gym.network.drop import Drop, draw_network
from cellfree_gym.network.links import Links, make_links, widest_support
from cellfree_gym.network.movement import Walk
from cellfree_gym.physics import checked
from cellfree_gym.physics.lasting import Lasting, associate_all
from cellfree_gym.physics.uplink import NO_PILOT, Uplink
from cellfree_gym.simulator.reference import Reference
from cellfree_gym.simulator.start_up import start_up

_NEVER = 2**62


class Episode:
    """A network after its start-up phase, on either back end."""

    def __init__(self, config: Config, physics: Uplink | None, rng: np.random.Generator) -> None:
        self.config, self.info_keys = config, info_keys(config)
        # The streams come first, so that a saved layout with the same seed repeats the episode.
        streams = rng.integers(2**64, size=2, dtype=np.uint64)
        keys, walking, ordering, own = np.random.SeedSequence(streams.tolist()).spawn(4)
        network = draw_network(config, rng)
        layout = network.layout() if isinstance(network, Drop) else network
        links = make_links(layout, config)
        self._walk, taps, peak_gain = None, int(links.beam_count.max()), float(links.gain.max())
        if config.link_period_slots and isinstance(network, Drop):
            self._walk = Walk(network, np.random.default_rng(walking))
            taps, peak_gain = max(taps, widest_support(config)), max(peak_gain, network.peak_gain())

        self.radio, self.service = new_radio(config, taps, peak_gain), new_service(config)
        self.service.stream, self.radio.stream = streams
        self.radio.fading_key, self.service.arrivals_key = keys.generate_state(2, np.uint64)
        self.service.counted = links.covered
        self._uplink = checked.start(physics, config, np.random.default_rng(own))
        self._ordering = np.random.default_rng(ordering)
        self._lasting: Lasting | None = None
        self._reference = None
        if physics is None and config.backend == "numba":
            set_pilot_rule(self.radio, config.pilot_choice)
        else:
            self._reference = Reference(self._uplink, self.radio, self.service, streams)
        periods = (
            (config.link_period_slots if self._walk else None),
            config.association_period_slots,
        )
        self.changes, self.periods = any(periods), tuple(period or _NEVER for period in periods)
        self._choose_runner()
        self._set_network(layout, links, associate=config.association == "conflict_graph")

        unserved = start_up(self.radio, self.service, config.warmup_slots, self._run)
        if unserved is not None:
            fault = f"never serves UE {unserved}: its mutual information stays 0"
            raise checked.blame(self._uplink, fault)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"runner": None}

    def __setstate__(self, attributes: dict[str, Any]) -> None:
        vars(self).update(attributes)
        self._choose_runner()

    @property
    def is_compiled(self) -> bool:
        """Whether one call of `runner` runs a whole slot."""
        return self._reference is None

    def advance(self, action: ArrayLike) -> dict[str, Any]:
        """Run a slot on an action, and return its info. Each Python call here costs 1% of it."""
        arrays, info = vars(self.service), {}
        own = arrays["action"]
        own[...] = checked_action(action, own.shape, self.config)
        self.step()
        for key in self.info_keys:
            info[key] = arrays[key].copy()
        return info

    def step(self) -> None:
        """Run a slot on the action in `service`."""
        if self._reference is None:  # As `_run` would, with fewer Python calls.
            self.runner.compiled(self.radio.address, self.service.address, slot.WHOLE_SLOT, 1)
        else:
            self._run(slot.WHOLE_SLOT, 1)
        if self.changes:
            self._follow()

    def _follow(self) -> None:
        """After each slot of an episode that `changes`: move the UEs and associate, when due."""
        config, slots = self.config, self.service.slots.item()
        moves, associates = slots % self.periods[0] == 0, slots % self.periods[1] == 0
        if moves or associates:
            layout = self.layout
            if moves and self._walk and config.speed_mps:
                layout = self._walk.after(slots * config.slot_seconds * config.speed_mps)
            self._set_network(layout, make_links(layout, config), associates)

    def association(self) -> tuple[Ints, Bools]:
        """The last slot's (UE,) pilots and (RU, UE) clusters."""
        radio, count = self.radio, self.radio.num_senders
        pilots = np.full(self.layout.num_ues, NO_PILOT)
        pilots[radio.sender[:count]] = radio.pilot[:count]
        clusters = np.zeros(self.layout.snr_db.shape, dtype=bool)
        clusters[:, radio.sender[:count]] = radio.serves[:, :count]
        return pilots, clusters

    def _choose_runner(self) -> None:
        self.runner = slot.runner_for(self.radio, self.service)

    def _set_network(self, layout: Layout, links: Links, associate: bool) -> None:
        self.layout, rows, covered = layout, self.service.observation, links.covered
        set_links(self.radio, links)
        show_links(rows, layout, links, self.config)
        if associate:
            self._lasting = associate_all(self._uplink, links, self._ordering)
        if self._lasting:
            set_lasting(self.radio, self._lasting.pilot, self._lasting.cluster)
            show_clusters(rows, self._lasting.pilot, self._lasting.cluster, links, self.config)
            covered = covered & (self._lasting.pilot != NO_PILOT)
        rows[:, COVERED] = self.service.covered = covered
        if self._reference:
            self._reference.links, self._reference.lasting = links, self._lasting

    def _run(self, parts: int, slots: int) -> None:
        def compiled(parts: int, slots: int = 1) -> None:
            self.runner.compiled(self.radio.address, self.service.address, parts, slots)

        if self._reference is None:
            compiled(parts, slots)
        else:
            for _ in range(slots):
                self._reference.run(parts, compiled)
