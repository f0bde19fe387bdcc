"""What an agent supplies to `cellfree-gym train`, and the parts that the trainers share."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar, NamedTuple

import gymnasium as gym
import numpy as np
import torch
from torch import Tensor

from cellfree_agents.loading import scheduler_for
from cellfree_agents.search import LearnedSearch
from cellfree_agents.weights import FILE_NAME, Recipe, Weights, save_weights
from cellfree_gym import TRAINING_SEEDS, Config, Simulator
from cellfree_gym.base.arrays import Floats32
from cellfree_gym.interface.info import Slot

CLIP_RANGE = 0.2
"""PPO's."""
_MOMENTUM, _DECAY = 0.9, 0.01
"""Muon's."""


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

    def make_envs(self, num_envs: int, config: Config) -> closing[Any]:
        """The native vector env, for a `with` block."""
        envs = gym.make_vec("CellFreeUL-v0", num_envs, num_threads=self.threads, config=config)
        return closing(envs)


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

    @abstractmethod
    def export(self, agent: str, recipe: Recipe, folder: Path) -> Any:
        """Write what `compare` loads from the folder, and return it as a policy."""


class AgentTrainer(Trainer):
    """The trainer of an agent that runs from a weights file."""

    _weights: Any
    """The tensors of that file, by name."""
    _parts: dict[str, torch.nn.Module | torch.optim.Optimizer]
    """What a checkpoint holds."""

    def arrays(self) -> dict[str, Floats32]:
        """The weights as they are now, also before the first round."""
        return {name: weight.detach().numpy().copy() for name, weight in self._weights.items()}

    def state_dict(self) -> dict[str, Any]:
        return {name: part.state_dict() for name, part in self._parts.items()}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        for name, part in self._parts.items():
            part.load_state_dict(state[name])

    def export(self, agent: str, recipe: Recipe, folder: Path) -> Any:
        trained = Weights(agent, self.arrays(), recipe)
        save_weights(trained, folder / FILE_NAME)
        return scheduler_for(trained)


class HeadTrainer(AgentTrainer):
    """Fits a head of the set search: its matrices by Muon, and the rest by Adam."""

    _first_rates: ClassVar = (0.02, 0.003)
    """Muon's and Adam's learning rates. They fall to 0 over the run."""
    _output_spread: ClassVar = 0.1
    """The outputs start small, which leaves the formulas that they correct nearly as they are."""
    _muon_for_outputs: ClassVar = False

    def __init__(
        self,
        job: Job,
        layers: Mapping[str, tuple[int, int]],
        fixed: Mapping[str, Tensor] = {},
        free: Mapping[str, Tensor] = {},
    ) -> None:
        """`layers` holds each dense layer's (inputs, outputs). Of the further tensors, Adam fits
        the `free` ones, and the `fixed` ones get no steps.
        """
        super().__init__(job)
        self._weights = {**fixed, **free}
        by_muon: list[Tensor] = []
        by_adam = [tensor.requires_grad_() for tensor in free.values()]
        for name, sizes in layers.items():
            matrix, bias = (tensor.requires_grad_() for tensor in self._new_layer(name, *sizes))
            self._weights |= {f"{name}.weight": matrix, f"{name}.bias": bias}
            is_hidden = not name.endswith("out")
            (by_muon if is_hidden or self._muon_for_outputs else by_adam).append(matrix)
            by_adam.append(bias)
        self._optimizers = Muon(by_muon), torch.optim.Adam(by_adam, betas=(0.9, 0.99))

    def _new_layer(self, name: str, inputs: int, outputs: int) -> tuple[Tensor, Tensor]:
        spread = (self._output_spread if name.endswith("out") else 1.0) / math.sqrt(inputs)
        return spread * torch.randn(inputs, outputs), torch.zeros(outputs)

    def _fit(
        self,
        losses_of: Callable[[Any], dict[str, Tensor]],
        batches: Sequence[Any],
        done: int,
        steps: int,
    ) -> Progress:
        """Take a step on each batch's summed losses, in a round of `steps` from `done` on."""
        reports = []
        for index, batch in enumerate(batches):
            losses = losses_of(batch)
            self._descend(sum(losses.values()), done + steps * index / len(batches))
            reports.append({name: loss.item() for name, loss in losses.items()})
        return Progress(steps, mean_scalars(reports))

    def _descend(self, loss: Any, done: float) -> None:
        """Take one step, at the learning rates for that point of the budget."""
        loss.backward()
        for optimizer, rate in zip(self._optimizers, self._first_rates, strict=True):
            optimizer.param_groups[0]["lr"] = rate * max(1 - done / self.job.steps, 0.0)
            optimizer.step()
            optimizer.zero_grad()

    def state_dict(self) -> dict[str, Any]:
        return {
            "weights": {name: weight.detach() for name, weight in self._weights.items()},
            "optimizers": [optimizer.state_dict() for optimizer in self._optimizers],
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        for name, weight in self._weights.items():
            weight.detach().copy_(state["weights"][name])
        for optimizer, saved in zip(self._optimizers, state["optimizers"], strict=True):
            optimizer.load_state_dict(saved)


def draw_training_seed(rng: np.random.Generator) -> int:
    """A seed for a vector env's `reset`, such that those of all its envs are training seeds."""
    return int(rng.integers(TRAINING_SEEDS.start, TRAINING_SEEDS.stop - 2**16))


def play_slots(scheduler: LearnedSearch, config: Config, seed: int, count: int) -> Iterator[Slot]:
    """Play the first slots of an episode.

    The set search draws from a stream of its own, so the seed tells it nothing of the fading.
    """
    simulator = Simulator(config)
    simulator.reset(seed)
    scheduler.reset(config, seed)
    for _ in range(count):
        yield simulator.step(scheduler.act(simulator.observation()))


def mean_scalars(reports: Sequence[Mapping[str, float]]) -> dict[str, float]:
    return {name: float(np.mean([report[name] for report in reports])) for name in reports[0]}


def clipped_surrogate(ratio: Tensor, advantage: Tensor) -> Tensor:
    """PPO's objective: Schulman et al., "Proximal Policy Optimization Algorithms", 2017."""
    return torch.minimum(ratio * advantage, ratio.clamp(1 - CLIP_RANGE, 1 + CLIP_RANGE) * advantage)


class Muon(torch.optim.Optimizer):
    """Steps each matrix along the nearest orthogonal matrix to its Nesterov momentum.

    Jordan et al., "Muon: An optimizer for hidden layers in neural networks", 2024. Torch's own
    works only in 16 bits.
    """

    def __init__(self, matrices: Iterable[Tensor]) -> None:
        super().__init__(matrices, {"lr": 0.0})

    @torch.no_grad()
    def step(self, closure: Any = None) -> Any:
        (group,) = self.param_groups
        for matrix in group["params"]:
            momentum = self.state[matrix].setdefault("momentum", torch.zeros_like(matrix))
            momentum.lerp_(matrix.grad, 1 - _MOMENTUM)
            direction = _orthogonal(matrix.grad.lerp(momentum, _MOMENTUM))
            matrix -= group["lr"] * (direction + _DECAY * matrix)


def _orthogonal(matrix: Tensor) -> Tensor:
    """Brings the singular values near 1, by a quintic Newton-Schulz iteration."""
    if matrix.shape[0] > matrix.shape[1]:
        return _orthogonal(matrix.T).T
    matrix = matrix / (matrix.norm() + 1e-12)
    for _ in range(5):
        gram = matrix @ matrix.T
        matrix = 3.4445 * matrix + (2.0315 * gram @ gram - 4.775 * gram) @ matrix
    return matrix
