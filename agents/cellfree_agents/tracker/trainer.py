"""Trains the tracker's networks on the episodes that it plays itself."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch.nn.functional import softplus

from cellfree_agents.planner.muon import Muon
from cellfree_agents.tracker.experience import Experience, play
from cellfree_agents.tracker.features import FEATURES
from cellfree_agents.tracker.network import LAYERS, forward, mixture
from cellfree_agents.tracker.policy import SPEED_FACTORS
from cellfree_agents.training.layers import LayerTrainer
from cellfree_agents.training.trainer import Job, Progress, draw_training_seed
from cellfree_baselines.controls import can_track

_DISCOUNT = 0.75
_EPISODE_SLOTS, _ROUND_EPISODES, _MOST_ROWS = 500, 12, 400_000
_EPOCHS, _BATCH_ROWS = 2, 1024
_MATRIX_RATE, _BIAS_RATE = 0.02, 0.003
_LEAST_SPREAD = 0.03
_FASTEST_MPS = 1000


class TrackerTrainer(LayerTrainer):
    """A round plays some episodes, and then fits both networks to what happened."""

    default_steps = 36_000

    def __init__(self, job: Job) -> None:
        if not can_track(job.config) or job.config.observed_links == 0:
            raise ValueError(
                "the tracker learns rates from the links and the fading's past, so it needs "
                "speed_mps, the rate control and observed_links: try --env CellFreeUL-Mobile-v0"
            )
        weights = {
            "features.mean": torch.zeros(FEATURES),
            "features.spread": torch.ones(FEATURES),
        }
        matrices: list[torch.Tensor] = []
        biases: list[torch.Tensor] = []
        for name, (inputs, outputs) in LAYERS.items():
            spread = (0.01 if name.endswith("_out") else 1.0) / math.sqrt(inputs)
            matrix = (spread * torch.randn(inputs, outputs)).requires_grad_()
            bias = torch.zeros(outputs, requires_grad=True)
            weights |= {f"{name}.weight": matrix, f"{name}.bias": bias}
            (biases if name.endswith("_out") else matrices).append(matrix)
            biases.append(bias)
        adam = torch.optim.Adam(biases, betas=(0.9, 0.99))
        super().__init__(job, weights, {Muon(matrices): _MATRIX_RATE, adam: _BIAS_RATE})

    def run_round(self, done: int, rng: np.random.Generator) -> Iterator[Progress]:
        rows, steps = self._play(done, rng)
        if done == 0:
            self._weights["features.mean"][:] = rows.after.mean(dim=0)
            self._weights["features.spread"][:] = (
                rows.after.std(dim=0, correction=0) + _LEAST_SPREAD
            )
        order = torch.cat([torch.randperm(len(rows.errors)) for _ in range(_EPOCHS)])
        batches = order.split(_BATCH_ROWS)
        losses = [
            self._fit(
                Experience._make(column[batch] for column in rows),
                (done + steps * index / len(batches)) / self.job.steps,
            )
            for index, batch in enumerate(batches)
        ]
        level, prospect = np.mean(losses, axis=0).tolist()
        yield Progress(steps, {"level_loss": level, "prospect_loss": prospect})

    def _play(self, done: int, rng: np.random.Generator) -> tuple[Any, int]:
        """An `Experience` of tensors, and the slots that it took."""
        config, steps = self.job.config, 0
        parts: list[Experience] = []
        discount = _DISCOUNT if self.job.discount is None else self.job.discount
        for episode in range(_ROUND_EPISODES):
            slots = min(config.episode_slots, _EPISODE_SLOTS, self.job.steps - done - steps)
            if slots <= 0 or sum(len(part.errors) for part in parts) > _MOST_ROWS:
                break
            speed = (config.speed_mps or 0) * SPEED_FACTORS[episode % len(SPEED_FACTORS)]
            varied = config.replace(speed_mps=min(speed, _FASTEST_MPS), episode_slots=slots)
            if part := play(varied, self.arrays(), draw_training_seed(rng), discount):
                parts.append(part)
            steps += slots
        if not any(len(part.errors) for part in parts):
            raise ValueError("no UE transmits on this config, so there is nothing to learn from")
        columns = map(np.concatenate, zip(*parts, strict=True))
        return Experience._make(map(torch.from_numpy, columns)), steps

    def _fit(self, rows: Any, progress: float) -> tuple[float, float]:
        """One step, at a learning rate that falls to 0 as `progress` reaches 1."""
        level, prospect = level_loss(self._weights, rows), prospect_loss(self._weights, rows)
        self._descend(level + prospect, progress)
        return level.item(), prospect.item()


def level_loss(weights: dict[str, torch.Tensor], rows: Any) -> torch.Tensor:
    """The measured levels' negative log-likelihood."""
    outputs = forward(weights, "level", rows.after, torch.relu)
    shares, centres, widths = mixture(torch, outputs, rows.deviations)
    offsets = (rows.errors[:, None] - centres) / widths
    logs: torch.Tensor = (shares / widths).log() - offsets - 2 * softplus(-offsets)
    return -logs.logsumexp(dim=1).mean()


def prospect_loss(weights: dict[str, torch.Tensor], rows: Any) -> torch.Tensor:
    """It is least where the prospect is the expected service over the expected slots of a stay.

    That ratio is a bandit's index. It credits an unknown UE with being kept if it turns out well.
    """
    logs = forward(weights, "prospect", rows.before, torch.relu)[:, 0]
    loss: torch.Tensor = (rows.slots * rows.hoped * logs.exp() - rows.service * logs).mean()
    return loss
