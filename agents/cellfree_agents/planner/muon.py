"""The Muon optimiser, which torch itself has only from release 2.9 on, and only in 16 bits."""

from collections.abc import Iterable
from typing import Any

import torch

_MOMENTUM = 0.9
_DECAY = 0.01


class Muon(torch.optim.Optimizer):
    """Steps each matrix along the nearest orthogonal matrix to its Nesterov momentum."""

    def __init__(self, matrices: Iterable[torch.Tensor]) -> None:
        super().__init__(matrices, {"lr": 0.0})

    @torch.no_grad()
    def step(self, closure: Any = None) -> Any:
        (group,) = self.param_groups
        for matrix in group["params"]:
            momentum = self.state[matrix].setdefault("momentum", torch.zeros_like(matrix))
            momentum.lerp_(matrix.grad, 1 - _MOMENTUM)
            direction = _orthogonal(matrix.grad.lerp(momentum, _MOMENTUM))
            matrix -= group["lr"] * (direction + _DECAY * matrix)


def _orthogonal(matrix: torch.Tensor) -> torch.Tensor:
    """Brings the singular values near 1, by a quintic Newton-Schulz iteration."""
    if matrix.shape[0] > matrix.shape[1]:
        return _orthogonal(matrix.T).T
    matrix = matrix / (matrix.norm() + 1e-12)
    for _ in range(5):
        gram = matrix @ matrix.T
        matrix = 3.4445 * matrix + (2.0315 * gram @ gram - 4.775 * gram) @ matrix
    return matrix
