"""Trains the planner's network on the sets that it picks itself."""

import math
from collections.abc import Iterator

import numpy as np
import torch

from cellfree_agents.planner import experience
from cellfree_agents.planner.experience import EPISODE_SLOTS, Experience
from cellfree_agents.planner.features import describe
from cellfree_agents.planner.muon import Muon
from cellfree_agents.planner.twin import initial_weights, service_logits
from cellfree_agents.training.layers import LayerTrainer
from cellfree_agents.training.trainer import Job, Progress
from cellfree_agents.variations import vary
from cellfree_baselines.controls import LARGEST_RATE, LEAST_RATE
from cellfree_baselines.greedy.search import sharpness
from cellfree_gym.base.arrays import Ints

_ROUND_EPISODES = 96
_ENVS = 8
_WARMUP_SLOTS = 150
_EPOCHS = 2
_BATCH_UES = 64
_THRESHOLDS = 2
_MATRIX_RATE, _BIAS_RATE = 0.02, 0.003


class PlannerTrainer(LayerTrainer):
    """A round plays some episodes, and then fits the chance of service to what happened."""

    default_steps = 614_400

    def __init__(self, job: Job) -> None:
        if job.config.observed_links == 0:
            raise ValueError("the planner learns from the links: observed_links must be 1 or more")
        weights = initial_weights()
        matrices = [weight for weight in weights.values() if weight.ndim == 2]
        biases = [weight for weight in weights.values() if weight.ndim == 1]
        adam = torch.optim.Adam(biases, betas=(0.9, 0.99))
        super().__init__(job, weights, {Muon(matrices): _MATRIX_RATE, adam: _BIAS_RATE})

    def run_round(self, done: int, rng: np.random.Generator) -> Iterator[Progress]:
        episodes = min(_ROUND_EPISODES, math.ceil((self.job.steps - done) / EPISODE_SLOTS))
        parts = []
        for first in range(0, episodes, _ENVS):
            changes = vary(self.job.config, rng) if first else {}
            warmup = min(self.job.config.warmup_slots, _WARMUP_SLOTS)
            changes |= {"episode_slots": EPISODE_SLOTS, "warmup_slots": warmup}
            envs = self.job.make_envs(min(_ENVS, episodes - first), **changes)
            try:
                config = self.job.config.replace(**changes)
                parts += experience.play(envs, config, self.arrays(), rng)
            finally:
                envs.close()
        if not parts:
            raise ValueError("no UE is covered on this config, so there is nothing to learn from")
        rows = experience.join(parts)
        count = len(rows.valid)
        order = np.concatenate([rng.permutation(count) for _ in range(_EPOCHS)])
        batches = np.array_split(order, math.ceil(len(order) / _BATCH_UES))
        steps = episodes * EPISODE_SLOTS
        losses = [
            self._fit(rows, batch, (done + steps * index / len(batches)) / self.job.steps)
            for index, batch in enumerate(batches)
        ]
        yield Progress(steps, {"log_loss": float(np.mean(losses))})

    def _fit(self, rows: Experience, batch: Ints, progress: float) -> float:
        loss = log_loss(self._weights, rows, batch, sharpness(self.job.config))
        self._descend(loss, progress)
        return loss.item()


def log_loss(
    weights: dict[str, torch.Tensor], rows: Experience, batch: Ints, sharpness: float = 1.0
) -> torch.Tensor:
    """Of the event I > r, for random r near the rate that the UE had."""
    rates, information, valid, company = (
        torch.from_numpy(column[batch]).float()
        for column in (rows.rates, rows.information, rows.valid, rows.company)
    )
    spread = 0.1 + 0.25 * torch.randn(len(batch), _THRESHOLDS, rates.shape[1])
    tried = (rates[:, None] * spread.exp()).clamp(LEAST_RATE, LARGEST_RATE)
    features = describe(rows.around.of(batch), rows.network[batch])
    thresholds = torch.expm1(math.log(2) * tried)
    logits = service_logits(weights, features, company, thresholds, sharpness)
    losses = torch.nn.functional.binary_cross_entropy_with_logits(
        logits, (information[:, None] > tried).float(), reduction="none"
    )
    return (losses.mean(dim=1) * valid).sum() / valid.sum()
