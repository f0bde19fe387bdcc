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


TORCH = formulas.Library(
    torch.exp,
    torch.log,
    torch.tanh,
    torch.sigmoid,
    torch.relu,
    nn.functional.softplus,
    torch.sum,
    _join,
    nn.functional.linear,
    _sum_by,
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
