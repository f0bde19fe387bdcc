"""Admission control: the objective is the share of UEs that reach a target throughput."""

from typing import ClassVar

from cellfree_gym.interface.extension import Extension, Metric, Stored
from cellfree_gym.interface.metrics import of_covered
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

    def metrics(self) -> dict[str, Metric]:
        title = f"Share of UEs with at least {self.config.target_throughput:g} bit/s/Hz"
        return {"satisfied_share": Metric("Share satisfied", title=title)}

    def measure(self, episode: Stored) -> dict[str, float]:
        satisfied = of_covered(episode, "throughputs") >= self.config.target_throughput
        return {"satisfied_share": float(satisfied.sum() / max(len(satisfied), 1))}

    def throughput_marks(self) -> dict[str, float]:
        return {"Target": self.config.target_throughput}


@stage
def reward_admission(target: Target, service: Service) -> None:
    """U is the mean of a soft step x⁸ / (x⁸ + target⁸)."""
    count, summed = 0, 0.0
    for ue in range(len(service.counted)):
        ratio = min(service.throughput[ue] / target.throughput, 1e6) ** 8
        count += service.counted[ue]
        summed += service.counted[ue] * ratio / (1 + ratio)
    reward_change(target, service, summed / max(count, 1))
