"""Mobility: fading that is correlated in time, and UEs that walk."""

import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Annotated

import numpy as np

from cellfree_gym.base import limits
from cellfree_gym.base.arrays import Floats, Floats32, Ints
from cellfree_gym.extensions.mobility.fading import (
    KNOTS,
    DopplerFading,
    Knots,
    advance_time,
    filter_knots,
)
from cellfree_gym.extensions.mobility.walk import RandomDirection
from cellfree_gym.interface.extension import Extension, Stored, Sums
from cellfree_gym.interface.observation import WAIT_SCALE_SLOTS, observation_rows
from cellfree_gym.interface.rows import Block, Column
from cellfree_gym.interface.view import BaseView
from cellfree_gym.kernel.compiler import (
    Record,
    stage,
)
from cellfree_gym.kernel.reference import Reference
from cellfree_gym.kernel.slot import Compiled, EpisodeState, Phase, seeds_for
from cellfree_gym.kernel.state import Radio, Service
from cellfree_gym.layout import Layout, members
from cellfree_gym.network.drop import Drop
from cellfree_gym.network.links import Links, make_links, widest_support

_COLUMNS = Column("last_information", high=limits.MAX_RATE), Column("idle_slots")
_SLOTS_AHEAD, _LINKS_AHEAD = 200, 20_000


class Feedback(Record):
    """Each UE's last measurement, and its age."""

    column: int
    last_information: Annotated[Floats, "ue"]
    idle_slots: Annotated[Floats, "ue"]


class Mobility(Extension):
    knots: Knots | None = None

    def is_on(self) -> bool:
        return self.config.speed_mps is not None

    def refusals(self) -> Iterator[str]:
        config = self.config
        if config.mobility == "static":
            return
        if config.speed_mps is None:
            yield f"mobility={config.mobility!r} needs a speed_mps"
        if any(isinstance(member, Layout) for member in members(config.layout)):
            yield (
                f"mobility={config.mobility!r} cannot apply to a layout of fixed gains, which can "
                "fade but not move: set mobility='static', or give a Site"
            )

    def memory(self) -> dict[str, float]:
        config = self.config
        processes = 1 + config.num_antennas * config.angular_spread_rad / (2 * math.pi)
        processes += 6 * config.num_antennas * (config.backend == "numpy")
        # The compiled ring is an eighth longer, but stored configs at the limit must still open.
        size = 8.0 * KNOTS * config.num_rus * config.num_ues * processes * config.resource_blocks
        return {"num_rus × num_ues × resource_blocks, with speed_mps": size}

    def description(self) -> str:
        moving = "fading as" if self.config.mobility == "static" else "UEs move"
        return f"{moving} at {self.config.speed_mps:g} m/s"

    def observation_blocks(self) -> list[Block]:
        return [Block(_COLUMNS)]

    def link_bounds(self, network: Layout | Drop) -> tuple[int, float]:
        if self.period_slots() and isinstance(network, Drop):
            return widest_support(self.config), network.peak_gain()
        return super().link_bounds(network)

    def attach(self, episode: EpisodeState) -> None:
        config, radio, stages = self.config, episode.radio, episode.stages
        if self.period_slots() and isinstance(episode.network, Drop):
            rng = np.random.default_rng(seeds_for("movement", episode.entropy))
            self._walk = RandomDirection(episode.network, rng)
            self._coming: list[Links] = []

        key = int(seeds_for("keys", episode.entropy).generate_state(1, np.uint64)[0])
        if episode.reference:
            self._fading, self._fades = DopplerFading(config, key), 0
            stages[Phase.FADE].append(partial(self._fade_in_numpy, episode.reference))
        else:
            self.knots, radio.draws_fading = Knots(config, key, taps=radio.draws.shape[2]), False
            stages[Phase.ASSOCIATE].append(Compiled(advance_time, self.knots, radio))
            stages[Phase.FADE].append(Compiled(filter_knots, self.knots, radio))

        self._feedback = feedback = Feedback(ue=config.num_ues)
        feedback.column = observation_rows(config).places["last_information"]
        stages[Phase.REMEMBER].append(Compiled(measure_senders, feedback, radio))
        stages[Phase.OBSERVE].append(Compiled(observe_feedback, feedback, episode.service))

    def follow_links(self, episode: EpisodeState) -> None:
        if self.knots:
            self.knots.follow_beams(episode.radio)

    def skip(self, slots: int) -> None:
        self._feedback.idle_slots += slots
        if self.knots:
            self.knots.clock += slots

    def period_slots(self) -> int | None:
        return self.config.link_period_slots

    def renew(self, episode: EpisodeState) -> None:
        config, now, period = self.config, episode.service.slots.item(), self.period_slots() or 1
        if not self._coming:
            ahead = min(_SLOTS_AHEAD // period, _LINKS_AHEAD // episode.links.gain.size) or 1
            seconds = (now + period * np.arange(ahead)) * config.slot_seconds
            links = make_links(self._walk.after(*seconds * (config.speed_mps or 0)), config)
            ues = config.num_ues
            self._coming = [links.with_ues(np.s_[n * ues : (n + 1) * ues]) for n in range(ahead)]
        episode.links = self._coming.pop(0)

    def counts(self, sums: Sums) -> dict[str, Ints]:
        return {"active_slots": sums.arrays["active"]} if self.period_slots() else {}

    def count_lengths(self) -> dict[str, Collection[int]]:
        return {"active_slots": [0, self.config.num_ues]} if self.period_slots() else {}

    def notes(self, episodes: Mapping[str, Sequence[Stored]]) -> Iterator[str]:
        """What each policy gave to UEs that were uncovered at the reset."""
        parts = []
        for name, runs in episodes.items():
            runs = [run for run in runs if run.get("active_slots")]
            late = [run["active_slots"][ue] for run in runs for ue in run["uncovered"]]
            if any(late):
                share = sum(late) / sum(sum(run["active_slots"]) for run in runs)
                ues = np.count_nonzero(late) / len(runs)
                parts.append(f"{name} gives {100 * share:.3g}% to {ues:.3g} of them per episode")
        if parts:
            yield (
                "UEs that walk into coverage take places, but what they are served counts "
                f"in no metric. Of all its places, {'; '.join(parts)}."
            )

    def _fade_in_numpy(self, reference: Reference) -> None:
        slot, block = divmod(self._fades, self.config.resource_blocks)
        self._fades += 1
        if reference.association:
            fading = self._fading.at(slot, reference.association.ues)[block]
            reference.draws = replace(reference.draws, fading=fading)


class MobilityView(BaseView):
    __slots__ = ()

    @property
    def last_information(self) -> Floats32:
        """With `speed_mps`: I[k] when the UE last transmitted, in bit/s/Hz."""
        return self._column("last_information", "speed_mps")

    @property
    def idle_slots(self) -> Ints:
        """With `speed_mps`: the slots since then. 0 means that it transmitted in the last one."""
        return self._slots("idle_slots", "speed_mps")


@stage
def measure_senders(feedback: Feedback, radio: Radio) -> None:
    """Note the I of the UEs that transmitted. The others are not measured."""
    for ue in range(len(feedback.idle_slots)):
        feedback.idle_slots[ue] += 1
    for place in range(radio.num_senders):
        ue = radio.sender[place]
        feedback.idle_slots[ue], feedback.last_information[ue] = 0, radio.information[ue]


@stage
def observe_feedback(feedback: Feedback, service: Service) -> None:
    rows, first = service.ue_observation, np.uint32(feedback.column)
    for ue in range(len(rows)):
        idle = feedback.idle_slots[ue]
        rows[ue, first] = feedback.last_information[ue]
        rows[ue, first + 1] = idle / (idle + WAIT_SCALE_SLOTS)
