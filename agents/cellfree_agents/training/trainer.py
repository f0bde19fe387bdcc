"""What an agent supplies to `cellfree-gym train`."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import gymnasium as gym
import numpy as np

from cellfree_gym import TRAINING_SEEDS, Config
from cellfree_gym.base.arrays import Floats32


@dataclass(frozen=True)
class Job:
    """What to train on, and for how long."""

    config: Config
    seed: int
    steps: int
    """The budget, in slots over all envs."""
    threads: int = 1
    discount: float | None = None
    """None is the agent's own."""

    def make_envs(self, num_envs: int, **changes: Any) -> gym.vector.VectorEnv[Any, Any, Any]:
        """The native vector env on the config, with some fields changed."""
        config = self.config.replace(**changes)
        return gym.make_vec("CellFreeUL-v0", num_envs, num_threads=self.threads, config=config)


class Progress(NamedTuple):
    """The slots simulated since the last report, and values for TensorBoard."""

    steps: int
    scalars: dict[str, float]


class Trainer(ABC):
    """Trains in rounds. Between two rounds the command saves a checkpoint, and may evaluate.

    A round depends only on the restored state and on its arguments: it resets its envs and keeps
    no random generator. A resumed run therefore equals an unbroken one. Torch's global generator
    is seeded before the trainer is made and before each round.
    """

    default_steps: ClassVar[int]
    """The budget of the shipped recipe."""

    def __init__(self, job: Job) -> None:
        self.job = job

    @abstractmethod
    def run_round(self, done: int, rng: np.random.Generator) -> Iterator[Progress]:
        """Train on from step `done` for some seconds, stopping about at `job.steps`."""

    @abstractmethod
    def state_dict(self) -> dict[str, Any]:
        """All that later rounds depend on, as tensors and plain Python values."""

    @abstractmethod
    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Continue from the result of `state_dict`."""


class AgentTrainer(Trainer):
    """The trainer of an agent that runs from a weights file."""

    @abstractmethod
    def arrays(self) -> dict[str, Floats32]:
        """The weights as they are now, also before the first round."""


def draw_training_seed(rng: np.random.Generator) -> int:
    """A seed for a vector env's `reset`, such that those of all its envs are training seeds."""
    return int(rng.integers(TRAINING_SEEDS.start, TRAINING_SEEDS.stop - 2**16))
