"""A trainer of named tensors, whose learning rates fall to 0 over the run."""

from typing import Any

import torch

from cellfree_agents.training.trainer import AgentTrainer, Job
from cellfree_gym.base.arrays import Floats32


class LayerTrainer(AgentTrainer):
    def __init__(
        self, job: Job, weights: dict[str, torch.Tensor], rates: dict[torch.optim.Optimizer, float]
    ) -> None:
        """`rates` holds the optimisers, with their first learning rates."""
        super().__init__(job)
        self._weights, self._rates = weights, rates

    def _descend(self, loss: torch.Tensor, progress: float) -> None:
        """One step. `progress` runs from 0 to 1."""
        loss.backward()
        for optimizer, rate in self._rates.items():
            optimizer.param_groups[0]["lr"] = rate * max(1 - progress, 0.0)
            optimizer.step()
            optimizer.zero_grad()

    def arrays(self) -> dict[str, Floats32]:
        return {name: weight.detach().numpy().copy() for name, weight in self._weights.items()}

    def state_dict(self) -> dict[str, Any]:
        return {
            "weights": {name: weight.detach() for name, weight in self._weights.items()},
            "optimizers": [optimizer.state_dict() for optimizer in self._rates],
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        for name, weight in self._weights.items():
            weight.detach().copy_(state["weights"][name])
        for optimizer, saved in zip(self._rates, state["optimizers"], strict=True):
            optimizer.load_state_dict(saved)
