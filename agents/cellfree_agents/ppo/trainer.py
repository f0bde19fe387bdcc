"""Trains `ppo`: a warm start from the critic, then PPO's clipped update for each UE's choice."""

import math
from collections.abc import Iterator
from contextlib import ExitStack
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from cellfree_agents.ppo import critic, formulas
from cellfree_agents.ppo.network import TORCH, embed, new_parameters
from cellfree_agents.ppo.rollout import Batch, EnvGroup, Rollout
from cellfree_agents.training.trainer import AgentTrainer, Job, Progress, draw_training_seed
from cellfree_agents.variations import resize
from cellfree_gym.base.arrays import Floats32

ENVS = 16
LONGEST_EPISODE = 512
ROLLOUT_SLOTS = 32
ENVS_PER_MINIBATCH = 4

WARM_START_SHARE = 0.1
ACTOR_RATE, CRITIC_RATE = 3e-3, 8e-3
FIRST_NOISE, LAST_NOISE = 0.2, 0.07
CLIP_RANGE = 0.2
_ADAM: dict[str, Any] = {"betas": (0.9, 0.99), "foreach": True}


class PPOTrainer(AgentTrainer):
    """A round is one episode in each env.

    Half of the envs have a network of another size, as a policy that has met one size alone fails
    on larger ones.
    """

    default_steps = 491_520

    def __init__(self, job: Job) -> None:
        super().__init__(job)
        self._noise = FIRST_NOISE
        self._actor = new_parameters(formulas.POLICY_SHAPES)
        self._critic = new_parameters(formulas.layer_shapes(formulas.RATE_LAYERS))
        self._actor_optimizer = torch.optim.Adam(self._actor.parameters(), **_ADAM)
        self._critic_optimizer = torch.optim.Adam(self._critic.parameters(), **_ADAM)

    def arrays(self) -> dict[str, Floats32]:
        arrays = {name: values.detach().numpy().copy() for name, values in self._actor.items()}
        return arrays | {"log_std": np.array(math.log(self._noise), dtype=np.float32)}

    def state_dict(self) -> dict[str, Any]:
        parts = {name: part.state_dict() for name, part in self._parts().items()}
        return parts | {"noise": self._noise}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._noise = state["noise"]
        for name, part in self._parts().items():
            part.load_state_dict(state[name])

    def _parts(self) -> dict[str, nn.Module | torch.optim.Optimizer]:
        return {
            "actor": self._actor,
            "critic": self._critic,
            "actor_optimizer": self._actor_optimizer,
            "critic_optimizer": self._critic_optimizer,
        }

    def run_round(self, done: int, rng: np.random.Generator) -> Iterator[Progress]:
        config = self.job.config
        slots = min(config.episode_slots, LONGEST_EPISODE, -((done - self.job.steps) // ENVS))
        with ExitStack() as stack:
            groups = []
            for changes in ({}, resize(config, rng)):
                envs = self.job.make_envs(ENVS // 2, action_mode="scores", **changes)
                stack.callback(envs.close)
                groups.append(EnvGroup(envs, config.replace(**changes), draw_training_seed(rng)))
            for first in range(0, slots, ROLLOUT_SLOTS):
                length = min(ROLLOUT_SLOTS, slots - first)
                share = (done + first * ENVS) / self.job.steps
                self._follow_schedule(share)
                (own, reward), (other, _) = (
                    group.collect(self._actor, self._noise, length) for group in groups
                )
                halves = (batch.split(ENVS_PER_MINIBATCH, rng) for batch in (other, own))
                reports = [
                    self._update(batch, warm_start=share < WARM_START_SHARE)
                    for pair in zip(*halves, strict=True)
                    for batch in pair
                ]
                scalars = {name: float(np.mean([r[name] for r in reports])) for name in reports[0]}
                yield Progress(length * ENVS, scalars | {"reward": reward, "noise": self._noise})

    def _follow_schedule(self, share: float) -> None:
        self._noise = FIRST_NOISE * (LAST_NOISE / FIRST_NOISE) ** share
        self._actor_optimizer.param_groups[0]["lr"] = ACTOR_RATE * (1 - share)
        self._critic_optimizer.param_groups[0]["lr"] = CRITIC_RATE * (1 - share) ** 2

    def _update(self, batch: Batch, *, warm_start: bool) -> dict[str, float]:
        graphs, state, rollout, places = batch
        embedding = embed(self._critic, graphs)
        prediction = critic.predict(self._critic, embedding, state, rollout.active)
        misfit = critic.misfit(*prediction, rollout.active, rollout.log_sinr)
        _descend(self._critic_optimizer, misfit)
        if warm_start:
            self._actor.load_state_dict(self._critic.state_dict(), strict=False)
            return {"critic_loss": misfit.item()}

        with torch.no_grad():
            worth = critic.contributions(*prediction, embedding.harm, state, rollout.active)
            advantage = advantages(worth, rollout, self._noise, places) * state.covered
        scores = formulas.scores(TORCH, self._actor, *embed(self._actor, graphs), state, places)
        log_ratio = (rollout.actions - rollout.scores) ** 2 - (rollout.actions - scores) ** 2
        ratio = torch.exp((log_ratio / (2 * self._noise**2)).clamp(max=3))
        clipped = ratio.clamp(1 - CLIP_RANGE, 1 + CLIP_RANGE)
        loss = -torch.minimum(ratio * advantage, clipped * advantage).sum(-1).mean()
        _descend(self._actor_optimizer, loss)
        clip_share = (ratio != clipped).float().mean()
        return {"critic_loss": misfit.item(), "clip_fraction": clip_share.item()}


def advantages(worth: Tensor, rollout: Rollout, noise: float, places: int) -> Tensor:
    """What each UE's own noise gained, given the noise of the others.

    A UE is active if its action passes a bar: zero, or else the last place's among the others.
    Its being active gains its `worth`, less that of the UE at the bar whom it displaces.
    """
    padded = nn.functional.pad(rollout.actions, (0, 1), value=0.0)
    last_in, first_out = padded.topk(places + 1).values[..., -2:].relu().split(1, dim=-1)
    bar = torch.where(rollout.active > 0, first_out, last_in)
    chance = torch.special.ndtr((rollout.scores - bar) / noise)
    doubt = chance * (1 - chance)
    displaced = (doubt * worth).sum(-1, keepdim=True) / (doubt.sum(-1, keepdim=True) + 1e-9)
    advantage: Tensor = (rollout.active - chance) * (worth - displaced * (bar > 0))
    return advantage


def _descend(optimizer: torch.optim.Optimizer, loss: Tensor) -> None:
    optimizer.zero_grad()
    loss.backward()
    nn.utils.clip_grad_norm_(optimizer.param_groups[0]["params"], 1.0, foreach=True)
    optimizer.step()
