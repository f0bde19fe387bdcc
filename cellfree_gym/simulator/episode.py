"""One episode: it draws a network, puts the slot together, and runs it."""

from functools import partial
from types import ModuleType
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from cellfree_gym.base.arrays import Bools, Ints
from cellfree_gym.config import Config
from cellfree_gym.interface.action import action_rows, checked_action
from cellfree_gym.interface.extension import extensions_of
from cellfree_gym.interface.info import Slot, info_keys
from cellfree_gym.interface.objectives import objective_of
from cellfree_gym.interface.observation import COVERED, observation_rows, observe, show_links
from cellfree_gym.kernel import narrow, partial_mmse, textbook, wide
from cellfree_gym.kernel.association import associate
from cellfree_gym.kernel.candidates import AllCandidates, restore_candidates
from cellfree_gym.kernel.draws import draw_normals
from cellfree_gym.kernel.reference import Reference
from cellfree_gym.kernel.selection import choose_ues
from cellfree_gym.kernel.service import choose_rates, remember, serve, track_service
from cellfree_gym.kernel.slot import (
    Compiled,
    EpisodeState,
    Phase,
    Program,
    Stage,
    run_program,
    seeds_for,
)
from cellfree_gym.kernel.state import Radio, Service
from cellfree_gym.network.drop import Drop, draw_network
from cellfree_gym.network.links import make_links
from cellfree_gym.physics import checked
from cellfree_gym.physics.uplink import NO_PILOT, Uplink
from cellfree_gym.simulator.start_up import start_up

NEVER = 2**62


class Episode(EpisodeState):
    """A network after its start-up phase, on either back end."""

    def __init__(self, config: Config, physics: Uplink | None, rng: np.random.Generator) -> None:
        # The streams come first, so that a saved layout with the same seed repeats the episode.
        entropy = rng.integers(2**64, size=2, dtype=np.uint64).tolist()
        network = draw_network(config, rng)
        layout = network.layout() if isinstance(network, Drop) else network
        links = make_links(layout, config)
        self.extensions = extensions_of(config)

        bounds = [extension.link_bounds(network) for extension in self.extensions]
        taps, peak_gain = np.max([(links.beam_count.max(), links.gain.max()), *bounds], axis=0)
        uplink = checked.start(
            physics, config, np.random.default_rng(seeds_for("physics", entropy))
        )
        if physics is None and config.backend == "numba":
            radio, stages = _compiled_radio(config, int(taps), peak_gain)
            reference = None
        else:
            radio = Radio(config, int(taps))
            reference = Reference(uplink, radio, entropy)
            stages = _numpy_stages(reference)
        service = Service(config, action_rows(config).widths, observation_rows(config).widths)
        service.stream, radio.stream = entropy
        service.counted = links.covered
        super().__init__(config, entropy, network, links, radio, service, uplink, reference)

        self._assemble(stages)
        self._follow_links()
        start_up(self, self.extensions)
        self._schedule_renewal()

    def advance(self, action: ArrayLike) -> dict[str, Any]:
        """Run a slot on an action, and return its info. Each Python call here costs 1% of it."""
        own, info = self.service.action, {}
        own[...] = checked_action(action, own.shape, self.config)
        self.step()
        for key, arrays in self._info_arrays:
            info[key] = arrays[key].copy()
        return info

    def step(self) -> None:
        """Run a slot on the action in `service`."""
        self._run_slots(1)
        if self.renewal_slot < NEVER and self.service.slots.item() == self.renewal_slot:
            self._renew()

    def association(self) -> tuple[Ints, Bools]:
        """The last slot's (UE,) pilots and (RU, UE) clusters."""
        radio, count = self.radio, self.radio.num_senders
        pilots = np.full(self.layout.num_ues, NO_PILOT)
        pilots[radio.sender[:count]] = radio.pilot[:count]
        clusters = np.zeros(self.layout.snr_db.shape, dtype=bool)
        clusters[:, radio.sender[:count]] = radio.serves[:, :count]
        return pilots, clusters

    def totals(self) -> dict[str, NDArray[Any]]:
        """What the extensions have counted since the reset."""
        return {key: own for each in self.extensions for key, own in each.totals().items()}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | dict.fromkeys(["program", "_run_slots", "_info_arrays"])

    def __setstate__(self, attributes: dict[str, Any]) -> None:
        vars(self).update(attributes)
        self._link()

    def _assemble(self, radio_stages: dict[Phase, Stage]) -> None:
        """Enter the paper's stages, and let each extension change them."""
        radio, service = self.radio, self.service
        paper = radio_stages | {
            Phase.SELECT: Compiled(choose_ues, service, radio),
            Phase.SERVE: Compiled(serve, service, radio),
            Phase.TRACK: Compiled(track_service, service),
            Phase.REMEMBER: Compiled(remember, service, radio),
            Phase.ADAPT: Compiled(choose_rates, service, radio),
            Phase.OBSERVE: Compiled(observe, service),
        }
        self.stages = {phase: [paper[phase]] if phase in paper else [] for phase in Phase}
        self.info = dict.fromkeys(Slot._fields, service)
        for extension in self.extensions:
            extension.attach(self)
        self._all_candidates = None
        if self.stages[Phase.PREPARE]:
            self._all_candidates = AllCandidates(ue=self.config.num_ues, ru=self.config.num_rus)
            restore = Compiled(restore_candidates, self._all_candidates, radio)
            self.stages[Phase.PREPARE].insert(0, restore)
        self.reward_terms = {"utility": objective_of(self.config).reward(self)} | self.reward_terms
        self.stages[Phase.REWARD] = list(self.reward_terms.values())
        for extension in self.extensions:
            extension.arrange(self.stages)
        self._link()

    def _link(self) -> None:
        """Look up this process's addresses. `program` is None if a stage runs in Python."""
        self._run_slots = run = self.runner(*Phase)
        self.program = run if isinstance(run, Program) else None
        if self.program:  # With one Python call less.
            self._run_slots = partial(run_program.compiled, self.program.address)
        self._info_arrays = [(key, vars(self.info[key])) for key in info_keys(self.config)]

    def _follow_links(self) -> None:
        """Hand `links` to the radio, the observation and the extensions."""
        service = self.service
        self.radio.set_links(self.links)
        if self.reference:
            self.reference.links = self.links
            self.reference.bars_links = self._all_candidates is not None
        show_links(service.ue_observation, self.links, self.config)
        service.covered = self.links.covered
        for extension in self.extensions:
            extension.follow_links(self)
        service.ue_observation[:, COVERED] = service.covered
        if self._all_candidates:
            self._all_candidates.note(self.radio)

    def _renew(self) -> None:
        for extension in self.extensions:
            if self.renewal_slot % (extension.period_slots() or NEVER) == 0:
                extension.renew(self)
        self._follow_links()
        self._schedule_renewal()

    def _schedule_renewal(self) -> None:
        """Set `renewal_slot`, the next number of slots after which an extension's period ends."""
        now = self.service.slots.item()
        periods = filter(None, (extension.period_slots() for extension in self.extensions))
        self.renewal_slot: int = min((now - now % n + n for n in periods), default=NEVER)


def _compiled_radio(
    config: Config, taps: int, peak_gain: float
) -> tuple[Radio, dict[Phase, Stage]]:
    """The fastest radio model that holds links of up to `taps` beams and up to `peak_gain`."""
    model: ModuleType
    radio: Radio
    if config.radio_model == "textbook":
        model, radio = partial_mmse, textbook.TextbookRadio(config)
    elif taps > 1:
        model, radio = wide, wide.WideRadio(config, taps)
    elif peak_gain * config.num_antennas > narrow.LARGEST_SINGLE_GAIN:
        model, radio = narrow, narrow.NarrowRadio(config)
    else:
        model, radio = narrow, narrow.SingleRadio(config)
    return radio, {
        Phase.ASSOCIATE: Compiled(associate, radio),
        Phase.FADE: Compiled(draw_normals, radio),
        Phase.COMBINE: Compiled(model.combine, radio),
        Phase.TRANSMIT: Compiled(model.listen, radio),
    }


def _numpy_stages(reference: Reference) -> dict[Phase, Stage]:
    return {
        Phase.ASSOCIATE: reference.associate,
        Phase.FADE: reference.fade,
        Phase.COMBINE: reference.combine,
        Phase.TRANSMIT: reference.listen,
    }
