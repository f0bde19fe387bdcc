"""What a picture shows of one slot."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from cellfree_gym.base.arrays import Bools, Floats32, Ints
from cellfree_gym.config import Config
from cellfree_gym.interface.view import ObservationView
from cellfree_gym.layout import Layout
from cellfree_gym.simulator import Simulator


@dataclass(frozen=True)
class Snapshot:
    layout: Layout
    slot: int
    states: dict[str, Bools]
    """Each UE is in one of "served", "outage", "idle" and "uncovered"."""
    throughputs: Floats32
    """The moving averages, in bit/s/Hz."""
    link_rus: Ints
    link_ues: Ints
    """The two ends of each link in a cluster."""
    queues: Floats32 | None = None
    """In packets, where there is traffic."""
    oldest_slots: int = 0
    episode: object = None
    """The same in all snapshots of one episode, whose layout may change."""

    @property
    def heights(self) -> Floats32:
        """What the second panel ranks the UEs by."""
        return self.throughputs if self.queues is None else self.queues

    @classmethod
    def of(cls, simulator: Simulator, config: Config) -> Self:
        view = ObservationView(simulator.observation(), config)
        served = view.service_rate > 0
        states = {
            "served": served,
            "outage": view.active & ~served,
            "idle": view.covered & ~view.active,
            "uncovered": ~view.covered,
        }
        rus, ues = np.nonzero(simulator.clusters())
        queues, oldest = None, 0
        if config.offered_bps is not None:
            queues, oldest = (
                view.queue_bits / np.float32(config.packet_bits),
                int(view.head_age_slots.max()),
            )
        scene = simulator.layout, simulator.slots, states, view.throughput, rus, ues
        return cls(*scene, queues, oldest, simulator._current())
