"""The equations in torch, over batches of observations from any mix of layouts."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from cellfree_agents.ppo import formulas
from cellfree_agents.ppo.features import Graph, State


def _join(fixed: Tensor, changing: Tensor) -> Tensor:
    return torch.cat([fixed.expand(*changing.shape[:-1], -1), changing], dim=-1)


def _sum_by(rows: Tensor, group: Tensor, count: int) -> Tensor:
    return rows.new_zeros(count, rows.shape[1]).index_add(0, group, rows)


def _run_rounds(terms: formulas.Terms, harm: Tensor, places: int) -> tuple[Tensor, Tensor]:
    """`rounds.py` is its compiled twin."""
    base, sharpness, threshold, now, later, bonus, covered, logit, settings = terms
    steepness, least_doubt = now * sharpness, 0.005 * covered
    for step, keep, idle_cost, active_cost in settings:
        active = logit.sigmoid() * covered
        channels = (base - (active @ harm).reshape(base.shape)).exp()
        sinr = channels.sum(-2) + formulas.MIN_SINR
        success, above_one = (sharpness * (sinr.log() - threshold)).sigmoid(), 1 + sinr
        # The cost of a UE is the derivative of the others' worth by its `active`.
        slope = steepness * success * (1 - success) / sinr + later / above_one
        exposure = (active * slope)[..., None, :] * channels
        cost = exposure.flatten(-2) @ harm.mT
        cost = cost * (idle_cost + (active_cost - idle_cost) * active)
        gain = now * success + later * above_one.log() + bonus - cost

        # A common price, by one Newton step, keeps the sum of `active` within the places.
        change = (1.1 * keep - 1) * logit + 2.2 * step * gain
        doubt = active * (1.02 - active) + least_doubt
        excess = (active + doubt * change).sum(-1) - places
        logit = logit + change - (excess / (doubt.sum(-1) + 1e-6)).relu()[..., None]
    return logit, gain


TORCH = formulas.Library(
    torch.exp,
    torch.tanh,
    torch.relu,
    nn.functional.softplus,
    _join,
    nn.functional.linear,
    _sum_by,
    _run_rounds,
)


class Embedding(NamedTuple):
    """Some layouts as the network sees them. States that go with it are (layout, slot, UE)."""

    ues: Tensor
    """(layout, 1, UE, feature)."""
    harm: Tensor
    """(layout, source, channel × victim)."""


def new_parameters(shapes: Mapping[str, tuple[int, ...]]) -> nn.ParameterDict:
    """Random layers, but for the policy's corrections to its formulas, which start at zero."""
    parameters = {name: torch.zeros(shape) for name, shape in shapes.items()}
    for name, values in parameters.items():
        if "_weight" in name and name != "taste_weight1":
            scale = 1.0 if name.endswith("0") else 0.3
            values.normal_(std=scale / math.sqrt(values.shape[1]))
    return nn.ParameterDict({name: nn.Parameter(values) for name, values in parameters.items()})


def embed(parameters: nn.ParameterDict, graphs: Sequence[Graph]) -> Embedding:
    device = parameters["pair_bias0"].device
    ues, matrices = [], []
    for arrays in graphs:
        graph = Graph(*(torch.as_tensor(array, device=device) for array in arrays))
        count = len(graph.ues)
        harm = formulas.pair_harm(TORCH, parameters, graph)
        matrix = harm.new_zeros(count * count, formulas.CHANNELS)
        matrix = matrix.index_copy(0, graph.source * count + graph.victim, harm)
        matrices.append(matrix.view(count, count, -1).transpose(1, 2))
        ues.append(graph.ues)
    return Embedding(torch.stack(ues)[:, None], torch.stack(matrices).flatten(2))


def as_tensors(state: State, device: torch.device | None = None) -> State:
    return State(*(torch.as_tensor(np.ascontiguousarray(part), device=device) for part in state))
