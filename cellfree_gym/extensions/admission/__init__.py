"""Admission control: the objective is the share of UEs that reach a target throughput."""

import math
from collections.abc import Mapping
from typing import Any, ClassVar

from cellfree_gym.base.arrays import Floats, Floats32
from cellfree_gym.config import Config
from cellfree_gym.interface.extension import Extension, Metric, Stored
from cellfree_gym.interface.metrics import of_covered
from cellfree_gym.interface.objectives import Objective
from cellfree_gym.interface.rewards import Projection, project, reward_projection
from cellfree_gym.kernel.compiler import (
    stage,
)
from cellfree_gym.kernel.slot import Compiled, EpisodeState, Stage
from cellfree_gym.kernel.state import Service


class Target(Projection):
    target: float


def _admission_reward(episode: EpisodeState) -> Stage:
    """Make the exact reward, whatever the config's `reward` is.

    A moving average keeps crossing a target that its UE meets, so no reward on it ranks policies.
    """
    state = Target(episode.config)
    state.target = episode.config.target_throughput
    return Compiled(reward_admission, state, episode.service)


def _credits(config: Config, throughput: Floats32, info: Mapping[str, Any]) -> Floats:
    """The service times the slope of the reward's first, softest step, at the moving average."""
    ratio = throughput.astype(float) / config.target_throughput
    credits: Floats = info["service_rates"] * ratio**3 / (1 + ratio**4) ** 2
    return credits


class AdmissionControl(Extension):
    objectives: ClassVar = {
        "admission": Objective(_admission_reward, "satisfied_share", "hfs", "admission", _credits)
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
def reward_admission(state: Target, service: Service) -> None:
    """U is the mean of a step 1 / (1 + (target / y)ⁿ), which is sharp at the episode's end."""
    sharpness, count, summed = project(state, service), 0, 0.0
    for ue in range(len(service.counted)):
        shortfall = state.target / state.throughput[ue]
        step = shortfall <= 1 if sharpness == math.inf else 1 / (1 + shortfall**sharpness)
        count += service.counted[ue]
        summed += service.counted[ue] * step
    reward_projection(state, service, summed / max(count, 1))
