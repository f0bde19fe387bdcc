"""Trains the shared network by PPO, from random weights, on the agents' own credits."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from cellfree_agents.per_ue import network
from cellfree_agents.per_ue.rollout import Player, Rollout
from cellfree_agents.training.trainer import AgentTrainer, Job, Progress, draw_training_seed
from cellfree_agents.variations import vary_task
from cellfree_gym import PerUeVectorEnv
from cellfree_gym.base.arrays import Floats32
from cellfree_gym.envs.per_ue.spaces import COLUMNS as PER_UE_COLUMNS

NETWORKS = (4, 2, 2)
"""In a round: those of the config, and then those of two configs near it."""
ROUND_SLOTS, ROLLOUT_SLOTS = 1000, 25
BATCH = 1024
LEARNING_RATE, CLIP, TRACE_DECAY = 3e-3, 0.2, 0.8


class PerUeTrainer(AgentTrainer):
    """A round is one episode of each network, cut at `ROUND_SLOTS`."""

    default_steps = 120_000

    def __init__(self, job: Job) -> None:
        super().__init__(job)
        PerUeVectorEnv(config=job.config).close()  # It refuses what cannot be trained on.
        self._discount = job.discount or 0.0
        self._actor, self._critic = _new_network(network.ACTOR_OUTPUTS), _new_network(1)
        self._modules = torch.nn.ModuleList([self._actor, self._critic])
        self._optimizer = torch.optim.Adam(self._modules.parameters(), fused=True)

    def run_round(self, done: int, rng: np.random.Generator) -> Iterator[Progress]:
        job, config = self.job, self.job.config
        changes = [{}, *(vary_task(config, rng) for _ in NETWORKS[1:])]
        envs = [
            PerUeVectorEnv(count, config=config, num_threads=job.threads, **changed)
            for count, changed in zip(NETWORKS, changes, strict=True)
        ]
        try:
            player = Player(envs, [draw_training_seed(rng) for _ in envs])
            left = math.ceil((job.steps - done) / sum(NETWORKS))
            length = min(config.episode_slots, ROUND_SLOTS, left)
            for start in range(0, length, ROLLOUT_SLOTS):
                slots = min(ROLLOUT_SLOTS, length - start)
                rollout = player.play(self.arrays(), slots, rng)
                share = (done + start * sum(NETWORKS)) / job.steps
                self._optimizer.param_groups[0]["lr"] = LEARNING_RATE * (1 - share)
                yield Progress(slots * sum(NETWORKS), self._learn(rollout))
        finally:
            for env in envs:
                env.close()

    def _learn(self, rollout: Rollout) -> dict[str, float]:
        rows, actions, counts, rewards = map(torch.from_numpy, rollout)
        # Without a discount, the slots in which an agent had no say teach nothing.
        useful = counts.any(dim=-1) | (self._discount > 0)
        if not useful.any():
            return {}
        with torch.no_grad():
            returns = self._returns(rows, rewards)[useful]
            rows, actions, counts = rows[:-1][useful], actions[useful], counts[useful]
            advantages = returns - network.forward(self._critic, rows)[:, 0]
            advantages /= advantages.square().mean().sqrt() + 1e-8
            before = _log_chances(network.forward(self._actor, rows), actions)
        for batch in torch.randperm(len(rows)).tensor_split(math.ceil(len(rows) / BATCH)):
            outputs = network.forward(self._actor, rows[batch])
            ratio = ((_log_chances(outputs, actions[batch]) - before[batch]) * counts[batch]).exp()
            advantage = advantages[batch, None]
            gains = torch.min(ratio * advantage, ratio.clamp(1 - CLIP, 1 + CLIP) * advantage)
            values = network.forward(self._critic, rows[batch])[:, 0]
            value_loss = functional.mse_loss(values, returns[batch])
            self._optimizer.zero_grad()
            (value_loss - gains.sum(dim=1).mean()).backward()
            self._optimizer.step()
        return {"credit": rewards.mean().item(), "value_loss": value_loss.item()}

    def _returns(self, rows: Tensor, rewards: Tensor) -> Tensor:
        """The λ-returns. An episode is only ever cut off, so the last value stands for its rest."""
        if self._discount == 0:
            return rewards
        values: Tensor = network.forward(self._critic, rows)[..., 0]
        returns = values.clone()
        for slot in reversed(range(len(rewards))):
            ahead = torch.lerp(values[slot + 1], returns[slot + 1], TRACE_DECAY)
            returns[slot] = rewards[slot] + self._discount * ahead
        return returns[:-1]

    def arrays(self) -> dict[str, Floats32]:
        return {name: array.detach().numpy().copy() for name, array in self._actor.items()}

    def state_dict(self) -> dict[str, Any]:
        return {"networks": self._modules.state_dict(), "optimizer": self._optimizer.state_dict()}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._modules.load_state_dict(state["networks"])
        self._optimizer.load_state_dict(state["optimizer"])


def _log_chances(outputs: Tensor, actions: Tensor) -> Tensor:
    """(agent, control), but for constants: a coin for the schedule, and then Gaussians."""
    logit, means, noise = outputs.tensor_split([1, len(network.CONTROLS)], dim=1)
    log_noise = network.log_noise(noise)
    coin = functional.logsigmoid(logit * (2 * actions[:, :1] - 1))
    gaussians = -0.5 * ((actions[:, 1:] - means) / log_noise.exp()).square() - log_noise
    return torch.cat([coin, gaussians], dim=1)


def _new_network(outputs: int) -> Any:
    """The last layer and the extensions' inputs start at 0.

    So a control that training never offers stays the paper's, and a column that it never fills is
    ignored.
    """
    arrays = {name: torch.zeros(shape) for name, shape in network.shapes(outputs).items()}
    for layer in range(network.LAYERS - 1):
        torch.nn.init.orthogonal_(arrays[f"weight_{layer}"], math.sqrt(2))
    arrays["weight_0"][PER_UE_COLUMNS.index("power") :] = 0
    return torch.nn.ParameterDict(arrays)
