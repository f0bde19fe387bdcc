"""The reward of the objective "on_time"."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from cellfree_gym.base.arrays import Floats, Floats32
from cellfree_gym.config import Config
from cellfree_gym.extensions.traffic.metrics import queued_are_missed
from cellfree_gym.extensions.traffic.queues import PacketQueues
from cellfree_gym.interface.rewards import slots_ahead
from cellfree_gym.kernel.compiler import Record, stage
from cellfree_gym.kernel.slot import Compiled, EpisodeState, Stage
from cellfree_gym.kernel.state import Service


class Deliveries(Record):
    """The state of the exact reward. The packets are those since the reset."""

    episode_slots: int
    queued_are_missed: int
    delivered: int
    dropped: int
    potential: float


def on_time_reward(episode: EpisodeState) -> Stage:
    queues = episode.info["delivered_packets"]
    if episode.config.reward != "exact":
        return Compiled(_reward_deliveries, queues, episode.service)
    state = Deliveries()
    state.episode_slots = episode.config.episode_slots
    state.queued_are_missed = queued_are_missed(episode.config)
    return Compiled(_reward_exactly, state, queues, episode.service)


def on_time_credits(config: Config, throughput: Floats32, info: Mapping[str, Any]) -> Floats:
    return np.asarray(info["delivered_packets"], np.float64)


@stage
def _reward_deliveries(queues: PacketQueues, service: Service) -> None:
    """Add the slot's delivered packets over the mean arrivals to the reward."""
    count, summed = 0, 0.0
    for ue in range(len(service.counted)):
        count += service.counted[ue]
        summed += queues.delivered_packets[ue] / queues.mean_arrivals
    service.reward[0] += summed / max(count, 1)


@stage
def _reward_exactly(state: Deliveries, queues: PacketQueues, service: Service) -> None:
    """Pay the same, and over the last W slots also the gap to t × `on_time_share`."""
    count = queued = 0
    for ue in range(len(service.counted)):
        count += service.counted[ue]
        state.delivered += queues.delivered_packets[ue]
        state.dropped += queues.dropped_packets[ue]
        queued += queues.queued_packets[ue]
    paid = state.delivered / (queues.mean_arrivals * max(count, 1))
    missed = state.dropped + state.queued_are_missed * queued
    exact = service.slots[0] * state.delivered / max(state.delivered + missed, 1)
    left = slots_ahead(state.episode_slots, service) / min(
        service.window_slots, state.episode_slots
    )
    potential = left * paid + (1 - left) * exact
    service.reward[0] += potential - state.potential
    state.potential = potential
