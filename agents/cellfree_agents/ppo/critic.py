"""The critic: a rate model fitted to the observed mutual information, which credits each UE.

A slot's reward sums 40 noisy outcomes, so it says little about any one choice. The critic
instead gives what each UE adds to the slot: its own weighted rate less what it costs the others.
"""

import torch
from torch import Tensor, nn

from cellfree_agents.ppo import formulas
from cellfree_agents.ppo.features import State
from cellfree_agents.ppo.network import TORCH, Embedding


def predict(
    parameters: nn.ParameterDict, embedding: Embedding, state: State, active: Tensor
) -> tuple[Tensor, Tensor]:
    """The terms (layout, slot, channel, UE) of the SINRs beside `active`, and the sharpness."""
    base, sharpness = formulas.ue_base(TORCH, parameters, embedding.ues, state)
    return torch.exp(base - (active @ embedding.harm).view(base.shape)), sharpness


def misfit(channels: Tensor, sharpness: Tensor, active: Tensor, log_sinr: Tensor) -> Tensor:
    """The mean negative log likelihood of the active UEs' log SINR, under a logistic law."""
    error = sharpness * (log_sinr - torch.log(channels.sum(-2) + formulas.MIN_SINR))
    loss = error + 2 * nn.functional.softplus(-error) - torch.log(sharpness)
    return (loss * active).sum() / active.sum().clamp(min=1)


def contributions(
    channels: Tensor, sharpness: Tensor, harm: Tensor, state: State, active: Tensor
) -> Tensor:
    """(layout, slot, UE): the slot's predicted worth with the UE active, less that without it."""
    layouts, _, _, count = channels.shape
    own = _worth(channels.sum(-2), sharpness, state.weight, state.allocated_rate, state.threshold)
    harm = harm.view(layouts, count, -1, count).permute(0, 3, 2, 1).clamp(max=20)
    result = torch.empty_like(own)
    for layout in range(layouts):  # One at a time, so that the arrays stay in the cache.
        # Axes: victim, slot, and the source that joins the slot or leaves it.
        terms = channels[layout].permute(2, 0, 1)
        joined, left = terms @ torch.exp(-harm[layout]), terms @ torch.exp(harm[layout])
        inside = active[layout]
        by_victim = (sharpness, state.weight * active, state.allocated_rate, state.threshold)
        flipped = _worth(
            joined * (1 - inside) + left * inside, *(x[layout].T[..., None] for x in by_victim)
        )
        change = flipped.sum(0) - (own[layout] * inside).sum(-1, keepdim=True)
        result[layout] = own[layout] + change * (1 - 2 * inside)
    return result


def _worth(
    sinr: Tensor, sharpness: Tensor, weight: Tensor, rate: Tensor, threshold: Tensor
) -> Tensor:
    sinr = sinr + formulas.MIN_SINR
    success = torch.sigmoid(sharpness * (torch.log(sinr) - threshold))
    return weight * (rate * success + formulas.OPTIMISM * torch.log(1 + sinr))
