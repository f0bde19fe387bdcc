"""Traffic by each UE's strongest RU: bursts of arrivals, and the queues in the RUs' rows."""

from collections.abc import Iterator
from typing import Annotated

import numpy as np

from cellfree_gym.base.arrays import Bools, Floats, Floats32, Indices, Ints
from cellfree_gym.base.text import count
from cellfree_gym.config import Config
from cellfree_gym.extensions.traffic.queues import PacketQueues, most_arrivals
from cellfree_gym.interface.extension import Extension
from cellfree_gym.interface.observation import observation_rows
from cellfree_gym.interface.rows import Block, Column
from cellfree_gym.interface.view import BaseView
from cellfree_gym.kernel.compiler import Record, stage
from cellfree_gym.kernel.draws import GAMMA, random_word, random_words, unit_uniform, unit_uniforms
from cellfree_gym.kernel.slot import Compiled, EpisodeState, Phase, seeds_for
from cellfree_gym.kernel.state import Service

ARRIVALS_WINDOW_SLOTS = 20
_QUIET_STAYS = 3
"""A quiet stay is so many times as long as a busy one."""
_SWITCH = "offered_bps, and 'sleep' in controls"


def leaving_probabilities(config: Config) -> Floats:
    """With which a quiet and a busy stay end after a slot."""
    return 1 / np.multiply(config.burst_slots or 1, [_QUIET_STAYS, 1])


class BurstStates(Record):
    key: np.uint64
    leaving: Annotated[Floats, "two"]
    is_busy: Annotated[Bools, "ru"]
    """In the coming slot."""
    strongest_ru: Annotated[Indices, "ue"]


class Bursts(Extension):
    """Markov-modulated Poisson arrivals: the UEs of a strongest RU are busy or quiet together."""

    def is_on(self) -> bool:
        return self.config.burst_slots is not None

    def refusals(self) -> Iterator[str]:
        if self.is_on() and self.config.offered_bps is None:
            yield "burst_slots needs packets: set offered_bps"

    def description(self) -> str:
        return f"bursts of {count(self.config.burst_slots or 0, 'slot')}"

    def attach(self, episode: EpisodeState) -> None:
        config, queues = self.config, episode.info["arrived_packets"]
        assert isinstance(queues, PacketQueues)
        self._queues, self.states = queues, BurstStates(ue=config.num_ues, ru=config.num_rus)
        states = self.states
        states.key = seeds_for("bursts", episode.entropy).generate_state(1, np.uint64)[0]
        states.leaving = leaving_probabilities(config)
        states.is_busy = _uniforms(states, slot=0) < 1 / (1 + _QUIET_STAYS)
        switch = episode.on_back_end(_switch, _switch_in_numpy, states, queues, episode.service)
        episode.stages[Phase.TRACK].append(switch)

    def follow_links(self, episode: EpisodeState) -> None:
        self.states.strongest_ru[:] = episode.links.by_strength[0]
        self._queues.load[:] = self.states.is_busy[self.states.strongest_ru]


def _uniforms(states: BurstStates, slot: int) -> Floats:
    rus = len(states.is_busy)
    return unit_uniforms(random_words(states.key, slot * rus + np.arange(rus)))


def _switch_in_numpy(states: BurstStates, queues: PacketQueues, service: Service) -> None:
    leaving = np.where(states.is_busy, states.leaving[1], states.leaving[0])
    states.is_busy ^= _uniforms(states, service.slots.item()) < leaving
    queues.load[:] = states.is_busy[states.strongest_ru]


@stage
def _switch(states: BurstStates, queues: PacketQueues, service: Service) -> None:
    """Draw the coming slot's states, and give each UE its RU's load."""
    rus = len(states.is_busy)
    for ru in range(rus):
        word = random_word(states.key + np.uint64(service.slots[0] * rus + ru) * GAMMA)
        states.is_busy[ru] ^= unit_uniform(word) < states.leaving[np.uint8(states.is_busy[ru])]
    for ue in range(len(queues.load)):
        queues.load[ue] = states.is_busy[states.strongest_ru[ue]]


class RuSums(Record):
    column: int
    strongest_ru: Annotated[Indices, "ue"]
    arrivals: Annotated[Floats, "ru"]


class RuQueues(Extension):
    """Shows in each RU's row the queues of the UEs whose strongest RU it is."""

    def is_on(self) -> bool:
        return self.config.offered_bps is not None and "sleep" in self.config.controls

    def observation_blocks(self) -> list[Block]:
        most = self.config.num_ues * most_arrivals(self.config)
        queued = Column("ru_queue_bits", high=most * self.config.deadline_slots)
        columns = queued, Column("ru_head_age_slots"), Column("ru_arrivals", high=most)
        return [Block(columns, per="ru")]

    def attach(self, episode: EpisodeState) -> None:
        self._sums = RuSums(ue=self.config.num_ues, ru=self.config.num_rus)
        self._sums.column = observation_rows(self.config).places["ru_queue_bits"]
        records = self._sums, episode.info["arrived_packets"], episode.service
        episode.stages[Phase.TRACK].append(Compiled(_observe_by_ru, *records))

    def follow_links(self, episode: EpisodeState) -> None:
        self._sums.strongest_ru[:] = episode.links.by_strength[0]


@stage
def _observe_by_ru(sums: RuSums, queues: PacketQueues, service: Service) -> None:
    """Gather the columns that the UEs' rows already have, and move the average of the arrivals."""
    rows, first = service.ru_observation, np.uint32(sums.column)
    for ru in range(len(rows)):
        rows[ru, first] = rows[ru, first + 1] = 0
        sums.arrivals[ru] *= (1 - 1 / ARRIVALS_WINDOW_SLOTS) * (sums.arrivals[ru] > 1e-30)
    for ue in range(len(sums.strongest_ru)):
        ru, own = sums.strongest_ru[ue], service.ue_observation[ue, queues.column :]
        rows[ru, first] += own[0]
        rows[ru, first + 1] = max(rows[ru, first + 1], own[2])
        sums.arrivals[ru] += queues.arrived_packets[ue] * (1 / ARRIVALS_WINDOW_SLOTS)
    for ru in range(len(rows)):
        rows[ru, first + 2] = sums.arrivals[ru]


class RuQueueView(BaseView):
    __slots__ = ()

    @property
    def ru_queue_bits(self) -> Floats32:
        """With packets and sleep: the bits that wait at the UEs whose strongest RU this is."""
        return self._column("ru_queue_bits", _SWITCH) * np.float32(self._config.packet_bits)

    @property
    def ru_head_age_slots(self) -> Ints:
        """With packets and sleep: the slots that the oldest of those packets has had so far."""
        return self._index("ru_head_age_slots", self._config.deadline_slots, _SWITCH)

    @property
    def ru_arrivals(self) -> Floats32:
        """With packets and sleep: those UEs' arrivals in a slot, as a moving average over 20."""
        return self._column("ru_arrivals", _SWITCH)
