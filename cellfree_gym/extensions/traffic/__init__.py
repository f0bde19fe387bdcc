"""Traffic: packets arrive at random and expire, in place of the paper's full buffers."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from functools import partial
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from cellfree_gym.base.arrays import Bools, Floats32, Ints
from cellfree_gym.base.text import count
from cellfree_gym.extensions.traffic.metrics import (
    PACKET_METRICS,
    backlog_notes,
    delay_chart,
    packet_metrics,
)
from cellfree_gym.extensions.traffic.queues import (
    NumpyQueues,
    PacketQueues,
    mean_arrivals,
    most_arrivals,
    run_queues,
)
from cellfree_gym.extensions.traffic.reward import on_time_credits, on_time_reward
from cellfree_gym.interface.extension import Arrays, Extension, Metric, Panel, Stored, Sums
from cellfree_gym.interface.objectives import Objective
from cellfree_gym.interface.observation import observation_rows
from cellfree_gym.interface.rows import Block, Column
from cellfree_gym.interface.view import BaseView
from cellfree_gym.kernel.compiler import (
    stage,
)
from cellfree_gym.kernel.slot import Compiled, EpisodeState, Phase, Stage, seeds_for
from cellfree_gym.kernel.state import Service

_SWITCH = "offered_bps"
_MOST_ARRIVALS = 1_000_000
"""The mean number of packets for one UE in one slot."""


class Traffic(Extension):
    objectives: ClassVar = {
        "on_time": Objective(
            on_time_reward, "on_time_share", "max-weight", "urgency", on_time_credits
        )
    }
    charts: ClassVar = {"delay_cdf": delay_chart}
    looks: ClassVar = {
        "max-weight": ("Max-weight", "#e7298a", (0, (14, 1)), "1"),
        "m-lwdf": ("M-LWDF", "#b8a000", (0, (2, 2)), "2"),
        "earliest-deadline": ("Earliest deadline", "#5c3a21", (0, (3, 1, 1, 1, 1, 1)), "3"),
        "least-work": ("Least work", "#66a61e", (0, (1, 3)), "4"),
        "dispatcher": ("Dispatcher", "#08306b", (0, (20, 0.5)), "p"),
    }
    has_full_buffers = False
    _queued: Ints | int = 0
    """Each UE's packets, by the infos so far."""

    def is_on(self) -> bool:
        return self.config.offered_bps is not None

    def refusals(self) -> Iterator[str]:
        if self.config.objective == "on_time" and not self.is_on():
            yield "objective='on_time' needs packets: set offered_bps"
        if (mean := mean_arrivals(self.config)) > _MOST_ARRIVALS:
            yield (
                f"offered_bps × slot_seconds / packet_bits is {mean:.3g} packets in a slot, but "
                f"the limit is {_MOST_ARRIVALS:,}: use larger packets"
            )

    def memory(self) -> dict[str, float]:
        config = self.config
        copies = 8 if config.backend == "numpy" else 1
        return {"num_ues × deadline_slots": 8.0 * copies * config.num_ues * config.deadline_slots}

    def description(self) -> str:
        config = self.config
        return (
            f"{(config.offered_bps or 0) / 1e6:g} Mbit/s per UE in packets of "
            f"{config.packet_bits:,} bits, due in {count(config.deadline_slots, 'slot')}"
        )

    def observation_blocks(self) -> list[Block]:
        most = self.config.deadline_slots * most_arrivals(self.config)
        queue = Column("queue_bits", high=most), Column("head_bits"), Column("head_age_slots")
        return [Block(queue)]

    def info_keys(self) -> tuple[str, ...]:
        """The packets that arrive in a slot can be sent from the next one on."""
        return "arrived_packets", "delivered_packets", "dropped_packets"

    def attach(self, episode: EpisodeState) -> None:
        config, service = self.config, episode.service
        key = int(seeds_for("keys", episode.entropy).generate_state(2, np.uint64)[1])
        self.queues = queues = PacketQueues(config, key)
        queues.column = observation_rows(config).places["queue_bits"]
        episode.info |= dict.fromkeys(self.info_keys(), queues)
        run: Stage = Compiled(run_queues, queues, service)
        if episode.reference:
            run = partial(
                self._run_in_numpy, NumpyQueues(config, key, service.counted.copy()), service
            )
        episode.stages[Phase.SERVE].append(run)
        episode.stages[Phase.TRACK].append(Compiled(observe_queues, queues, service))

    def begin(self, episode: EpisodeState) -> None:
        """Queues start empty, and the moving average no higher than the offered rate."""
        queues, service = self.queues, episode.service
        offered = queues.mean_arrivals * queues.packet_bits / queues.bits_per_rate
        service.throughput = np.minimum(service.throughput, offered)
        service.backlogged[:] = False

    def totals(self) -> dict[str, NDArray[Any]]:
        return {"delay_counts": self.queues.delay_counts.copy()}

    def panels(self, episode: EpisodeState) -> list[Panel]:
        view = QueueView(episode.service.observation, self.config)
        packets = view.queue_bits / np.float32(self.config.packet_bits)
        summary = [
            f"Queued {packets.sum():,.1f} packets",
            f"Oldest {view.head_age_slots.max():,} slots",
            f"Sum throughput {view.throughput[view.covered].sum():,.1f}",
        ]
        return [Panel(packets, "Queue (packets)", summary, ranked_by="queues")]

    def metrics(self) -> dict[str, Metric]:
        return PACKET_METRICS

    def follow_infos(self, infos: Arrays) -> Bools:
        change = infos["arrived_packets"] - infos["delivered_packets"] - infos["dropped_packets"]
        queued = self._queued + change.cumsum(axis=0)
        self._queued = queued[-1]
        was_empty: Bools = queued == change
        return was_empty

    def counts(self, sums: Sums) -> dict[str, Ints]:
        """A packet counts in the slot that delivers or drops it. Delays run up to the longest."""
        return {
            "delivered": sums.arrays["delivered_packets"],
            "dropped": sums.arrays["dropped_packets"],
            "queued": np.asarray(self._queued),
            "delay_counts": np.trim_zeros(sums.arrays["delay_counts"], "b"),
        }

    def count_lengths(self) -> dict[str, Collection[int]]:
        ues, slots = self.config.num_ues, min(self.config.deadline_slots, self.config.episode_slots)
        by_ue: dict[str, Collection[int]] = {
            "delivered": [ues],
            "dropped": [ues],
            "queued": [0, ues],
        }
        return by_ue | {"delay_counts": range(slots + 2)}

    def measure(self, episode: Stored) -> dict[str, float]:
        return packet_metrics(episode, self.config)

    def notes(self, episodes: Mapping[str, Sequence[Stored]]) -> Iterator[str]:
        yield "Delays are those of the delivered packets, so dropping more can lower them."
        yield from backlog_notes(episodes, self.config)

    def _run_in_numpy(self, twin: NumpyQueues, service: Service) -> None:
        outcome = twin.step(service.slots.item(), service.service_rates, self.queues.load)
        for name, values in outcome.items():
            setattr(service if name in service.fields else self.queues, name, values)


class QueueView(BaseView):
    __slots__ = ()

    @property
    def queue_bits(self) -> Floats32:
        """With `offered_bps`: the bits that wait."""
        return self._column("queue_bits", _SWITCH) * np.float32(self._config.packet_bits)

    @property
    def head_bits(self) -> Floats32:
        """With `offered_bps`: the bits that are left of the oldest packet, or 0."""
        return self._column("head_bits", _SWITCH) * np.float32(self._config.packet_bits)

    @property
    def head_age_slots(self) -> Ints:
        """With `offered_bps`: the slots that the oldest packet has had so far."""
        return self._index("head_age_slots", self._config.deadline_slots, _SWITCH)


@stage
def observe_queues(queues: PacketQueues, service: Service) -> None:
    """Write the queues' columns. A UE whose queue is empty or new has not been waiting."""
    rows, first = service.ue_observation, np.uint32(queues.column)
    per_bit, per_slot = 1 / queues.packet_bits, 1 / queues.ring.shape[1]
    for ue in range(len(rows)):
        head = min(queues.head_bits[ue] * per_bit, 1.0)
        rows[ue, first] = max(queues.queued_packets[ue] - 1, 0) + head
        rows[ue, first + 1] = head
        rows[ue, first + 2] = queues.head_age_slots[ue] * per_slot
        service.wait_slots[ue] *= queues.head_age_slots[ue] > 0
