"""The planner's model in torch, from the features to the chance of service."""

import math

import torch

from cellfree_agents.planner.features import Features
from cellfree_agents.planner.network import LAYERS, Operations, forward

TORCH = Operations(
    lambda inputs, weight, bias: torch.nn.functional.linear(inputs, weight.T, bias),
    torch.relu,
    torch.exp,
    torch.tanh,
    lambda rows, index: rows.index_select(0, index),
    lambda rows, index, count: rows.new_zeros(count, rows.shape[1]).index_add_(0, index, rows),
)


def initial_weights() -> dict[str, torch.Tensor]:
    """The outputs start small, which gives nearly the bare physical formula."""
    weights = {}
    for name, (inputs, outputs) in LAYERS.items():
        spread = (0.1 if name.endswith("_out") else 1.0) / math.sqrt(inputs)
        weights[f"{name}.weight"] = (spread * torch.randn(inputs, outputs)).requires_grad_()
        weights[f"{name}.bias"] = torch.zeros(outputs, requires_grad=True)
    return weights


def service_logits(
    weights: dict[str, torch.Tensor],
    features: Features,
    company: torch.Tensor,
    thresholds: torch.Tensor,
    sharpness: float = 1.0,
) -> torch.Tensor:
    """The logit of P(SINR > threshold), for (UE, threshold, slot) thresholds.

    `company` is (UE, neighbour, slot): 1 where the neighbour is active.
    """
    tensors = Features._make([*map(torch.from_numpy, features[:-1]), features.width])
    floor, worth, harm = forward(TORCH, weights, tensors)
    loads = floor[..., None] + harm.mT @ company
    shares = torch.reciprocal(1 + thresholds[:, None] * loads[:, :, None])
    margins = (worth[:, None] @ shares.flatten(2)).view_as(thresholds)
    return 4 * torch.log(margins * (1 + (sharpness - 1) * (margins - 1)) + 1e-20)
