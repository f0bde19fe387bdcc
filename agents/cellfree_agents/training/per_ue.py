"""Trains the network that all UEs share by PPO, from random weights, on their own rewards."""

import math
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, closing
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from cellfree_agents import per_ue
from cellfree_agents.distribution import vary_task
from cellfree_agents.layers import Array
from cellfree_agents.training.trainer import (
    AgentTrainer,
    Job,
    Progress,
    clipped_surrogate,
    draw_training_seed,
)
from cellfree_gym import PerUeVectorEnv
from cellfree_gym.base.arrays import Bools, Floats32
from cellfree_gym.envs.per_ue.spaces import COLUMNS as PER_UE_COLUMNS

NETWORKS = (4, 2, 2)
"""In a round: those of the config, and then those of two configs near it."""
ROUND_SLOTS, ROLLOUT_SLOTS = 1000, 25
BATCH = 1024
LEARNING_RATE, TRACE_DECAY = 3e-3, 0.8


class AgentRollout(NamedTuple):
    """The first axes are (slot, agent). The last of `actions` and `counts` is the control."""

    rows: Floats32
    """It has one more slot than the others."""
    actions: Floats32
    counts: Bools
    """Whether the choice had any effect: a turn for the schedule, a transmission for the rest."""
    rewards: Floats32


class _AgentBatch:
    """Plays vector envs with the same controls as one batch of agents, with exploration noise."""

    def __init__(self, envs: list[PerUeVectorEnv], seeds: list[int]) -> None:
        self._envs = envs
        first = [env.reset(seed=seed)[0] for env, seed in zip(envs, seeds, strict=True)]
        self._rows = np.concatenate(first)
        self._ends = np.cumsum([env.num_envs for env in envs])[:-1]
        self._offered = np.isin(per_ue.CONTROLS, envs[0].config.controls)

    def play(
        self, actor: Mapping[str, Floats32], slots: int, rng: np.random.Generator
    ) -> AgentRollout:
        rows, actions, active, rewards = [self._rows], [], [], []
        for _ in range(slots):
            actions.append(self._sample(per_ue.forward(actor, self._rows), rng))
            sent = actions[-1][:, self._offered] if self._offered[1:].any() else actions[-1][:, 0]
            parts = zip(self._envs, np.split(sent, self._ends), strict=True)
            observed, earned, _, _, infos = zip(*(e.step(part) for e, part in parts), strict=True)
            self._rows = np.concatenate(observed)
            rows.append(self._rows)
            rewards.append(np.concatenate(earned))
            active.append(np.concatenate([info["active"] for info in infos]))
        seen = np.array(rows)
        counts = np.array(active)[..., None] & self._offered
        counts[..., 0] = seen[:-1, :, per_ue.TURN] > 0
        return AgentRollout(seen, np.array(actions), counts, np.array(rewards))

    def _sample(self, outputs: Floats32, rng: np.random.Generator) -> Floats32:
        actions, log_noise = np.split(outputs, [len(per_ue.CONTROLS)], axis=1)
        actions[:, 0] = actions[:, 0] > rng.logistic(size=len(actions))
        if self._offered[1:].any():
            draws = rng.standard_normal(log_noise.shape, dtype=np.float32)
            actions[:, 1:] += np.exp(_log_noise(log_noise)) * draws
        return actions


class PerUeTrainer(AgentTrainer):
    """A round is one episode of each network, cut at `ROUND_SLOTS`."""

    default_steps = 120_000

    def __init__(self, job: Job) -> None:
        super().__init__(job)
        PerUeVectorEnv(config=job.config).close()  # It refuses what cannot be trained on.
        self._discount = job.discount or 0.0
        self._actor, self._critic = _new_network(per_ue.ACTOR_OUTPUTS), _new_network(1)
        networks = torch.nn.ModuleList([self._actor, self._critic])
        self._optimizer = torch.optim.Adam(networks.parameters(), fused=True)
        self._weights = self._actor
        self._parts = {"networks": networks, "optimizer": self._optimizer}

    def run_round(self, done: int, rng: np.random.Generator) -> Iterator[Progress]:
        job, config = self.job, self.job.config
        configs = [config, *(vary_task(config, rng) for _ in NETWORKS[1:])]
        with ExitStack() as stack:
            envs = [
                stack.enter_context(closing(PerUeVectorEnv(n, config=c, num_threads=job.threads)))
                for n, c in zip(NETWORKS, configs, strict=True)
            ]
            agents = _AgentBatch(envs, [draw_training_seed(rng) for _ in envs])
            left = math.ceil((job.steps - done) / sum(NETWORKS))
            length = min(config.episode_slots, ROUND_SLOTS, left)
            for start in range(0, length, ROLLOUT_SLOTS):
                slots = min(ROLLOUT_SLOTS, length - start)
                rollout = agents.play(self.arrays(), slots, rng)
                share = (done + start * sum(NETWORKS)) / job.steps
                self._optimizer.param_groups[0]["lr"] = LEARNING_RATE * (1 - share)
                yield Progress(slots * sum(NETWORKS), self._learn(rollout))

    def _learn(self, rollout: AgentRollout) -> dict[str, float]:
        rows, actions, counts, rewards = map(torch.from_numpy, rollout)
        # Without a discount, the slots in which an agent had no say teach nothing.
        useful = counts.any(dim=-1) | (self._discount > 0)
        if not useful.any():
            return {}
        with torch.no_grad():
            returns = self._returns(rows, rewards)[useful]
            rows, actions, counts = rows[:-1][useful], actions[useful], counts[useful]
            advantages = returns - per_ue.forward(self._critic, rows)[:, 0]
            advantages /= advantages.square().mean().sqrt() + 1e-8
            before = _log_probs(per_ue.forward(self._actor, rows), actions)
        for batch in torch.randperm(len(rows)).tensor_split(math.ceil(len(rows) / BATCH)):
            outputs = per_ue.forward(self._actor, rows[batch])
            ratio = ((_log_probs(outputs, actions[batch]) - before[batch]) * counts[batch]).exp()
            gains = clipped_surrogate(ratio, advantages[batch, None])
            values = per_ue.forward(self._critic, rows[batch])[:, 0]
            value_loss = functional.mse_loss(values, returns[batch])
            self._optimizer.zero_grad()
            (value_loss - gains.sum(dim=1).mean()).backward()
            self._optimizer.step()
        return {"credit": rewards.mean().item(), "value_loss": value_loss.item()}

    def _returns(self, rows: Tensor, rewards: Tensor) -> Tensor:
        """The λ-returns (Sutton, 1988). Episodes are cut off, so a value stands for their rest."""
        if self._discount == 0:
            return rewards
        values: Tensor = per_ue.forward(self._critic, rows)[..., 0]
        returns = values.clone()
        for slot in reversed(range(len(rewards))):
            ahead = torch.lerp(values[slot + 1], returns[slot + 1], TRACE_DECAY)
            returns[slot] = rewards[slot] + self._discount * ahead
        return returns[:-1]


def _log_probs(outputs: Tensor, actions: Tensor) -> Tensor:
    """(agent, control), but for constants: a Bernoulli for the schedule, and then Gaussians."""
    logit, means, noise = outputs.tensor_split([1, len(per_ue.CONTROLS)], dim=1)
    log_noise = _log_noise(noise)
    bernoulli = functional.logsigmoid(logit * (2 * actions[:, :1] - 1))
    gaussians = -0.5 * ((actions[:, 1:] - means) / log_noise.exp()).square() - log_noise
    return torch.cat([bernoulli, gaussians], dim=1)


def _log_noise(outputs: Array) -> Array:
    """The logarithm of a control's standard deviation, which starts at 0.2."""
    return outputs.clip(-3, 1) - 1.6


def _new_network(outputs: int) -> Any:
    """The last layer and the extensions' inputs start at 0.

    So a control that training never offers stays the paper's, and a column that it never fills is
    ignored.
    """
    arrays = {name: torch.zeros(shape) for name, shape in per_ue.shapes(outputs).items()}
    for layer in range(per_ue.LAYERS - 1):
        torch.nn.init.orthogonal_(arrays[f"weight_{layer}"], math.sqrt(2))
    arrays["weight_0"][PER_UE_COLUMNS.index("power") :] = 0
    return torch.nn.ParameterDict(arrays)
