"""Fits the dispatcher's network to its own play, for all UEs at once."""

import math
from collections.abc import Iterator

import numpy as np
import torch

from cellfree_agents.dispatcher.experience import play_episode
from cellfree_agents.dispatcher.gains import LAYERS, LOG_RANGE, forward
from cellfree_agents.dispatcher.targets import SLOTS, Examples, examples
from cellfree_agents.dispatcher.traffic_mix import vary_traffic
from cellfree_agents.planner.muon import Muon
from cellfree_agents.training.layers import LayerTrainer
from cellfree_agents.training.trainer import Job, Progress, draw_training_seed

_EPISODES, _EPISODE_SLOTS = 6, 640
_PASSES, _TWINS = 5, 400
"""In a round, and for each episode in a pass."""
_BATCH = 1024
_MATRIX_RATE, _OTHER_RATE = 0.01, 0.002
_FIRST_LOG_GAIN = -0.6
_LARGEST_ERROR = 10


class DispatcherTrainer(LayerTrainer):
    """A round plays some episodes. Each pass over them draws new targets, and fits these once."""

    default_steps = 153_600

    def __init__(self, job: Job) -> None:
        if job.config.offered_bps is None or job.config.observed_links == 0:
            raise ValueError(
                "the dispatcher learns from queues and links: set offered_bps, and observed_links "
                "to 1 or more"
            )
        weights = {}
        for name, (inputs, outputs) in LAYERS.items():
            spread, bias = (0.1, _FIRST_LOG_GAIN) if name == "out" else (1.0, 0.0)
            weights[f"{name}.weight"] = spread * torch.randn(inputs, outputs) / math.sqrt(inputs)
            weights[f"{name}.bias"] = torch.full((outputs,), bias)
        wide = [weight.requires_grad_() for weight in weights.values() if weight.shape[1:] > (1,)]
        rest = [weight.requires_grad_() for weight in weights.values() if weight.shape[1:] <= (1,)]
        adam = torch.optim.Adam(rest, betas=(0.9, 0.99))
        super().__init__(job, weights, {Muon(wide): _MATRIX_RATE, adam: _OTHER_RATE})

    def run_round(self, done: int, rng: np.random.Generator) -> Iterator[Progress]:
        steps = min(_EPISODES * _EPISODE_SLOTS, max(self.job.steps - done, 2 * SLOTS))
        count = math.ceil(steps / _EPISODE_SLOTS)
        slots = math.ceil(steps / count)
        configs = [vary_traffic(self.job.config, rng) for _ in range(count)]
        played = [play_episode(c, self.arrays(), draw_training_seed(rng), slots) for c in configs]
        episodes = [episode for episode in played if episode is not None]
        if not episodes:
            raise ValueError("no UE is covered on this config, so there is nothing to learn from")
        errors = []
        for number in range(_PASSES):
            found = [examples(self.arrays(), episode, _TWINS, rng) for episode in episodes]
            rows = Examples._make(map(np.concatenate, zip(*found, strict=True)))
            progress = (done + steps * number / _PASSES) / self.job.steps
            order = rng.permutation(len(rows.gain))
            for first in range(0, len(order), _BATCH):
                batch = (torch.from_numpy(x[order[first : first + _BATCH]]) for x in rows)
                errors.append(self._fit(progress, *batch))
        yield Progress(count * slots, {"relative_error": float(np.mean(errors or 0))})

    def _fit(
        self, progress: float, features: torch.Tensor, gain: torch.Tensor, price: torch.Tensor
    ) -> float:
        """One step toward the mean gain. Errors count relative to the gain plus the price."""
        logs = forward(self._weights, features)
        predicted = logs.detach().clip(*LOG_RANGE).exp()
        errors = ((predicted - gain.clip(0)) / (predicted + price)).clip(-_LARGEST_ERROR)
        self._descend((errors * logs).mean(), progress)
        return float(errors.abs().mean())
