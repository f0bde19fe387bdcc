"""Admission control: the objective is the share of UEs that reach a target throughput."""

from typing import ClassVar

from cellfree_gym.interface.extension import Extension
from cellfree_gym.interface.objectives import MovingAverage, Objective, reward_change
from cellfree_gym.kernel.compiler import (
    stage,
)
from cellfree_gym.kernel.slot import Compiled, EpisodeState, Stage
from cellfree_gym.kernel.state import Service


class Target(MovingAverage):
    throughput: float


def _admission_reward(episode: EpisodeState) -> Stage:
    target = Target()
    target.throughput = episode.config.target_throughput
    return Compiled(reward_admission, target, episode.service)


class AdmissionControl(Extension):
    objectives: ClassVar = {
        "admission": Objective(_admission_reward, "satisfied_share", "hfs", "admission")
    }

    def is_on(self) -> bool:
        return self.config.objective == "admission"


@stage
def reward_admission(target: Target, service: Service) -> None:
    """U is the mean of a soft step x⁸ / (x⁸ + target⁸)."""
    count, summed = 0, 0.0
    for ue in range(len(service.counted)):
        ratio = min(service.throughput[ue] / target.throughput, 1e6) ** 8
        count += service.counted[ue]
        summed += service.counted[ue] * ratio / (1 + ratio)
    reward_change(target, service, summed / max(count, 1))
